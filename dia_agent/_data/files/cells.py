"""A table's columns as numbers and labels. Each different text is read once."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from ..._base import limits
from ..._base.errors import InputError, shown
from ..._base.text import key, tidy
from ..._models.data.samples import Array, spaced
from . import arrays
from .arrays import Column
from .numerals import EMPTY, NO, NO_LABEL, YES, Numeral
from .table import Table

_NAMES = YES | NO | EMPTY - NO_LABEL
_WHOLE, _WITH_A_POINT = r"^-?\d+$", r"^-?\d+(\.\d+)?([eE][-+]?\d{1,2})?$"
# Cells of a column, evenly spread, that tell its decimal mark or its kind.
_TELLING = 2_000


class Cells:
    """Reads the columns of one file, which has one decimal mark throughout."""

    def __init__(self, table: Table, numeric: Iterable[str]) -> None:
        """`numeric` are the columns that may tell the decimal mark, if it is not given."""
        if table.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {shown(table.decimal)}: give '.' or ','")
        self._table = table
        self._decimal = table.decimal or _decimal_mark(map(table.column, numeric))
        # 1.234 is plainly a decimal, unless semicolons hint at a decimal-comma locale.
        self._has_points = self._decimal == "." or (not self._decimal and table.separator != ";")
        self.notes: list[str] = []

    def numbers(
        self,
        name: str,
        rows: Array | None = None,
        *,
        remedy: str = "",
        bad: dict[int, str] | None = None,
    ) -> Array:
        """With `bad`, what is no number is NaN, and its row gets the reason there."""
        column = self._table.column(name) if rows is None else self._table.column(name).take(rows)
        values, rules = arrays.own_numbers(column), {}
        rest = np.flatnonzero(np.isnan(values))
        text = arrays.as_text(column.take(rest))
        is_plain = arrays.matches(text, _WITH_A_POINT if self._has_points else _WHOLE)
        values[rest[is_plain]] = arrays.where(text, is_plain).cast(pa.float64()).to_numpy()
        cells, codes = arrays.distinct(arrays.where(text, ~is_plain))
        numerals, rest = [*map(Numeral, cells)], rest[~is_plain]
        _check_one_currency(name, numerals)
        readings = [self._reading(numeral, remedy) for numeral in numerals]
        values[rest] = np.array([value for value, _ in readings])[codes]
        for index in np.flatnonzero(np.array([bool(rule) for _, rule in readings], bool)[codes]):
            rules[rest[index]] = readings[codes[index]][1]
        for index in np.flatnonzero(np.abs(values) > limits.MAGNITUDE):
            rules[index] = f"give a number within ±{limits.MAGNITUDE:g}, if need be in another unit"
        for index, rule in sorted(rules.items()):
            error = self._table.error(name, index if rows is None else rows[index], rule)
            if bad is None:
                raise error
            bad[int(index)], values[index] = str(error), math.nan
        return values

    def labels(self, name: str) -> Array:
        """Spellings that differ only in case or spaces, or are one number, become one label."""
        cells, codes = arrays.distinct(self._table.column(name))
        texts, counts = [" ".join(tidy(cell).split()) for cell in cells], Counter[str]()
        for text, count in zip(texts, np.bincount(codes).tolist(), strict=True):
            if text.casefold() not in NO_LABEL:
                counts[text] += count
        # "$10" and "€10" are two.
        numbers = {text: None if Numeral(text).currency else self._value(text) for text in counts}
        numeric = all(value is not None and value.is_integer() for value in numbers.values())
        chosen: dict[object, str] = {}
        spelling: dict[str, str] = {}
        for text, _ in counts.most_common():
            exact = numeric and abs(numbers[text] or 0) < 2**53
            spelling[text] = chosen.setdefault(numbers[text] if exact else text.casefold(), text)
        merged = [f"{text!r} as {same!r}" for text, same in spelling.items() if text != same]
        if merged:
            self.notes.append(f"In column {name!r}, read {', '.join(merged[:5])}.")
        return np.array([*map(spelling.get, texts)], object)[codes]

    def instrument(self, name: str) -> Array:
        """Numbers if every cell is a bare number that can be held exactly, and otherwise labels."""
        for numeral in map(Numeral, arrays.distinct(self._table.column(name))[0]):
            value = numeral.value(self._decimal or ".")
            if value is None or abs(value) >= 2**53 or numeral.currency or numeral.word in _NAMES:
                return self.labels(name)
        return self.numbers(name)

    def are_numbers(self, name: str) -> bool:
        cells, _ = arrays.distinct(self._table.column(name))
        return all(self._value(cell) is not None for cell in cells)

    def covariate(self, name: str) -> Array:
        """Numbers if most cells are numbers, and otherwise labels."""
        column = self._table.column(name).take(spaced(len(self._table), _TELLING))
        sample, is_typed = [cell or "" for cell in arrays.texts(column)], arrays.own_numbers(column)
        values, is_typed = [*map(self._value, sample)], ~np.isnan(is_typed)
        numeric = sum(value is not None and not math.isnan(value) for value in values)
        if is_typed.any() and not numeric:  # They are codes, each with a label.
            return self.labels(name)
        words = sum(Numeral(cell).word in YES | NO for cell in sample)
        cells = zip(sample, values, is_typed, strict=True)
        other = [cell for cell, value, typed in cells if value is None and not typed]
        # Amounts such as "3 kg" are neither: as labels they would be silently wrong.
        amounts = {cell for cell in other if re.fullmatch(r"\W*[\d.,]*\d\W*\w{0,3}", cell)}
        if not other or numeric - words > len(other) or len(amounts) > 20:
            return self.numbers(name, remedy=f"; if these are categories, add --categorical {name}")
        return self.labels(name)

    def among(self, name: str, declared: Sequence[str], rows: Array) -> Array:
        """Categories, each spelt as it was declared. Others are kept as they are."""
        spelling: dict[object, str] = {}
        for category in declared:
            for form in (key(category), self._value(category)):
                spelling.setdefault(form, category)
        cells, codes = arrays.distinct(self._table.column(name).take(rows))

        def read(code: int, text: str) -> str | None:
            if text in declared or text.casefold() in NO_LABEL:
                return text if text in declared else None
            if len(text) > limits.ID_LENGTH:
                rule = f"give a category of at most {limits.ID_LENGTH} characters"
                raise self._table.error(name, rows[codes == code][0], rule)
            number = self._value(text)
            return spelling.get(key(text)) or (number is not None and spelling.get(number)) or text

        return np.array([read(code, tidy(cell)) for code, cell in enumerate(cells)], object)[codes]

    def _value(self, cell: str) -> float | None:
        return Numeral(cell).value(self._decimal or ".")

    def _reading(self, numeral: Numeral, remedy: str) -> tuple[float, str]:
        """Its value, or the rule that it breaks."""
        value = numeral.value(self._decimal or ".")
        if value is None:
            mark = f" with {self._decimal!r} as its decimal mark" if self._decimal else ""
            return 0, f"give a finite number{mark}, without units, or leave it empty{remedy}"
        is_plain = self._has_points and "," not in numeral.word and not numeral.currency
        if not (self._decimal or is_plain or math.isnan(value)) and numeral.value(",") != value:
            return 0, "its mark may be decimal or for thousands; give --decimal . or --decimal ,"
        return value, ""


def _decimal_mark(columns: Iterable[Column]) -> str | None:
    """The mark that most of the telling cells use; None if no cell tells."""
    votes: Counter[str] = Counter()
    for column in columns:
        text = arrays.as_text(arrays.where(column, np.isnan(arrays.own_numbers(column))))
        text = arrays.where(text, arrays.matches(text, r"[.,][\d-]"))
        # Those that have three digits after their only mark seldom tell, so they come last.
        is_grouped = arrays.matches(text, r"^\D*\d{1,3}[.,]\d{3}\D*$")
        for some in (arrays.where(text, ~is_grouped), arrays.where(text, is_grouped)):
            numerals = map(Numeral, arrays.texts(some.take(spaced(len(some), 100))))
            votes.update(marks[0] for marks in map(Numeral.marks, numerals) if len(marks) == 1)
    return votes.most_common(1)[0][0] if votes else None


def _check_one_currency(name: str, numerals: list[Numeral]) -> None:
    currencies = {one.currency for one in numerals if one.currency and one.marks()}
    if len(currencies) > 1:
        raise InputError(
            f"column {name!r} has amounts in {shown(sorted(currencies))}: convert them to one"
        )
