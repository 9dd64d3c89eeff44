"""Columns of a dict or of a data frame, as the statistics take them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._base import limits
from .._base.errors import InputError, shown
from .._base.values import clean_time, is_missing, label
from .._models.data.linear_columns import MOST_LEVELS
from .._models.data.samples import Array, Categories, Column, Covariates


def column_names(data: Any) -> list[Any]:
    names = getattr(data, "columns", data.keys() if isinstance(data, Mapping) else None)
    if names is None:
        raise InputError(f"data is {shown(data)}: give a dict of columns, a data frame or a path")
    return list(names)


def by_prefix(names: Iterable[Any], prefix: str, place: object) -> dict[str, str]:
    """The columns whose names start with the prefix in any case, by the rest of their names."""
    found = {
        name.lstrip()[len(prefix) :]: name
        for name in names
        if isinstance(name, str) and name.lstrip().casefold().startswith(prefix.casefold())
    }
    if not found:
        raise InputError(f"no column of {place} starts with {prefix!r}: check probabilities")
    return found


def pick(data: Any, name: str, count: int | None = None) -> Any:
    """The named column, checked to have `count` rows."""
    names = column_names(data)
    if name not in names:
        raise no_such_column(name, names)
    column = data[name]
    if isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
        raise InputError(f"column {name!r} is not one sequence: give one value for each row")
    if count is not None and len(column) != count:
        raise InputError(
            f"column {name!r} has {len(column):,} rows and the others have {count:,}: "
            "give columns of one length"
        )
    return column


def no_such_column(name: object, names: Iterable[object]) -> InputError:
    known = [str(known) for known in names]
    near = difflib.get_close_matches(str(name), known, 1)
    listed = ", ".join(map(shown, known[:30])) + (", ..." if len(known) > 30 else "")
    remedy = f"did you mean {near[0]!r}?" if near else "name one of them"
    return InputError(f"there is no column {shown(name)} among {listed}: {remedy}")


def to_numbers(column: Any, name: str) -> Array:
    """Floats, with NaN where a value is missing."""
    values = _array(column)
    if values.dtype.kind in "mM":
        raise InputError(
            f"column {name!r} holds dates or durations: turn them into numbers in the unit that "
            "you want, such as days"
        )
    if values.dtype.kind not in "biuf":
        cells = [None if is_missing(cell) else cell for cell in values.tolist()]
        for row, cell in enumerate(cells):
            if not (cell is None or _is_number(cell)):
                raise InputError(
                    f"column {name!r} holds {shown(values[row : row + 1].tolist()[0])} in row "
                    f"{row + 1}: give numbers only, and None or NaN for missing ones"
                )
        values = np.array(cells, float)
    values = values.astype(float, copy=False)
    huge = np.abs(values) > limits.MAGNITUDE
    if huge.any():
        raise InputError(
            f"column {name!r} holds {values[huge][0]} in row {huge.argmax() + 1}: "
            f"give finite numbers within ±{limits.MAGNITUDE:g}, or NaN for missing ones"
        )
    return values


def to_categories(column: Any) -> Categories:
    if hasattr(column, "factorize"):  # pandas does it many times faster.
        codes, distinct = column.factorize()
        distinct = [*distinct, None]
    elif (values := _array(column)).dtype.kind in "biufmM":
        distinct = np.unique(values)
        codes = np.searchsorted(distinct, values)
    else:
        cells = values.tolist()
        index = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        codes, distinct = np.fromiter(map(index.__getitem__, cells), np.intp, len(cells)), index
    labels = [None if is_missing(cell) else label(cell) for cell in distinct]
    if {"true", "false"} & set(labels) and set(labels) <= {"true", "false", "1", "0", None}:
        labels = [text and {"1": "true", "0": "false"}.get(text, text) for text in labels]
    return Categories.of(labels)[codes]


def holds_numbers(column: Any) -> bool:
    """False for text, and for a column that is typed as categories."""
    if _type_name(column).startswith(("categor", "enum", "dictionary", "str")):
        return False
    values = _array(column)
    if values.dtype.kind in "OUST":
        return _is_number(next((cell for cell in values if not is_missing(cell)), 0.0))
    return values.dtype.kind not in "mM"


def to_times(column: Any, name: str) -> Array:
    """Numbers as they are; dates and durations in days, from 1970. NaN where one is missing."""
    values = _array(column)
    if values.dtype.kind in "mM":
        origin = np.zeros((), values.dtype)
        days: Array = (values - origin) / np.timedelta64(1, "D")
        return days
    if holds_numbers(values):
        return to_numbers(values, name)
    moments, what = values.tolist(), f"a time in column {name!r}"
    return np.array([np.nan if is_missing(at) else clean_time(at, what) / 86400 for at in moments])


def to_column(column: Any, name: str) -> Column:
    """Numbers if it holds numbers or is typed as times, and otherwise categories."""
    if holds_numbers(column):
        return to_numbers(column, name)
    if _type_name(column).startswith(("date", "timestamp", "timedelta", "duration")):
        return to_times(column, name)
    categories = to_categories(column)
    # Python's own dates are strata, such as weeks, unless they are too many for that.
    if len(categories.levels) > MOST_LEVELS:
        first = _array(column)[(categories.codes >= 0).argmax()]
        return to_times(column, name) if isinstance(first, date) else categories
    return categories


def to_covariates(data: Any, kinds: Mapping[str, object], count: int) -> Covariates:
    """Each kind is "number", anything else for categories, or None to go by the values."""
    columns: dict[str, Column] = {}
    for name, kind in kinds.items():
        column = pick(data, name, count)
        if kind is None:
            columns[name] = to_column(column, name)
        else:
            columns[name] = to_numbers(column, name) if kind == "number" else to_categories(column)
    return Covariates(columns, count)


def _type_name(column: Any) -> str:
    return str(getattr(column, "dtype", getattr(column, "type", ""))).lower()


def _array(column: Any) -> Array:
    if isinstance(column, list | tuple) and not set(map(type, column)) <= {float, int, bool}:
        return np.fromiter(column, object, len(column))  # Or numpy would make text of a NaN.
    if _type_name(column).startswith("dictionary") and hasattr(column, "to_pylist"):
        return _array(column.to_pylist())  # Arrow's own conversion loses the nulls.
    return np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)


def _is_number(cell: object) -> bool:
    return isinstance(cell, float | int | Real | Decimal | np.bool_)
