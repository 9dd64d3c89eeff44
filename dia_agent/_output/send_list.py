"""A wave's send list: each user's id and instrument, and the other columns of their row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import IO

from .._base.text import key
from .._data.files.listing import Listing
from .._models.samples import Array
from . import export

_OWN = ("unit_id", "instrument")


class SendList:
    def __init__(self, listing: Listing, id_column: str, file: IO[bytes], format: str) -> None:
        self._listing, self._file, self._write = listing, file, export.writer(format)
        self._places: dict[str, int] = {}
        for place, header in enumerate(listing.headers):
            if place != listing.place(id_column) and header.strip():
                while key(header) in _OWN or header in self._places:
                    header = f"list_{header}"
                self._places[header] = place
        self._members: list[tuple[Sequence[str], Sequence[str], Array]] = []

    def add(self, ids: Sequence[str], instruments: Sequence[str], rows: Array) -> None:
        """`rows` are theirs in the list, or -1."""
        self._members.append((ids, instruments, rows))

    def write(self) -> None:
        self._write(self._file, dict.fromkeys([*_OWN, *self._places], "string"), self._pieces())

    def _pieces(self) -> Iterator[export.Columns]:
        for ids, instruments, rows in self._members:
            columns: export.Columns = {"unit_id": list(ids), "instrument": list(instruments)}
            listed, unlisted = rows[rows >= 0], (rows < 0).nonzero()[0].tolist()
            for header, place in self._places.items():
                columns[header] = self._listing.texts(place, listed)
                for index in unlisted:
                    columns[header].insert(index, None)
            yield columns
