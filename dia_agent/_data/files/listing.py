"""A list of users or of results, with millions of rows: every column as compact text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv, parquet

from ..._base.errors import InputError
from ..._base.ids import ID_RULE
from ..._base.text import key
from ..._base.values import label
from ..._models.samples import Array, spaced
from ..._results.findings import Finding, warning
from . import warehouse
from .cells import Cells, decimal_mark
from .data_file import DataFile, reading_findings
from .sheets import damaged
from .table import Table, is_a_total

_TEXT = pa.large_string()
# Rows, evenly spread, that tell the file's decimal mark.
_TELLING = 50_000


class Listing:
    def __init__(self, file: DataFile, named: Sequence[str]) -> None:
        """`named` are columns that it must have."""
        self.path, self._decimal = Path(file.path), file.decimal
        self._table = table = Table.open(self.path, named, file.encoding, file.sheet)
        for name in named:
            table.position(name)
        self.headers = table.headers
        read = _of_plain_text if table.separator else _of_parquet
        self.lines, self._columns = (table.data and read(table)) or _of_rows(table)
        """Each row's number, as the user would find it."""
        table.close()
        self.findings: list[Finding] = reading_findings(table)

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        return key(name) in map(key, self.headers)

    def place(self, name: str) -> int:
        return self._table.position(name)

    def texts(self, column: str | int, rows: Array) -> list[Any]:
        place = self.place(column) if isinstance(column, str) else column
        texts: list[Any] = self._columns[place].take(rows).to_numpy(zero_copy_only=False).tolist()
        return texts

    def learn_decimal_mark(self, numeric: Sequence[str]) -> None:
        rows = spaced(len(self), _TELLING)
        self._decimal = self._decimal or decimal_mark(self.texts(name, rows) for name in numeric)

    def cells(self, names: Sequence[str], rows: Array) -> Cells:
        columns = {name: self.texts(name, rows) for name in names}
        return Cells(columns, self.lines[rows].tolist(), self._table.separator, self._decimal, ())

    def read_as_ids(self, name: str) -> dict[int, str]:
        """Make ids of this column, with null for none. Returns why rows have bad ones."""
        place, bad = self.place(name), {}
        column = self._columns[place]
        is_odd = compute.match_substring_regex(column, warehouse.ODD_ID).fill_null(False)
        odd, ids = np.flatnonzero(is_odd.to_numpy(zero_copy_only=False)), []
        for row, cell in zip(odd.tolist(), self.texts(place, odd), strict=True):
            try:
                ids.append(warehouse.id_of(cell))
            except InputError as error:
                ids.append(None)
                bad[row] = f"row {self.lines[row]}, column {name!r}: {error}"
        if ids:
            self._columns[place] = compute.replace_with_mask(column, is_odd, pa.array(ids, _TEXT))
        return bad

    def rows_with(self, name: str) -> Array:
        is_there = self._columns[self.place(name)].is_valid()
        return np.flatnonzero(is_there.to_numpy(zero_copy_only=False))

    def spelt_twice(self, name: str) -> list[Finding]:
        """Whether a column of ids has one number both with leading zeros and without."""
        column = self._columns[self.place(name)]
        padded = column.filter(compute.match_substring_regex(column, r"^0\d+$"))
        plain = compute.replace_substring_regex(padded, "^0+", "")
        both = padded.filter(compute.is_in(plain, column)) if len(padded) else padded
        if not len(both):
            return []
        text = (
            f"Column {name!r} has both {both[0].as_py()!r} and {both[0].as_py().lstrip('0')!r}, "
            f"which are two users. {ID_RULE}"
        )
        return [warning("ids_mixed_up", text)]


def _of_rows(table: Table) -> tuple[Array, list[Any]]:
    lines, pieces = [np.zeros(0, int)], [[pa.array([], _TEXT)] for _ in table.headers]
    for numbers, columns in table.pieces():
        lines.append(np.array(numbers))
        for own, cells in zip(pieces, columns, strict=True):
            try:
                own.append(pa.array(cells if table.separator else map(_text, cells), _TEXT))
            except UnicodeError:
                raise InputError(f"{table.path} holds broken text: save it as UTF-8") from None
    return np.concatenate(lines), _joined(pieces)


def _of_plain_text(table: Table) -> tuple[Array, list[Any]] | None:
    """What `_of_rows` gives, ten times as fast. None unless each line is one whole row."""
    data, names = table.data or b"", [str(place) for place in range(len(table.headers))]
    try:
        columns = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(skip_rows=table.header_line, column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=table.separator, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(names, _TEXT)),
        ).columns
    except (pa.ArrowException, ValueError):
        return None
    lines = np.arange(table.header_line, data.count(b"\n") + (data[-1:] != b"\n")) + 1
    first = compute.utf8_trim_whitespace(columns[0])
    if len(first) != len(lines) or not len(lines) or is_a_total(first[-1].as_py()):
        return None
    is_odd = [compute.is_in(first, pa.array(["", table.headers[0]], _TEXT))]
    is_odd += (compute.starts_with(column, " ") for column in columns)
    if any(compute.any(flags).as_py() for flags in is_odd):
        return None
    pieces = [column.chunks for column in columns]
    del columns, first, is_odd
    return lines, _joined(pieces)


def _joined(pieces: list[list[Any]]) -> list[Any]:
    """One column at a time, so that only one is there twice."""
    columns = []
    while pieces:
        columns.append(pa.concat_arrays(pieces.pop(0)))
        pa.default_memory_pool().release_unused()
    return columns


def _of_parquet(table: Table) -> tuple[Array, list[Any]]:
    try:
        file = parquet.ParquetFile(pa.BufferReader(table.data))
        parts = (file.read([name]).column(0) for name in table.headers)
        columns = [_as_text(column).combine_chunks() for column in parts]
    except (pa.ArrowException, OSError, ValueError) as error:
        raise damaged(table.path, "Parquet", error) from None
    return np.arange(1, file.metadata.num_rows + 1), columns


def _as_text(column: Any) -> Any:
    if pa.types.is_floating(column.type):
        column = compute.if_else(compute.is_nan(column), None, column)
        with suppress(pa.ArrowInvalid):  # Whole numbers are then written without an exponent.
            if (compute.max(compute.abs(column)).as_py() or 0) < 2**53:
                column = column.cast(pa.int64())
    try:
        return column.cast(_TEXT)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.chunked_array([pa.array(map(_text, column.to_pylist()), _TEXT)])


def _text(cell: object) -> str | None:
    """Of a typed cell."""
    if cell is None or isinstance(cell, str):
        return cell
    if isinstance(cell, list):
        return ",".join(map(label, cell)) or "[]"
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, float) and not abs(cell) < 2**53:
        return None if cell != cell else f"{cell:e}"
    text = getattr(cell, "text", None) or label(cell)
    # With a fourth decimal, no decimal mark can make it a thousand.
    return f"{text}0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
