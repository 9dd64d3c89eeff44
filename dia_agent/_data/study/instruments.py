"""A study's instrument columns: one category, or several columns of categories and numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base import limits
from ..._base.display import number
from ..._base.errors import InputError, shown
from ..._models.data.samples import Array, Categories, Column, Covariates
from ..._results.findings import Finding, note
from ..columns import holds_numbers, pick, to_categories, to_numbers
from ..files.export_format import unescaped
from ..files.roles import Roles

# Up to this many values, numbers are the arms of a trial, such as three sizes of a voucher.
_MOST_ARMS = 20


def read_instruments(
    data: Any, roles: Roles, count: int
) -> tuple[tuple[str, ...], Array, Covariates | None, list[Finding]]:
    """The arms' names, each row's arm or -1, the columns unless they are just that, and notes."""
    columns = {name: _column(pick(data, name, count), name, roles) for name in roles.instruments}
    first, *others = columns.values()
    if roles.probabilities is not None:
        assert isinstance(first, Categories)
        return *_logged_arms(first, roles), None, []
    notes = []
    for name, column in columns.items():
        if name in roles.numeric or name in roles.categorical:
            continue
        if not isinstance(column, Categories):
            notes.append(_read_as(name, "a number", "codes", "categorical"))
        elif len(column.levels) > _MOST_ARMS and holds_numbers(data[name]):
            notes.append(_read_as(name, "categories", "amounts", "numeric"))
    if not others and isinstance(first, Categories):
        return first.levels, first.codes, None, notes
    cells = _cells(columns)
    return cells.levels, cells.codes, Covariates(columns, count), notes


def _read_as(*words: str) -> Finding:
    text = "Instrument {!r} was read as {}. If it holds {}, name it as {}."
    return note("instrument_kind_guessed", text.format(*words))


def _column(column: Any, name: str, roles: Roles) -> Column:
    is_category = roles.probabilities is not None or name in roles.categorical
    if name in roles.numeric or (not is_category and _is_measured(column, name)):
        return to_numbers(column, name)
    categories = to_categories(column)
    if len(categories.levels) > limits.INSTRUMENTS:
        raise InputError(
            f"column {name!r} has {len(categories.levels):,} different values and the limit is "
            f"{limits.INSTRUMENTS:,} categories: group them, or name it as numeric"
        )
    return categories


def _is_measured(column: Any, name: str) -> bool:
    if not holds_numbers(column):
        return False
    values = to_numbers(column, name)
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) <= _MOST_ARMS:
        return False
    # Whole numbers may be codes, such as judges'. As categories they are valid either way.
    are_many = len(distinct) > limits.INSTRUMENTS
    return are_many or bool((distinct != distinct.round()).any())


def _logged_arms(arms: Categories, roles: Roles) -> tuple[tuple[str, ...], Array]:
    names = tuple(roles.probability_columns)
    if roles.is_export:  # Whatever read its CSV has left the apostrophes in.
        levels = [level if level in names else unescaped(level) for level in arms.levels]
        arms = Categories(arms.codes, tuple(levels))
    for name in set(arms.levels) - set(names):
        raise InputError(
            f"instrument {shown(name)} has no entry in probabilities: name a column for each"
        )
    return names, arms.recoded(names)


def _cells(columns: dict[str, Column]) -> Categories:
    """The combinations of the columns' values, with a number cut in thirds, for the checks."""
    parts = [(name, _grouped(column)) for name, column in columns.items()]
    is_known = np.all([part.codes >= 0 for _, part in parts], axis=0)
    codes, labels = np.zeros(is_known.sum(), np.intp), [""]
    for name, part in parts:
        width = len(part.levels)
        present, combined = np.unique(codes * width + part.codes[is_known], return_inverse=True)
        if len(present) <= limits.INSTRUMENTS:  # Further columns are then only in the estimate.
            codes = combined
            labels = [f"{labels[c // width]}, {name} {part.levels[c % width]}" for c in present]
    cells = np.full(len(is_known), -1)
    cells[is_known] = codes
    return Categories(cells, tuple(text.removeprefix(", ") for text in labels))


def _grouped(column: Column) -> Categories:
    if isinstance(column, Categories):
        return Categories(column.codes, tuple(f"= {level}" for level in column.levels))
    known = column[~np.isnan(column)]
    cuts = np.unique(np.quantile(known, [1 / 3, 2 / 3], method="lower")) if len(known) else [0.0]
    levels = (*(f"up to {number(cut)}" for cut in cuts), f"above {number(cuts[-1])}")
    return Categories(np.where(np.isnan(column), -1, np.searchsorted(cuts, column)), levels)
