"""A wave's send list: each user's id and instrument, and the other columns of their row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import IO

import pyarrow as pa

from .._base.text import key
from .._data.files import arrays
from .._data.files.table import Table
from .._models.data.samples import Array
from . import export

_OWN = ("unit_id", "instrument")
# Of the cells that are Python's text at one time, which takes several times as much.
_BYTES_A_PIECE = 2**22


class SendList:
    def __init__(self, table: Table, id_column: str, file: IO[bytes], format: str) -> None:
        self._file, self._write = file, export.writer(format)
        self._columns: dict[str, arrays.Column] = {}
        own = table.place(id_column) if table.has(id_column) else None
        repeats = Counter[str]()
        for place, header in enumerate(table.headers):
            if place != own and header.strip():
                name = header
                while key(name) in _OWN or name in self._columns:
                    repeats[header] += 1
                    name = f"list_{header}" + f"_{repeats[header]}" * (repeats[header] > 1)
                self._columns[name] = table.column(place)
        size = sum(column.nbytes for column in self._columns.values())
        self._step = _BYTES_A_PIECE * len(table) // (size + 1) + 1
        self._members: list[tuple[arrays.Column, arrays.Column, arrays.Column]] = []

    def add(self, ids: Sequence[str], instruments: Sequence[str | None], rows: Array) -> None:
        """`rows` are theirs in the list, or -1."""
        texts = pa.array(ids, arrays.TEXT), pa.array(instruments, arrays.TEXT)
        self._members.append((*texts, pa.array(rows, mask=rows < 0)))

    def write(self) -> None:
        self._write(self._file, dict.fromkeys([*_OWN, *self._columns], "string"), self._pieces())

    def _pieces(self) -> Iterator[export.Columns]:
        for members in self._members:
            for start in range(0, len(members[0]), self._step):
                *own, rows = (column[start : start + self._step] for column in members)
                others = (column.take(rows) for column in self._columns.values())
                names = *_OWN, *self._columns
                yield dict(zip(names, map(arrays.texts, (*own, *others)), strict=True))
