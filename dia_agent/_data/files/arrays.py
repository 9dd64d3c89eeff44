"""A column of any file, as an Arrow array.

It holds text, or numbers, or pairs of both where a format mixes them in one column. A number that
the file itself has typed needs no decimal mark, and a code of Stata or SPSS keeps its label.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ..._base.values import is_missing, label
from ..._models.data.samples import Array

Column = Any
TEXT = pa.large_string()
_PAIRS = pa.struct([("text", TEXT), ("number", pa.float64())])


class Labelled(float):
    """A number, with the text that stands for it."""

    text: str

    @classmethod
    def of(cls, number: float, text: str) -> Labelled:
        labelled = cls(number)
        labelled.text = text
        return labelled


def of_cells(cells: Sequence[object]) -> Column:
    """Of Python's values."""
    texts, numbers = [*map(_text, cells)], [*map(_number, cells)]
    parts = pa.array(texts, TEXT), pa.array(numbers, pa.float64())
    return pa.StructArray.from_arrays(parts, fields=list(_PAIRS))


def as_text(column: Column) -> Column:
    if column.type == _PAIRS:
        return column.field("text")
    if not pa.types.is_floating(column.type):
        return column.cast(TEXT)
    numbers = own_numbers(column)
    is_whole = (np.abs(numbers) < 2**53) & (numbers == numbers.round())
    whole = pa.array(np.where(is_whole, numbers, 0).astype(np.int64)).cast(TEXT)
    others = compute.if_else(np.isnan(numbers), None, column.cast(TEXT))
    return compute.if_else(is_whole, whole, others)


def own_numbers(column: Column) -> Array:
    """NaN for a cell that the file has not typed as a number."""
    if column.type == TEXT:
        return np.full(len(column), np.nan)
    numbers = column.field("number") if column.type == _PAIRS else column
    return np.array(numbers.to_numpy(zero_copy_only=False), float)


def texts(column: Column) -> list[Any]:
    return list(as_text(column).to_numpy(zero_copy_only=False).tolist())


def distinct(column: Column) -> tuple[list[str], Array]:
    """Its different texts, with "" for none, and each row's place among them."""
    coded = as_text(column).fill_null("").dictionary_encode()
    return texts(coded.dictionary), coded.indices.to_numpy()


def flags(booleans: Column) -> Array:
    return np.array(booleans.fill_null(False).to_numpy(zero_copy_only=False))


def matches(text: Column, pattern: str) -> Array:
    return flags(compute.match_substring_regex(text, pattern))


def _text(cell: object) -> str | None:
    if cell is None or isinstance(cell, str):
        return cell
    if isinstance(cell, list) and not any(isinstance(one, dict) for one in cell):
        return ",".join(map(label, cell)) or "[]"
    if isinstance(cell, dict | list):
        return json.dumps(cell, ensure_ascii=False, default=_in_json)
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, Labelled):
        return cell.text
    if is_missing(cell):
        return None
    return str(cell) if isinstance(cell, float) and abs(cell) >= 2**53 else label(cell)


def _number(cell: object) -> float | None:
    is_number = isinstance(cell, float | int | Decimal) and not isinstance(cell, bool)
    return float(Decimal(cell)) if is_number else None  # type: ignore[arg-type]


def _in_json(value: object) -> object:
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value.as_tuple()[2] == 0 else float(value)
    return _text(value)


def where(column: Column, is_kept: Array) -> Column:
    """Arrow 16 takes no NumPy mask."""
    return column.filter(pa.array(is_kept, pa.bool_()))
