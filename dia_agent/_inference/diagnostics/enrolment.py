"""Checks of the randomization: the counts, the missing outcomes and the covariates' balance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._models.data.samples import Array, Categories, Column, Rows, Samples, spaced
from ..._models.data.table import Table
from ..._models.policy.information import at
from .units import LEAST_FOR_A_TEST, Units, bonferroni

# Of a category. Rarer ones than these could not show an imbalance that matters.
_MOST_LEVELS = 12
_KNOTS = 200  # A rank then fits in a byte.


@dataclass(frozen=True)
class Enrolment:
    """Who was assigned what, and whose outcome is missing, among all enrolled users."""

    assigned: Array
    expected: Array
    assignment_p: float
    missing_p: float

    @classmethod
    def of(cls, enrolled: Samples) -> Enrolment:
        units, count = Units.of(enrolled), len(enrolled)
        assigned = np.bincount(enrolled.instrument, minlength=units.arms)
        expected = np.zeros(units.arms)
        for rows, propensities in units.chunks():
            expected += units.size[rows] @ propensities
        if not count:
            return cls(assigned, expected, math.nan, math.nan)

        if enrolled.cluster is None:
            # With unequal probabilities the counts vary less than a binomial's: this is cautious.
            share = (expected / count).clip(0, 1)
            tails = special.bdtr(assigned, count, share), special.bdtrc(assigned - 1, count, share)
            assignment_p = bonferroni(2 * np.minimum(*tails))
        else:
            assignment_p = _differs_by_arm(units, np.ones(count))
        missing = 1.0 * ~enrolled.is_complete()
        missing_p = _differs_by_arm(units, missing - missing.mean()) if missing.any() else math.nan
        return cls(assigned, expected, assignment_p, missing_p)


def balance(enrolled: Samples) -> dict[str, float]:
    """Each covariate's p-value for not depending on the instrument, corrected for their number."""
    units = Units.of(enrolled)
    common = units.counts >= LEAST_FOR_A_TEST
    columns = {name: _bounded(column) for name, column in enrolled.covariates.columns.items()}
    columns = {name: one for name, one in columns.items() if len(one.values)}
    if not columns or common.sum() < 2:
        return {}
    ends = np.cumsum([len(one.values) for one in columns.values()])

    def compute(rows: Rows) -> Array:
        return np.vstack([one.values.take(one.codes[rows], axis=1) for one in columns.values()]).T

    values: Array | Table = Table(compute, len(enrolled), ends[-1])
    if units.member is not None:
        values = units.sum(values[:])
    by_arm = 2 * special.ndtr(-np.abs(units.z_statistics(values)[common]))
    by_uptake = 2 * special.ndtr(-np.abs(_along_uptake(enrolled, units, values)))
    smallest = 2 * np.minimum(by_arm.min(axis=0) * len(by_arm), by_uptake)
    return {
        name: min(1.0, len(columns) * bonferroni(part))
        for name, part in zip(columns, np.split(smallest, ends[:-1]), strict=True)
    }


def _differs_by_arm(units: Units, values: Array) -> float:
    return bonferroni(2 * special.ndtr(-np.abs(units.z_statistics(units.sum(values[:, None])))))


def _along_uptake(enrolled: Samples, units: Units, values: Array | Table) -> Array:
    """Each column's z statistic for rising with the uptake of the user's arm.

    That is how a covariate that the treatment changed shows, even if it is spread over many arms.
    A unit's own treatment is left out of its arm's uptake, or any covariate that predicts the
    treatment would show too.
    """
    is_known = ~np.isnan(enrolled.treatment)
    centred = np.where(is_known, enrolled.treatment, 0.0)
    centred -= is_known * centred.sum() / max(is_known.sum(), 1)
    taken, known = units.sum(centred), units.sum(1.0 * is_known)
    arm_taken = np.bincount(units.instrument, taken, units.arms)
    arm_known = np.bincount(units.instrument, known, units.arms) + LEAST_FOR_A_TEST  # Shrinks.
    uptake = arm_taken / arm_known
    without_own = (arm_taken[units.instrument] - taken) / (arm_known[units.instrument] - known)
    change = without_own - uptake[units.instrument]
    sums, squares = np.zeros((2, values.shape[1]))
    for rows, propensities in units.chunks():
        own_propensity = at(propensities, units.instrument[rows])
        lift = without_own[rows] - propensities @ uptake - own_propensity * change[rows]
        own = values[rows]
        sums += lift @ own
        squares += lift**2 @ own**2
    # Each pair of users enters twice, which doubles the variance if the uptakes are all noise.
    return np.asarray(sums / np.sqrt(2 * squares + 1e-300))


class _Bounded(NamedTuple):
    """Centred columns that no outlier can sway: dummies, or a number's rank and missing flag."""

    codes: Array
    """(n,)"""
    values: Array
    """(columns, codes)"""


def _bounded(column: Column) -> _Bounded:
    if isinstance(column, Categories):
        levels = [level for level, _ in column.by_frequency()[:_MOST_LEVELS]]
        codes, values = column.recoded(levels) + 1, np.eye(len(levels) + 1)[1:]
    else:
        missing = np.isnan(column)
        known = column[~missing]
        knots = np.unique(known[spaced(len(known), _KNOTS)])
        codes = np.where(missing, 0, np.searchsorted(knots, column) + 1)
        ranks = np.arange(len(knots) + 1) / max(len(knots), 1)
        values = np.array([np.append(0.5, ranks), np.append(1, 0 * ranks)])
    counts = np.bincount(codes, minlength=values.shape[1])
    values = values[np.ptp(values[:, counts > 0], axis=1) > 0] if len(codes) else values[:0]
    return _Bounded(codes.astype(np.uint8), values - (values @ counts / len(codes))[:, None])
