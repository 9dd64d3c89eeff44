"""CSV and its kin, row by row. A block of plain rows comes as columns, ten times as fast."""

from __future__ import annotations

import csv
import io
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from ..._base import limits
from ..._base.errors import InputError
from ..._base.source import Source
from .arrays import TEXT

# Lines that come row by row in any case, since the header is among them.
HEADER_WITHIN = 100


def delimited(source: Source, separator: str) -> Iterator[tuple[int, Any]]:
    """A line's number, with its cells or with a `RecordBatch` of the lines from there on."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
    blocks, waiting, start = pairwise(_blocks(source)), deque[str](), 1

    def lines() -> Iterator[str]:
        while True:
            while not waiting:  # A cell in quotes goes on in the next block.
                if (pair := next(blocks, None)) is None:
                    raise csv.Error("a quote is never closed")
                waiting.extend(io.StringIO(pair[0], newline=""))
            yield waiting.popleft()

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    try:
        for text, following in blocks:
            is_inside = start > HEADER_WITHIN and following  # Footers are in the last.
            if is_inside and (batch := _as_columns(text, separator)):
                yield start, batch
                start += len(batch)
                continue
            waiting.extend(io.StringIO(text, newline=""))
            while waiting:
                before = reader.line_num
                yield start, next(reader)
                start += reader.line_num - before
    except csv.Error as error:
        raise InputError(
            f"row {start} of {source.path} cannot be read ({error}): mend its quotes"
        ) from None


def _blocks(source: Source) -> Iterator[str]:
    """Of whole lines, and then an empty one."""
    whole, rest = "", ""
    for block in source.blocks():
        text = rest + block
        end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
        if len(rest) > limits.LINE_CHARACTERS:
            raise InputError(
                f"{source.path} has a line past the limit of {limits.LINE_CHARACTERS:,} "
                "characters: give each row a line of its own"
            )
        if end and whole:
            yield whole
        whole, rest = text[:end] or whole, text[end:]
    yield whole + rest
    yield ""


def _as_columns(text: str, separator: str) -> Any:
    """None unless each line is one whole row, which Python's reader would split in the same way."""
    last = text[:-1].rpartition("\n")[2]
    if not last or f"{separator} " in text or "\n " in text or text[0] == " ":
        return None
    try:
        width = len(next(csv.reader([last], delimiter=separator, strict=True)))
        names = [str(place) for place in range(min(width, limits.COLUMNS))]
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(text)),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT)),
        )
    except (pa.ArrowException, ValueError, csv.Error):
        return None
    return table.combine_chunks().to_batches()[0] if len(table) == text.count("\n") else None
