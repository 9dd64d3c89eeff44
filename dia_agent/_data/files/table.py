"""The one reader of users' files: it finds the header, and gives the columns below it."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ..._base import limits
from ..._base.errors import InputError, shown
from ..._base.source import Source
from ..._base.text import key
from ..._models.data.samples import Array
from ..._results.findings import Finding, warning
from ..columns import no_such_column
from . import arrays
from .arrays import TEXT, Column
from .data_file import DataFile
from .delimited import HEADER_WITHIN
from .parquet import Parquet
from .sheets import Line, Sheet, sheets

_ROWS_A_PIECE = 1_000
# Bytes that a wave or a load needs for each row, beside its cells.
_A_ROW = 32
_RULE = re.compile(r"[\s+=|:_*-]*|\s*(```|~~~)\w*\s*")
_FOOTER = re.compile(
    r"((grand|sub)_?)?(totals?|totale|totaal|sum|average|mean|summe|gesamt|gesamtergebnis):?"
    r"|\(\d[\d.,_]*_[^\W\d][\w()]*\)|\d[\d.,_]*_(rows?|records?)(\W.*|_.*)?"
)


@contextmanager
def open_table(file: DataFile, named: Sequence[str]) -> Iterator[Table]:
    """The header is the row that has most of the `named` columns, so titles do no harm."""
    with Source(Path(file.path), file.encoding) as source:
        yield Table(source, file, named)


class Table:
    """It has its `headers` at once, and its columns after `read`."""

    def __init__(self, source: Source, file: DataFile, named: Sequence[str]) -> None:
        self.path, self.decimal, self._source = source.path, file.decimal, source
        self._parquet = Parquet(source) if source.head.startswith(b"PAR1") else None
        if self._parquet:
            found = [Sheet(iter([(0, self._parquet.headers)]))]
        else:
            found = sheets(source, file.encoding)
        self.is_bare = not found
        """JSON without a row has no header either, so it has whatever is asked for."""
        found = found or [Sheet(iter([(0, [*dict.fromkeys(named)])]))]
        header, self._sheet = _best_header(self.path, found, named, file.sheet)
        self.headers = ["" if cell is None else str(cell) for cell in header]
        self.separator = self._sheet.separator
        if len(self.headers) > limits.COLUMNS:
            raise InputError(
                f"{self.path} has more columns than the limit of {limits.COLUMNS:,}: drop some"
            )
        self._places = defaultdict(list)
        for place, name in enumerate(self.headers):
            self._places[key(name)].append(place)
        self._columns: dict[int | str, Column] = {}
        self._skipped: list[str] = []
        self.lines = np.zeros(0, int)
        """Each row's number, as the user would find it."""

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        return key(name) in self._places

    def place(self, name: str) -> int:
        """Of a column, or of the one that holds a nested field such as "properties.revenue"."""
        places = self._places.get(key(name), [])
        places = [place for place in places if self.headers[place] == name] or places
        if len(places) > 1:
            numbers = " and ".join(str(place + 1) for place in places[:3])
            raise InputError(f"columns {numbers} of {self.path} are all named {name!r}: rename one")
        if not places and self.has(outer := name.partition(".")[0]):
            return self.place(outer)
        if not places:
            hint = " The file is not UTF-8, so --encoding may help." * self._source.is_guessed
            raise InputError(
                f"in {self.path}, {no_such_column(name, filter(None, self.headers))}{hint}"
            )
        return places[0]

    def read(self, names: Iterable[str], *, everything: bool = False) -> None:
        """These columns, which it must have, or else all. It can be called once."""
        places = {*map(self.place, names), *range(len(self.headers) * everything)}
        if not self._parquet:
            self._gather(places)
            return
        self._source.hold(_A_ROW * self._parquet.rows)
        self._columns = {place: self._parquet.column(place) for place in places}
        self.lines = np.arange(1, self._parquet.rows + 1)

    def column(self, name: str | int) -> Column:
        """By its name or its place."""
        if name not in self._columns and isinstance(name, str):
            is_own = self.has(name)
            self._columns[name] = self._columns[self.place(name)] if is_own else self._nested(name)
        return self._columns[name]

    def error(self, name: str, row: int, rule: str) -> InputError:
        cell = arrays.texts(self.column(name)[row : row + 1])[0]
        return InputError(f"row {self.lines[row]} has {shown(cell)} in column {name!r}: {rule}")

    @property
    def findings(self) -> list[Finding]:
        more = f" So were {len(self._skipped) - 3:,} more." * (len(self._skipped) > 3)
        skipped = warning("row_skipped", " ".join(self._skipped[:3]) + more)
        text = "The file is not UTF-8 and was read as Windows-1252; --encoding overrides that."
        guessed = warning("encoding_guessed", text)
        return [skipped] * bool(self._skipped) + [guessed] * self._source.is_guessed

    def _gather(self, places: set[int]) -> None:
        pieces: dict[int, list[Column]] = {place: [self._array([])] for place in places}
        lines = [self.lines]
        for numbers, columns in self._pieces(places):
            self._source.hold(_A_ROW * len(numbers) + sum(one.nbytes for one in columns.values()))
            lines.append(numbers)
            for place, column in columns.items():
                pieces[place].append(column)
        self.lines = np.concatenate(lines)
        for place in places:  # One at a time, so that only one is there twice.
            self._columns[place] = pa.concat_arrays(pieces.pop(place))
            pa.default_memory_pool().release_unused()

    def _pieces(self, places: set[int]) -> Iterator[tuple[Array, dict[int, Column]]]:
        """Some rows' numbers and columns. The latest rows are held back, as they may be footers."""

        def of_rows(rows: list[Line]) -> tuple[Array, dict[int, Column]]:
            columns = {place: self._array([cells[place] for _, cells in rows]) for place in places}
            return np.array([number for number, _ in rows], int), columns

        held: list[Line] = []
        for number, cells in self._sheet.lines:
            if not isinstance(cells, pa.RecordBatch):
                held += self._rows([(number, cells)])
            elif self._is_plain(cells):
                yield of_rows(held)
                yield number + np.arange(len(cells)), {place: cells[place] for place in places}
                held = []
            else:
                held += self._rows(enumerate(zip(*map(arrays.texts, cells), strict=True), number))
            if len(held) > 2 * _ROWS_A_PIECE:
                yield of_rows(held[:-_ROWS_A_PIECE])
                held = held[-_ROWS_A_PIECE:]
        self._drop_footers(held)
        yield of_rows(held)

    def _array(self, cells: list[Any]) -> Column:
        try:
            return pa.array(cells, TEXT) if self.separator else arrays.of_cells(cells)
        except UnicodeError:
            raise InputError(f"{self.path} holds broken text: save it as UTF-8") from None

    def _is_plain(self, batch: Any) -> bool:
        """Whether `_rows` would keep all of its rows as they are."""
        if batch.num_columns != len(self.headers):
            return False
        is_header = arrays.flags(compute.equal(batch[0], self.headers[0]))
        return bool(arrays.matches(batch[0], "^[[:alnum:]]").all() and not is_header.any())

    def _rows(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Each as wide as the header. Those that are empty, or only draw a line, are left out."""
        width, first = len(self.headers), self.headers[0]
        for line in lines:
            number, cells = line
            if len(cells) == width and cells[0] != first and str(cells[0] or "")[:1].isalnum():
                yield line
            elif _RULE.fullmatch("".join(str(cell) for cell in cells if cell is not None)):
                continue
            elif list(cells) == self.headers:
                self._skipped.append(f"Row {number} repeats the header and was skipped.")
            elif not self.separator or all(map(_is_blank, cells[width:])):
                yield number, [*cells[:width], *[None] * (width - len(cells))]
            elif _FOOTER.fullmatch(key(text := self.separator.join(cells))):
                self._skipped.append(f"Row {number}, {shown(text)}, is a footer and was skipped.")
            else:
                raise InputError(
                    f"row {number} of {self.path} has {len(cells)} cells and the header has "
                    f"{width}: put quotes around values that hold {self.separator!r}, "
                    "decimal commas included"
                )

    def _drop_footers(self, rows: list[Line]) -> None:
        """Totals, and counts of the rows."""
        while rows:
            number, cells = rows[-1]
            place, word = next((one for one in enumerate(cells) if not _is_blank(one[1])), (0, ""))
            if not _FOOTER.fullmatch(key(word)) or any(row[place] == word for _, row in rows[:-1]):
                return
            self._skipped.append(f"Row {number}, {shown(word)}, is a footer and was skipped.")
            rows.pop()

    def _nested(self, name: str) -> Column:
        outer, *path = name.split(".")

        def field(text: str | None) -> Any:
            value = None
            with suppress(ValueError, RecursionError, ArithmeticError):
                value = json.loads(text or "", parse_float=Decimal)
            for step in path:
                inner = value if isinstance(value, dict) else {}
                value = inner.get(step if step in inner else _alike(step, inner))
            return value

        column = self.column(outer)
        parts = (column[start : start + 50_000] for start in range(0, len(column) + 1, 50_000))
        found = pa.concat_arrays([arrays.of_cells([*map(field, arrays.texts(p))]) for p in parts])
        if len(found) and arrays.as_text(found).null_count == len(found):
            raise self.error(outer, 0, f"no row has a field {'.'.join(path)!r}, so mend its name")
        return found


def _best_header(
    path: Path, found: list[Sheet], named: Sequence[str], sheet: str | None
) -> tuple[Sequence[Any], Sheet]:
    """Its cells, and the sheet from the row below it."""
    if sheet is not None:
        names = [one.name for one in found]
        found = [one for one in found if one.name and key(one.name) == key(sheet)]
        if not found:
            raise InputError(f"{path} has no sheet {sheet!r}: its sheets are {shown(names)}")
    wanted = [{key(name), key(name.partition(".")[0])} for name in map(str, named)]

    def fitness(line: Line) -> tuple[int, int]:
        cells = [cell for cell in line[1][: limits.COLUMNS] if not _is_blank(cell)]
        names = set(map(key, cells))
        hits = sum(bool(forms & names) for forms in wanted)
        return hits, 0 if hits == len(wanted) else sum(map(_is_name, cells))

    candidates, problems = [], []
    for one in found:
        try:
            head = [*islice(one.lines, HEADER_WITHIN)] or [(0, [None])]
        except InputError as problem:
            problems.append(problem)
            continue
        header = max(head, key=fitness)
        below = chain(head[head.index(header) + 1 :], one.lines)
        candidates.append((fitness(header), header[1], one._replace(lines=below)))
    full = [one.name for (hits, _), _, one in candidates if hits == len(wanted)]
    if problems and not full:
        raise problems[0]
    if len(full) > 1 and full[0] is not None:
        raise InputError(f"the sheets {shown(full)} all have these columns: choose with --sheet")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _alike(name: str, names: Iterable[str]) -> str | None:
    return next((one for one in names if key(one) == key(name)), None)


def _is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_name(cell: object) -> bool:
    return isinstance(cell, str) and cell.strip()[:1].isalpha()
