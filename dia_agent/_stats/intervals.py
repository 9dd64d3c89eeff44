"""Estimates and intervals from a score, sum_i weight_i (outcome_i - effect * treatment_i).

At the true effect the score has mean zero however weak the instruments are. An interval holds the
effects at which the score's square is within a critical multiple of its sum of squares (Anderson
and Rubin's test). That is a quadratic inequality; when its solution is not a bounded interval, the
answer is the whole line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .samples import Array

Interval = tuple[float, float]
EVERYTHING: Interval = (-math.inf, math.inf)
LEAST_ROWS = 20
# The clock below is about the first stage's F. This makes the sequence tightest near F = 100.
_MIXTURE_VARIANCE = 12.0


class Score(NamedTuple):
    weight: Array
    """In units of the treatment."""
    outcome: Array
    treatment: Array
    extra_variance: float = 0.0
    """Added to the estimate's variance, times the number of rows."""

    def root(self) -> float:
        slope = float(self.weight @ self.treatment)
        return float(self.weight @ self.outcome) / slope if slope else math.nan

    def totals(self, ends: Array | None = None) -> list[Totals]:
        """The sums over the first `end` rows, for each of the increasing `ends`."""
        ends = np.array([len(self.weight)]) if ends is None else ends
        # Sums about the root lose no digits when the noise is small beside the effect.
        origin = float(np.nan_to_num(self.root()))
        slope = self.weight * self.treatment
        term = self.weight * self.outcome - origin * slope
        sums, start, totals = np.zeros(8), 0, []
        for end in ends.tolist():
            rows, start = slice(start, end), end
            t, s, w, a = term[rows], slope[rows], self.weight[rows], self.treatment[rows]
            sums += (t.sum(), s.sum(), t @ t, t @ s, s @ s, w @ w, a @ a, np.count_nonzero(w))
            score, slopes, squares, cross, slope_squares, weights, treatments, used = sums.tolist()
            squares += self.extra_variance / max(end, 1) * slopes**2
            clock = weights * end / treatments if treatments else 0.0
            totals.append(
                Totals(origin, score, slopes, squares, cross, slope_squares, clock, int(used))
            )
        return totals


@dataclass(frozen=True)
class Totals:
    """Sums of a score's terms at effect = origin, and of their slopes in the effect."""

    origin: float
    score: float
    slope: float
    squares: float
    cross: float
    slope_squares: float
    clock: float
    """Information time: squared weights over the treatment's variance."""
    rows: int

    @property
    def effect(self) -> float:
        if self.rows < LEAST_ROWS or not self.slope:
            return math.nan
        return self.origin + self.score / self.slope

    @property
    def strength(self) -> float:
        """The squared t statistic of the first stage."""
        return self.slope**2 / self.slope_squares if self.slope_squares else 0.0

    @property
    def std_error(self) -> float:
        if math.isnan(self.effect):
            return math.inf
        shift = self.effect - self.origin
        squares = self.squares - 2 * shift * self.cross + shift**2 * self.slope_squares
        return math.sqrt(max(squares, 0)) / abs(self.slope)

    def interval(self, level: float) -> Interval:
        return self._inverted(normal_quantile(level) ** 2)

    def sequential_interval(self, level: float) -> Interval:
        """Robbins' normal-mixture boundary, with the variance estimated from the data."""
        ratio = self.clock / _MIXTURE_VARIANCE
        if ratio <= 0:
            return EVERYTHING
        return self._inverted((1 + 1 / ratio) * math.log((1 + ratio) / (1 - level) ** 2))

    def _inverted(self, critical: float) -> Interval:
        a = self.slope**2 - critical * self.slope_squares
        if self.rows < LEAST_ROWS or a <= 0:
            return EVERYTHING
        middle = (self.score * self.slope - critical * self.cross) / a
        reach = math.sqrt(max(middle**2 - (self.score**2 - critical * self.squares) / a, 0))
        return self.origin + middle - reach, self.origin + middle + reach


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 2)
