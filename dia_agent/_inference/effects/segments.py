"""The groups of users for which effects are reported."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._base.display import number
from ..._models.data.samples import Array, Categories, Covariates, spaced

# More segments than this would each be too small to say anything.
_MOST_LEVELS = 12


def segments(covariates: Covariates) -> Iterator[tuple[str, list[tuple[str, Array]]]]:
    """Each covariate with its labels and rows: its most frequent levels, or its thirds."""
    for name, column in covariates.columns.items():
        parts = _levels(name, column) if isinstance(column, Categories) else _ranges(name, column)
        parts = [(label, np.flatnonzero(mask)) for label, mask in parts if mask.any()]
        if len(parts) > 1:
            yield name, parts


def _levels(name: str, column: Categories) -> list[tuple[str, Array]]:
    levels = sorted((level for level, _ in column.by_frequency()[:_MOST_LEVELS]), key=str)
    return [
        (
            f"{name} is missing" if level is None else f"{name} = {level}",
            column.recoded([level]) == 0,
        )
        for level in levels
    ]


def _ranges(name: str, column: Array) -> list[tuple[str, Array]]:
    missing = np.isnan(column)
    known = column[~missing]
    sample = np.sort(known[spaced(len(known), 20_000)])
    values = np.unique(sample)
    if len(values) <= 3:
        parts = [(f"{name} = {number(value)}", column == value) for value in values]
    else:
        low, high = sample[len(sample) // 3], sample[2 * len(sample) // 3]
        parts = [
            (f"{name} ≤ {number(low)}", column <= low),
            (f"{number(low)} < {name} ≤ {number(high)}", (low < column) & (column <= high)),
            (f"{name} > {number(high)}", column > high),
        ]
    return [*parts, (f"{name} is missing", missing)]
