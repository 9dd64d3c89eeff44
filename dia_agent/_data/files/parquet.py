"""Parquet's columns. Each is measured while it is still packed, since one cell can fill many."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet, types

from ..._base.errors import InputError
from ..._base.source import Source
from . import arrays
from .arrays import TEXT, Column
from .export_format import SETTINGS

# Rows at a time, where each text is stored as its difference from the last and cannot be measured.
_UNMEASURED_ROWS = 100
_YEAR_1, _YEAR_10000 = -62_135_596_800, 253_402_300_800


class Parquet:
    def __init__(self, source: Source) -> None:
        self._source = source
        with self._guarded():
            # In Arrow's own memory, or its threads could call Python while that shuts down.
            packed_file = pa.allocate_buffer(source.size)
            source.file.readinto(packed_file)  # type: ignore[attr-defined]
            file = parquet.ParquetFile(pa.BufferReader(packed_file))
            self.headers: list[str] = file.schema_arrow.names
            self.rows: int = file.metadata.num_rows
            groups = [*map(file.metadata.row_group, range(file.metadata.num_row_groups))]
            chunks = [group.column(leaf) for group in groups for leaf in range(group.num_columns)]
            if SETTINGS in self.headers:  # An export of many nudges is mostly repeats.
                source.most_bytes = 2**63
            source.check(sum(chunk.total_uncompressed_size for chunk in chunks))
            widths = [leaf.length or 8 for leaf in file.schema] * len(groups)
            source.check(sum(one.num_values * n for one, n in zip(chunks, widths, strict=True)))
            deltas = {one.path_in_schema for one in chunks if "DELTA_BYTE_ARRAY" in one.encodings}
            coded = {
                one.path_in_schema
                for one in chunks
                if one.has_dictionary_page and one.physical_type == "BYTE_ARRAY"
            }
            self._batch = _UNMEASURED_ROWS if deltas else max(self.rows, 1)
            self._file = parquet.ParquetFile(
                pa.BufferReader(packed_file), read_dictionary=coded - deltas
            )

    def column(self, place: int) -> Column:
        name, pieces = self.headers[place], []
        with self._guarded():
            for batch in self._file.iter_batches(self._batch, columns=[name], use_threads=False):
                namesakes = batch.schema.get_all_field_indices(name)
                pieces.append(batch.column(namesakes[self.headers[:place].count(name)]))
                self._source.hold(_unpacked_size(pieces[-1]))
            if not pieces:
                return pa.array([], TEXT)
            return _plain(pa.concat_arrays([*map(_decoded, pieces)]))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(
                f"{self._source.path} cannot be read as Parquet ({error}): save it again, or as CSV"
            ) from None


def _unpacked_size(column: Column) -> int:
    if types.is_struct(column.type):
        return sum(map(_unpacked_size, column.flatten()))
    if types.is_nested(column.type):
        return _unpacked_size(column.values)
    if types.is_dictionary(column.type):
        with suppress(pa.ArrowNotImplementedError):
            lengths = compute.binary_length(column.dictionary).take(column.indices)
            return int(compute.sum(lengths).as_py() or 0) + 8 * len(column)
    return int(column.nbytes)


def _decoded(column: Column) -> Column:
    """With offsets of 64 bits, so that pieces of any size can be joined."""
    if types.is_dictionary(column.type):
        return _decoded(column.dictionary).take(column.indices)
    large = {pa.string(): TEXT, pa.binary(): pa.large_binary()}
    return column.cast(large[column.type]) if column.type in [*large] else column


def _plain(column: Column) -> Column:
    """As `arrays` has it."""
    column = getattr(column, "storage", column)  # Of an extension, such as a UUID or JSON.
    kind = column.type
    if types.is_integer(kind) or types.is_floating(kind):
        return column.cast(pa.float32()) if types.is_float16(kind) else column
    if types.is_timestamp(kind) or types.is_date(kind):
        return _times(column)
    if "binary" in str(kind).partition("<")[0]:
        return _bytes(column)
    if types.is_nested(kind) or types.is_decimal(kind):
        pieces = (column[start : start + 50_000] for start in range(0, len(column), 50_000))
        return pa.concat_arrays([arrays.of_cells(_values(piece)) for piece in pieces])
    return column.cast(TEXT)


def _values(column: Column) -> list[Any]:
    """Python's. It has none for an infinite time, or one in nanoseconds."""
    kind = column.type
    if types.is_struct(kind):
        fields = zip(*map(_values, column.flatten()), strict=True)
        names, known = [field.name for field in kind], arrays.flags(column.is_valid())
        return [
            dict(zip(names, row, strict=True)) if is_known else None
            for row, is_known in zip(fields, known, strict=True)
        ]
    if not (types.is_nested(kind) or types.is_decimal(kind)):
        return list(_plain(_decoded(column)).to_pylist())
    try:
        cells = column.to_pylist()
    except (ValueError, OverflowError, KeyError, ImportError):
        return [str(kind)] * len(column)
    return [cell and dict(cell) for cell in cells] if types.is_map(kind) else list(cells)


def _times(column: Column) -> Column:
    """In UTC, which needs no data on time zones."""
    has_zone = types.is_timestamp(column.type) and column.type.tz
    column = column.cast(pa.timestamp(column.type.unit)) if has_zone else column
    times = column.to_numpy(zero_copy_only=False)
    tick = (np.ones((), times.dtype) - np.zeros((), times.dtype)) / np.timedelta64(1, "s")
    seconds = times.astype(np.int64) * tick
    is_infinite = arrays.flags(column.is_valid()) & ((seconds < _YEAR_1) | (seconds >= _YEAR_10000))
    text = compute.if_else(is_infinite, None, column).cast(TEXT)
    text = compute.replace_substring_regex(text, "(.)$", r"\1Z") if has_zone else text
    return compute.if_else(is_infinite, compute.if_else(seconds < 0, "-infinity", "infinity"), text)


def _bytes(column: Column) -> Column:
    """Text if they all are, and otherwise UUIDs or hexadecimal digits."""
    with suppress(pa.ArrowInvalid):
        text = column.cast(pa.large_binary()).cast(TEXT)
        if not arrays.matches(text, r"[\x00-\x08\x0e-\x1f]").any():
            return text
    cells = column.to_pylist()
    are_uuids = all(len(cell) == 16 for cell in cells if cell)
    return pa.array(
        [(str(UUID(bytes=cell)) if are_uuids else cell.hex()) if cell else None for cell in cells],
        TEXT,
    )
