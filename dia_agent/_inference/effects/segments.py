"""The groups of users for which effects are reported."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.display import number
from ..._models.data.samples import Array, Categories, Covariates, spaced

# More segments than this would each be too small to say anything.
_MOST_LEVELS = 12


class Segment(NamedTuple):
    covariate: str
    label: str
    level: str | None = None
    span: tuple[float, float] | None = None
    """Of a number: above the first and up to the second. None for a missing one."""

    def rows(self, covariates: Covariates) -> Array:
        column = covariates.columns[self.covariate]
        if isinstance(column, Categories):
            return np.flatnonzero(column.equals(self.level))
        if self.span is None:
            return np.flatnonzero(np.isnan(column))
        return np.flatnonzero((self.span[0] < column) & (column <= self.span[1]))


def segments_of(covariates: Covariates) -> tuple[Segment, ...]:
    """For each covariate, its most frequent levels, or its thirds."""
    return tuple(
        segment
        for name, column in covariates.columns.items()
        for segment in (
            _levels(name, column) if isinstance(column, Categories) else _ranges(name, column)
        )
    )


def _levels(name: str, column: Categories) -> Iterator[Segment]:
    for level in sorted((level for level, _ in column.by_frequency()[:_MOST_LEVELS]), key=str):
        yield Segment(name, f"{name} is missing" if level is None else f"{name} = {level}", level)


def _ranges(name: str, column: Array) -> Iterator[Segment]:
    known = column[~np.isnan(column)]
    sample = np.sort(known[spaced(len(known), 20_000)])
    if len(values := np.unique(sample)) <= 3:
        labelled = [(f"{name} = {number(x)}", (np.nextafter(x, -np.inf), x)) for x in values]
    else:
        low, high = sample[len(sample) // 3], sample[2 * len(sample) // 3]
        labelled = [
            (f"{name} ≤ {number(low)}", (-np.inf, low)),
            (f"{number(low)} < {name} ≤ {number(high)}", (low, high)),
            (f"{name} > {number(high)}", (high, np.inf)),
        ]
    yield from (Segment(name, label, span=span) for label, span in labelled)
    yield Segment(name, f"{name} is missing")
