"""From cells as people write them to numbers and labels."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from ..._base import limits
from ..._base.errors import InputError, shown
from ..._base.text import key, tidy
from ..._base.values import label
from ..._models.samples import Array
from .sheets import Labelled

_NO_LABEL = {"", "na", "n/a", "#n/a", "#na", "nan", "null", "<na>", "\\n"}
_NO_NUMBER = _NO_LABEL | {"none", "-", "--", ".", "?", "\u2013", "\u2014"}
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), 1.0),
    **dict.fromkeys(("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"), 0.0),
}
_NAMES = {*_TRUTHS, *(_NO_NUMBER - _NO_LABEL)}
_SPACES = " '\u2019\u00a0\u202f"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    return re.compile(
        rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", f",{_SPACES}"),
    ",": str.maketrans(",", ".", f".{_SPACES}"),
}


def is_no_label(text: str | None) -> bool:
    return text is None or text.casefold() in _NO_LABEL


def _word(cell: str) -> str:
    word = tidy(cell).casefold().replace("\u2212", "-").removeprefix("'")
    is_in_brackets = (
        word[:1] + word[-1:] == "()" and word[1:2] not in "+-)"
    )  # As accountants write.
    return f"-{word[1:-1].strip()}" if is_in_brackets else word


class Cells:
    """Reads the columns of one file, which has one decimal mark throughout."""

    def __init__(
        self,
        columns: Mapping[str, Sequence[Any]],
        rows: Sequence[int],
        separator: str | None,
        decimal: str | None,
        numeric: Iterable[Sequence[Any]],
    ) -> None:
        """`numeric` are the columns that may tell the decimal mark, if it is not given."""
        if decimal not in (None, *_NUMBERS):
            raise InputError(f"--decimal is {shown(decimal)}: give '.' or ','")
        self._columns, self._rows, self._separator = columns, rows, separator
        self._decimal = decimal or decimal_mark(numeric)
        self.notes: list[str] = []

    def numbers(self, name: str, remedy: str = "", bad: dict[int, str] | None = None) -> Array:
        """With `bad`, what is no number is NaN, and its index gets the reason there."""
        cells = self._columns[name]
        if self._decimal == "." or (not self._decimal and self._separator != ";"):
            with suppress(ValueError, TypeError, OverflowError):  # The usual file is quick.
                texts = ["nan" if cell in (None, "") else cell for cell in cells]
                is_plain, values = "_" not in "".join(texts), np.array(texts, float)
                if is_plain and not (np.abs(values) > limits.MAGNITUDE).any():
                    return values
        values = np.empty(len(self._rows))
        for index, cell in enumerate(cells):
            value, rule = self._number(cell), ""
            if value is None or abs(value) > limits.MAGNITUDE:
                mark = f" with {self._decimal!r} as its decimal mark" if self._decimal else ""
                rule = f"give a finite number{mark}, without units, or leave it empty{remedy}"
            elif not math.isnan(value) and self._is_doubtful(cell):
                rule = "its mark may be decimal or for thousands; give --decimal . or --decimal ,"
            if rule and bad is None:
                raise self._error(name, index, rule)
            if rule and bad is not None:
                bad.setdefault(index, str(self._error(name, index, rule)))
            values[index] = math.nan if rule else value
        return values

    def labels(self, name: str) -> list[str | None]:
        """Spellings that differ only in case or spaces, or are one number, become one label."""
        cells = [cell.text if isinstance(cell, Labelled) else cell for cell in self._columns[name]]
        texts = [None if c is None or c != c else " ".join(tidy(label(c)).split()) for c in cells]
        counts = Counter(text for text in texts if text and text.casefold() not in _NO_LABEL)
        numbers = {text: self._number(text) for text in counts}
        numeric = all(value is not None and value.is_integer() for value in numbers.values())
        chosen: dict[object, str] = {}
        spelling: dict[str | None, str] = {}
        for text, _ in counts.most_common():
            exact = numeric and abs(numbers[text] or 0) < 2**53
            spelling[text] = chosen.setdefault(numbers[text] if exact else text.casefold(), text)
        merged = [f"{text!r} as {same!r}" for text, same in spelling.items() if text != same]
        if merged:
            self.notes.append(f"In column {name!r}, read {', '.join(merged[:5])}.")
        return [spelling.get(text) for text in texts]

    def instrument(self, name: str) -> Array | list[str | None]:
        """Numbers if every cell is a number that can be held exactly, and otherwise labels."""
        for cell in set(map(self._unless_named, self._columns[name])):
            value = self._number(cell)
            if value is None or abs(value) >= 2**53:
                return self.labels(name)
        return self.numbers(name)

    def times(self, name: str) -> Array | Sequence[Any]:
        """Numbers if they all are, and otherwise the cells as they are."""
        cells = self._columns[name]
        return cells if None in map(self._number, cells) else self.numbers(name)

    def covariate(self, name: str) -> Array | list[str | None]:
        """Numbers if most cells are numbers, and otherwise labels."""
        sample = self._columns[name][:: max(len(self._rows) // 2000, 1)]
        if all(cell is None or isinstance(cell, Labelled) for cell in sample) and any(sample):
            return self.labels(name)
        words = [cell for cell in sample if isinstance(cell, str) and _word(cell) in _TRUTHS]
        values = [self._number(cell) for cell in sample]
        numeric = sum(value is not None and not math.isnan(value) for value in values)
        other = [cell for cell, value in zip(sample, values, strict=True) if value is None]
        # Amounts such as "$12" or "3 kg" are neither: as labels they would be silently wrong.
        amounts = {
            cell for cell in map(str, other) if re.fullmatch(r"\W*[\d.,]*\d\W*\w{0,3}", cell)
        }
        if not other or numeric - len(words) > len(other) or len(amounts) > 20:
            return self.numbers(name, f"; if these are categories, add --categorical {name}")
        return self.labels(name)

    @staticmethod
    def _unless_named(cell: object) -> object:
        """A cell that is a name, though it could pass for a number, becomes plain text."""
        if isinstance(cell, str):
            return "a name" if _word(cell) in _NAMES else cell
        is_number = cell is None or type(cell) in (float, int, Decimal)
        return cell if is_number else "a name"

    def among(self, name: str, declared: Sequence[str]) -> list[str | None]:
        """Categories, each spelt as it was declared. Others are kept as they are."""
        spelling: dict[object, str] = {}
        for category in declared:
            for form in (key(category), self._number(category)):
                spelling.setdefault(form, category)

        def read(cell: str | None) -> str | None:
            text = tidy(cell or "")
            if text in declared or is_no_label(text):
                return text if text in declared else None
            number = self._number(text)
            return spelling.get(key(text)) or (number is not None and spelling.get(number)) or text

        labels = {cell: read(cell) for cell in set(self._columns[name])}
        for cell, text in labels.items():
            if text and len(text) > limits.ID_LENGTH:
                rule = f"give a category of at most {limits.ID_LENGTH} characters"
                raise self._error(name, self._columns[name].index(cell), rule)
        return [labels[cell] for cell in self._columns[name]]

    def is_yes(self, name: str) -> list[bool]:
        """False for no, 0 and nothing. Any other text, such as an address, is a yes."""
        cells = self._columns[name]
        numbers = {cell: self._number(cell) for cell in set(cells)}
        return [(number := numbers[cell]) is None or abs(number) > 0 for cell in cells]

    def _number(self, cell: object) -> float | None:
        """NaN for a missing value, and None for what is no number."""
        if cell is None:
            return math.nan
        if isinstance(cell, float | int | Decimal):
            return math.inf if isinstance(cell, int) and cell.bit_length() > 999 else float(cell)
        if not isinstance(cell, str):
            return None
        word, decimal = _word(cell), self._decimal or "."
        if _NUMBERS[decimal].fullmatch(word):
            return float(word.translate(_PLAIN[decimal]))
        return math.nan if word in _NO_NUMBER else _TRUTHS.get(word)

    def _is_doubtful(self, cell: object) -> bool:
        """1.234 is plainly a decimal, unless semicolons hint at a decimal-comma locale."""
        if self._decimal or not isinstance(cell, str):
            return False
        return "," in cell or ("." in cell and self._separator == ";")

    def _error(self, name: str, index: int, rule: str) -> InputError:
        cell = self._columns[name][index]
        return InputError(f"row {self._rows[index]} has {shown(cell)} in column {name!r}: {rule}")


def decimal_mark(columns: Iterable[Sequence[Any]]) -> str | None:
    """The mark that most of the telling cells use; None if no cell tells."""
    votes: Counter[str] = Counter()
    for column in columns:
        telling = 0
        for cell in column:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                fits = [mark for mark, rule in _NUMBERS.items() if rule.fullmatch(_word(cell))]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                    telling += 1
                    if telling == 100:
                        break
    return votes.most_common(1)[0][0] if votes else None
