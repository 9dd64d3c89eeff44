"""Any common data frame, as columns for `analyze` or as entries for the agent."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._base.errors import InputError, shown
from .._base.text import key
from .._base.values import is_missing


def as_columns(data: Any) -> Any:
    """Something that has `columns` or keys, and gives a column by its name."""
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return {name: [row.get(name) for row in data] for name in names}
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if type(data).__module__.startswith("pandas"):
        return data  # narwhals would refuse two columns of one name, even if neither is used.
    frame = _frame(data)
    if frame is None:
        return data
    if frame.implementation.is_pandas_like() or frame.implementation.is_polars():
        return frame.to_native()
    table = frame.to_arrow()
    return dict(zip(table.column_names, table.columns, strict=True))


def as_entries(data: Any, fields: Collection[str], mapping: str, names: Collection[str]) -> Any:
    """A frame's rows as dicts of `fields`, with the columns of `names` gathered in `mapping`.

    Anything but a frame is returned as it is.
    """
    frame = as_frame(data, [*fields, *names])
    if frame is None:
        return data.to_pylist() if hasattr(data, "to_pylist") else data
    if unknown := [name for name in frame.columns if name not in (*fields, *names)]:
        raise InputError(
            f"nothing was stored; the frame has the columns {shown(unknown)}: "
            f"select only among {shown([*fields, *names])}"
        )
    entries = []
    for row in frame.iter_rows(named=True):
        given = {name: cell for name, cell in row.items() if not is_missing(cell)}
        entry = {name: cell for name, cell in given.items() if name in fields}
        if own := {name: cell for name, cell in given.items() if name not in fields}:
            entry[mapping] = {**entry.get(mapping, {}), **own}
        entries.append(entry)
    return entries


def as_frame(data: Any, known: Collection[str]) -> Any:
    """As `_frame`, with the `known` names in place of those that differ only in case or spaces."""
    frame = _frame(data)
    if frame is None:
        return None
    free = {key(name): name for name in known if name not in frame.columns}
    others = (name for name in frame.columns if name not in known)
    return frame.rename({name: free.pop(key(name)) for name in others if key(name) in free})


def _frame(data: Any) -> Any:
    """An eager narwhals frame, or None if the data are not a frame."""
    if isinstance(data, list | tuple | range | Mapping) or type(data).__name__ == "generator":
        return None  # The usual arguments do not have to load narwhals.
    import narwhals

    if type(data).__name__ in ("RecordBatch", "RecordBatchReader"):
        import pyarrow

        data = pyarrow.table(data)
    try:
        frame = narwhals.from_native(data, pass_through=True)
    except narwhals.exceptions.DuplicateError as error:
        raise InputError(f"the frame has two columns of one name: rename one. {error}") from None
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None
