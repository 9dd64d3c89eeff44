"""Estimates and intervals from a score, sum_i weight_i (outcome_i - effect * treatment_i).

At the true effect the score has mean zero however weak the instruments are. An interval holds the
effects at which the score's square is within a critical multiple of its sum of squares (Anderson
and Rubin's test). That is a quadratic inequality; when its solution is not a bounded interval, the
answer is the whole line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._models.data.samples import Array, by_cluster

Interval = tuple[float, float]
EVERYTHING: Interval = (-math.inf, math.inf)
# Below this, a sum of squares is too rough a variance for a normal quantile.
LEAST_ROWS = 20
# The clock below is about the first stage's F. This makes the sequence tightest near F = 400.
_MIXTURE_VARIANCE = 50.0


class Score(NamedTuple):
    weight: Array
    outcome: Array
    treatment: Array
    extra_variance: float = 0.0
    """Added to the estimate's variance, times the number of rows."""
    cluster: Array | None = None
    """Each row's, in increasing order. A cluster's terms are summed before they are squared."""
    inflation: float = 1.0
    """A factor on the sums of squares."""
    pairs: tuple[float, float] = (0.0, 0.0)
    """The outcome and the treatment of one more term, which enters only the sums of squares."""
    unit: Array | None = None
    """What turns a weight into units of the treatment, as known at each row. None for 1."""

    def root(self) -> float:
        slope = float(self.weight @ self.treatment)
        return float(self.weight @ self.outcome) / slope if slope else math.nan

    def part(self, rows: slice) -> Score:
        return self._replace(
            weight=self.weight[rows],
            outcome=self.outcome[rows],
            treatment=self.treatment[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
            pairs=(0.0, 0.0),
            unit=None if self.unit is None else self.unit[rows],
        )

    def terms(self, effect: float) -> tuple[Array, Array]:
        """The independent terms of the score at this effect, and their slopes in it."""
        slope = self.weight * self.treatment
        term = self.weight * self.outcome - effect * slope
        return by_cluster(term, self.cluster), by_cluster(slope, self.cluster)

    def totals(self, ends: Array | None = None) -> list[Totals]:
        """The sums over the first `end` rows, for each of the increasing `ends`."""
        count = len(self.weight)
        ends = np.array([count]) if ends is None else ends
        # Sums about the root lose no digits when the noise is small beside the effect.
        origin = float(np.nan_to_num(self.root()))
        term, slope = self.terms(origin)
        term_ends = ends
        if self.cluster is not None:
            term_ends = np.searchsorted(np.flatnonzero(np.diff(self.cluster, prepend=-1)), ends)
        powers = _cumulative_powers(term, slope, term_ends)
        pair = self.pairs[0] - origin * self.pairs[1], self.pairs[1]
        powers[:, 2, 0] += pair[0] ** 2 * ends / count
        powers[:, 1, 1] += pair[0] * pair[1] * ends / count
        powers[:, 0, 2] += pair[1] ** 2 * ends / count
        weights, treatments, weighted_rows = (
            _cumulative(values, ends)
            for values in (self.weight**2, self.treatment**2, 1.0 * (self.weight != 0))
        )
        clocks = weights * ends / np.where(treatments > 0, treatments, math.inf)
        if self.unit is not None:
            clocks *= self.unit[ends - 1] ** 2
        return [
            Totals.of(sums, origin, self.extra_variance / end, self.inflation, clock)
            if rows >= LEAST_ROWS
            else Totals(math.nan)
            for sums, end, clock, rows in zip(
                powers.tolist(), ends.tolist(), clocks.tolist(), weighted_rows, strict=True
            )
        ]


def _cumulative(values: Array, ends: Array) -> Array:
    """The sum of the values before each end."""
    if len(ends) == 1:
        return np.array([values[: ends[0]].sum()])
    starts = np.append(0, ends[:-1])
    sums = np.add.reduceat(np.append(values[: ends[-1]], 0), starts)
    return np.where(starts < ends, sums, 0).cumsum()


def _cumulative_powers(term: Array, slope: Array, ends: Array) -> Array:
    """(ends, 4, 4): the sums of term^i slope^j before each end, for i + j from 1 to 3."""
    powers = np.zeros((len(ends), 4, 4))
    products = {
        (1, 0): term,
        (0, 1): slope,
        (2, 0): term**2,
        (1, 1): term * slope,
        (0, 2): slope**2,
    }
    for (i, j), values in products.items():
        powers[:, i, j] = _cumulative(values, ends)
    for i, j in ((2, 0), (0, 2)):
        powers[:, i + 1, j] = _cumulative(products[i, j] * term, ends)
        powers[:, i, j + 1] = _cumulative(products[i, j] * slope, ends)
    return powers


@dataclass(frozen=True)
class Totals:
    """Sums over a score's terms at its root, `effect`, and over their slopes in the effect."""

    effect: float
    slope: float = 0.0
    squares: float = 0.0
    cross: float = 0.0
    slope_squares: float = 0.0
    skewness: float = 0.0
    """The size of the whole sum's."""
    clock: float = 0.0
    """Information time: squared weights over the treatment's variance."""

    @classmethod
    def of(
        cls, p: list[list[float]], origin: float, extra: float, inflation: float, clock: float
    ) -> Totals:
        """`p[i][j]` is the sum of term^i slope^j, with the terms taken at `origin`."""
        if p[0][1] ** 2 <= 1e-20 * p[0][2]:
            return cls(math.nan)
        shift = p[1][0] / p[0][1]
        squares = max(p[2][0] - 2 * shift * p[1][1] + shift**2 * p[0][2], 0)
        cubes = p[3][0] - 3 * shift * p[2][1] + 3 * shift**2 * p[1][2] - shift**3 * p[0][3]
        skewness = min(abs(cubes) / squares**1.5, 1) if squares > 1e-200 else 0.0
        return cls(
            effect=origin + shift,
            slope=p[0][1],
            squares=inflation * squares + extra * p[0][1] ** 2,
            cross=inflation * (p[1][1] - shift * p[0][2]),
            slope_squares=inflation * p[0][2],
            skewness=skewness,
            clock=clock,
        )

    @property
    def strength(self) -> float:
        """The squared t statistic of the first stage."""
        return self.slope**2 / self.slope_squares if self.slope_squares else 0.0

    @property
    def std_error(self) -> float:
        return math.sqrt(self.squares) / abs(self.slope) if self.slope else math.inf

    def interval(self, level: float) -> Interval:
        return self.within(normal_quantile(level))

    def within(self, z: float) -> Interval:
        """With the skewness term of the two-sided Edgeworth expansion of a t statistic."""
        return self._inverted(z + z * self.skewness**2 * max(z**4 + 2 * z**2 - 3, 0) / 18)

    def mixture_boundary(self, level: float) -> float:
        """Robbins' normal mixture: the critical value now, for looks at all times."""
        ratio = self.clock / _MIXTURE_VARIANCE
        if ratio < 1e-9:
            return math.inf
        return math.sqrt((1 + 1 / ratio) * math.log((1 + ratio) / (1 - level) ** 2))

    def sequential_interval(self, level: float) -> Interval:
        """For looks at all times, with the variance estimated from the data.

        Long-tailed outcomes look too calm until their first large values arrive, and a sequence
        is judged at its worst moment. So both sides take the wider side of Hall's cubic
        correction for skewness.
        """
        z, skewness = self.mixture_boundary(level), max(self.skewness, 1e-6)
        if z == math.inf:
            return EVERYTHING
        return self._inverted(3 / skewness * (1 - math.cbrt(1 - skewness * (z + skewness / 6))))

    def _inverted(self, z: float) -> Interval:
        curvature = self.slope**2 - z**2 * self.slope_squares
        if curvature <= 0:
            return EVERYTHING
        middle = -(z**2) * self.cross / curvature
        half_width = math.sqrt(middle**2 + z**2 * self.squares / curvature)
        return self.effect + middle - half_width, self.effect + middle + half_width


@cache
def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 2)


def wald_interval(estimate: float, std_error: float, level: float) -> Interval:
    half_width = normal_quantile(level) * std_error
    if math.isnan(estimate + half_width):
        return EVERYTHING
    return estimate - half_width, estimate + half_width


def is_clear(interval: Interval) -> bool:
    """Whether it leaves zero out."""
    return interval[0] > 0 or interval[1] < 0


def hull(*intervals: Interval) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def overlap(*intervals: Interval) -> Interval:
    """Its ends are in the wrong order if there is none."""
    return max(low for low, _ in intervals), min(high for _, high in intervals)
