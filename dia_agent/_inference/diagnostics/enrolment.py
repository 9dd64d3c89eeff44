"""Checks of the randomization: the counts, the missing outcomes and the covariates' balance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._models.data.samples import Array, Categories, Column, Covariates, Rows, Samples, spaced
from ..._models.data.table import Table
from ..._models.policy.information import at
from .units import LEAST_FOR_A_TEST, Imbalance, Units, bonferroni

# Of a category. Rarer ones than these could not show an imbalance that matters.
_MOST_LEVELS = 12
_KNOTS = 200  # A rank then fits in a byte.


@dataclass(frozen=True)
class Enrolment:
    """Who was assigned what, and whose outcome is missing, among all enrolled users."""

    assigned: Array
    expected: Array
    complete: Array
    taken: Array
    """The complete users' treatments."""
    clusters: Imbalance | None
    missing: Imbalance | None
    lacking: Array
    """The users who lack only the treatment, and those who lack only the outcome."""

    @classmethod
    def of(cls, enrolled: Samples) -> Enrolment:
        units, is_complete = Units.of(enrolled), enrolled.is_complete()
        expected = np.zeros(units.arms)
        for rows, propensities in units.chunks():
            expected += units.size[rows] @ propensities

        def imbalance(values: Array) -> Imbalance:
            return units.imbalance(units.sum(values[:, None]))

        z, lacks = (
            enrolled.instrument[is_complete],
            np.isnan([enrolled.treatment, enrolled.outcome]),
        )
        return cls(
            assigned=np.bincount(enrolled.instrument, minlength=units.arms),
            expected=expected,
            complete=np.bincount(z, minlength=units.arms),
            taken=np.bincount(z, enrolled.treatment[is_complete], units.arms),
            clusters=None if enrolled.cluster is None else imbalance(np.ones(len(enrolled))),
            missing=None if is_complete.all() else imbalance(is_complete.mean() - is_complete),
            lacking=(lacks & ~lacks[::-1]).sum(axis=1),
        )

    @property
    def assignment_p(self) -> float:
        if not (count := int(self.assigned.sum())):
            return math.nan
        if self.clusters:
            return bonferroni(self.clusters.p_values())
        # With unequal probabilities the counts vary less than a binomial's: this is cautious.
        share, assigned = (self.expected / count).clip(0, 1), self.assigned
        tails = special.bdtr(assigned, count, share), special.bdtrc(assigned - 1, count, share)
        return bonferroni(2 * np.minimum(*tails))

    @property
    def missing_p(self) -> float:
        return bonferroni(self.missing.p_values()) if self.missing else math.nan

    @property
    def what_is_missing(self) -> str:
        names = "treatments", "outcomes"
        return " and ".join([*compress(names, self.lacking)] or names)


@dataclass(frozen=True)
class Balance:
    """How far the covariates' bounded columns depend on the instrument."""

    units: Array
    by_arm: Imbalance
    along_uptake: Array
    """(2, columns): a sum, and that of its squared terms."""

    @classmethod
    def of(cls, enrolled: Samples, columns: Sequence[Bounded]) -> Balance | None:
        if not (columns and len(enrolled)):
            return None
        units = Units.of(enrolled)
        coded = [(one.values, one.codes(enrolled.covariates.columns[one.name])) for one in columns]

        def compute(rows: Rows) -> Array:
            return np.vstack([values.take(codes[rows], axis=1) for values, codes in coded]).T

        values: Array | Table = Table(compute, len(enrolled), sum(len(one) for one, _ in coded))
        if units.member is not None:
            values = units.sum(values[:])
        return cls(units.counts, units.imbalance(values), _along_uptake(enrolled, units, values))

    def p_values(self, columns: Sequence[Bounded]) -> dict[str, float]:
        """Each covariate's, corrected for their number."""
        if (common := self.units >= LEAST_FOR_A_TEST).sum() < 2:
            return {}
        by_arm, (sums, squares) = self.by_arm.p_values()[common], self.along_uptake
        # Each pair of users enters twice, which doubles the variance if the uptakes are all noise.
        by_uptake = 2 * special.ndtr(-np.abs(sums) / np.sqrt(2 * squares + 1e-300))
        smallest = 2 * np.minimum(by_arm.min(axis=0) * len(by_arm), by_uptake)
        parts = np.split(smallest, np.cumsum([len(one.values) for one in columns])[:-1])
        return {
            one.name: min(1.0, len(columns) * bonferroni(part))
            for one, part in zip(columns, parts, strict=True)
        }


def balance(enrolled: Samples) -> dict[str, float]:
    """Each covariate's p-value for not depending on the instrument."""
    columns = bounded_columns(enrolled.covariates)
    sums = Balance.of(enrolled, columns)
    return sums.p_values(columns) if sums else {}


def bounded_columns(covariates: Covariates) -> tuple[Bounded, ...]:
    found = (Bounded.fit(name, column) for name, column in covariates.columns.items())
    return tuple(one for one in found if len(one.values))


def _along_uptake(enrolled: Samples, units: Units, values: Array | Table) -> Array:
    """The sums of each column's z statistic for rising with the uptake of the user's arm.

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
    return np.array([sums, squares])


class Bounded(NamedTuple):
    """Centred columns that no outlier can sway: dummies, or a number's rank and missing flag."""

    name: str
    levels: list[str | None]
    knots: Array
    values: Array
    """(columns, codes)"""

    @classmethod
    def fit(cls, name: str, column: Column) -> Bounded:
        if isinstance(column, Categories):
            levels = [level for level, _ in column.by_frequency()[:_MOST_LEVELS]]
            raw = cls(name, levels, np.zeros(0), np.eye(len(levels) + 1)[1:])
        else:
            known = column[~np.isnan(column)]
            knots = np.unique(known[spaced(len(known), _KNOTS)])
            ranks = np.arange(len(knots) + 1) / max(len(knots), 1)
            raw = cls(name, [], knots, np.array([np.append(0.5, ranks), np.append(1, 0 * ranks)]))
        counts = np.bincount(raw.codes(column), minlength=raw.values.shape[1])
        if not counts.any():
            return raw._replace(values=raw.values[:0])
        values = raw.values[np.ptp(raw.values[:, counts > 0], axis=1) > 0]
        return raw._replace(values=values - (values @ counts / counts.sum())[:, None])

    def codes(self, column: Column) -> Array:
        if isinstance(column, Categories):
            return (column.recoded(self.levels) + 1).astype(np.uint8)
        return np.where(np.isnan(column), 0, np.searchsorted(self.knots, column) + 1).astype(
            np.uint8
        )
