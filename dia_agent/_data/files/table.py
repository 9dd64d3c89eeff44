"""Finding the header in a file, and collecting the columns below it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ..._base.errors import InputError, shown
from ..._base.text import key
from ..columns import no_such_column
from .sheets import Line, Sheet, sheets

_HEADER_WITHIN = 100
_ROWS_A_PIECE = 20_000
_TOTALS = {"total", "totals", "grand_total", "sum", "average", "mean", "summe", "gesamt"}


@dataclass
class Table:
    path: Path
    headers: list[str]
    separator: str | None
    guessed_encoding: bool
    _lines: Iterator[Line]
    data: bytes | None
    """As in `Sheet`."""
    header_line: int
    notes: list[str] = field(default_factory=list)

    @classmethod
    def open(
        cls, path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None
    ) -> Table:
        """The header is the row that names most of the wanted columns, so titles do no harm."""
        found = sheets(path, encoding)
        if sheet is not None:
            names = [one.name for one in found]
            found = [one for one in found if one.name and key(one.name) == key(sheet)]
            if not found:
                raise InputError(f"{path} has no sheet {sheet!r}: its sheets are {shown(names)}")
        keys = {key(name) for name in wanted}
        candidates, problems = [], []
        for one in found:
            try:
                candidates.append(cls._best_header(path, one, keys))
            except InputError as problem:
                problems.append(problem)
        full = [name for (hits, _), name, _ in candidates if hits == len(keys)]
        if problems and not full:
            raise problems[0]
        if len(full) > 1 and full[0] is not None:
            raise InputError(
                f"the sheets {shown(full)} all have these columns: choose with --sheet"
            )
        return max(candidates, key=lambda candidate: candidate[0])[2]

    @classmethod
    def _best_header(
        cls, path: Path, sheet: Sheet, keys: set[str]
    ) -> tuple[tuple[int, int], str | None, Table]:
        def fitness(line: Line) -> tuple[int, int]:
            names = {key(cell) for cell in line[1] if not _is_blank(cell)}
            hits = len(keys & names)
            return hits, 0 if hits == len(keys) else sum(_is_name(cell) for cell in line[1])

        head = list(islice(sheet.lines, _HEADER_WITHIN)) or [(0, [])]
        header = max(head, key=fitness)
        names = ["" if cell is None else str(cell) for cell in header[1]]
        below = chain(head[head.index(header) + 1 :], sheet.lines)
        table = cls(
            path, names, sheet.separator, sheet.guessed_encoding, below, sheet.data, header[0]
        )
        return fitness(header), sheet.name, table

    def position(self, name: str) -> int:
        places = [place for place, header in enumerate(self.headers) if header == name]
        places = places or [i for i, header in enumerate(self.headers) if key(header) == key(name)]
        if len(places) > 1:
            numbers = " and ".join(str(place + 1) for place in places)
            raise InputError(f"columns {numbers} of {self.path} are all named {name!r}: rename one")
        if not places:
            hint = " The file is not UTF-8, so --encoding may help." * self.guessed_encoding
            raise InputError(
                f"in {self.path}, {no_such_column(name, filter(None, self.headers))}{hint}"
            )
        return places[0]

    def read(self, names: Sequence[str]) -> tuple[list[int], dict[str, list[Any]]]:
        """The rows' numbers and the named columns. It can be called once."""
        places = {name: self.position(name) for name in names}
        columns: dict[str, list[Any]] = {name: [] for name in places}
        numbers: list[int] = []
        for some, cells in self.pieces():
            numbers += some
            for name, place in places.items():
                columns[name] += cells[place]
        if not numbers:
            raise InputError(f"{self.path} has no rows below its header: check the file")
        return numbers, columns

    def pieces(self) -> Iterator[tuple[list[int], list[Sequence[Any]]]]:
        """Some rows' numbers and all of their columns. It can be called once."""
        width, headers = len(self.headers), self.headers
        numbers: list[int] = []
        rows: list[Sequence[Any]] = []
        for number, cells in self._lines:
            if len(cells) != width:
                cells = self._fitted(number, cells)
            if _is_blank(cells[0]) and all(map(_is_blank, cells)):
                continue
            if cells[0] == headers[0] and list(cells) == headers:
                self.notes.append(f"Row {number} repeats the header and was skipped.")
                continue
            if len(rows) == _ROWS_A_PIECE:
                yield numbers, [*zip(*rows, strict=True)]
                numbers, rows = [], []
            numbers.append(number)
            rows.append(cells)
        if rows:
            place, word = next(pair for pair in enumerate(rows[-1]) if not _is_blank(pair[1]))
            if is_a_total(word) and all(row[place] != word for row in rows[:-1]):
                self.notes.append(f"Row {numbers.pop()} is a {word!r} row and was skipped.")
                rows.pop()
        if rows:
            yield numbers, [*zip(*rows, strict=True)]

    def close(self) -> None:
        """Let go of the file's content."""
        self._lines, self.data = iter(()), None

    def _fitted(self, number: int, cells: Sequence[Any]) -> list[Any]:
        width = len(self.headers)
        if self.separator and not all(map(_is_blank, cells[width:])):
            raise InputError(
                f"row {number} of {self.path} has {len(cells)} cells and the header has "
                f"{width}: put quotes around values that hold {self.separator!r}, "
                "decimal commas included"
            )
        return [*cells[:width], *[None] * (width - len(cells))]


def is_a_total(cell: object) -> bool:
    return key(cell).rstrip(":") in _TOTALS


def _is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_name(cell: object) -> bool:
    return isinstance(cell, str) and cell.strip()[:1].isalpha()
