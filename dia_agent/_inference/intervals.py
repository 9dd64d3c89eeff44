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

from .._models.samples import Array

Interval = tuple[float, float]
EVERYTHING: Interval = (-math.inf, math.inf)
# Below this, a sum of squares is too rough a variance for a normal quantile.
LEAST_ROWS = 20
# The clock below is about the first stage's F. This makes the sequence tightest near F = 400.
_MIXTURE_VARIANCE = 50.0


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
        powers, counts, start, totals = np.zeros((4, 4)), np.zeros(3), 0, []
        for end in ends.tolist():
            rows, start = slice(start, end), end
            t, s, w, a = term[rows], slope[rows], self.weight[rows], self.treatment[rows]
            tt, ss = t * t, s * s
            powers = powers + np.array(
                [
                    [0, s.sum(), ss.sum(), ss @ s],
                    [t.sum(), t @ s, t @ ss, 0],
                    [tt.sum(), tt @ s, 0, 0],
                    [tt @ t, 0, 0, 0],
                ]
            )
            counts += (w @ w, a @ a, np.count_nonzero(w))
            clock = float(counts[0] * end / counts[1]) if counts[1] else 0.0
            extra = self.extra_variance / max(end, 1)
            totals.append(Totals.of(powers, origin, extra, clock, int(counts[2])))
        return totals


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
    def of(cls, powers: Array, origin: float, extra: float, clock: float, rows: int) -> Totals:
        """`powers[i, j]` is the sum of term^i slope^j, with the terms taken at `origin`."""
        p = powers.tolist()
        if rows < LEAST_ROWS or p[0][1] ** 2 <= 1e-20 * p[0][2]:
            return cls(math.nan)
        shift = p[1][0] / p[0][1]
        squares = max(p[2][0] - 2 * shift * p[1][1] + shift**2 * p[0][2], 0)
        cubes = p[3][0] - 3 * shift * p[2][1] + 3 * shift**2 * p[1][2] - shift**3 * p[0][3]
        skewness = min(abs(cubes) / squares**1.5, 1) if squares > 1e-200 else 0.0
        squares += extra * p[0][1] ** 2
        cross = p[1][1] - shift * p[0][2]
        return cls(origin + shift, p[0][1], squares, cross, p[0][2], skewness, clock)

    @property
    def strength(self) -> float:
        """The squared t statistic of the first stage."""
        return self.slope**2 / self.slope_squares if self.slope_squares else 0.0

    @property
    def std_error(self) -> float:
        return math.sqrt(self.squares) / abs(self.slope) if self.slope else math.inf

    def interval(self, level: float) -> Interval:
        """With the skewness term of the two-sided Edgeworth expansion of a t statistic."""
        z = normal_quantile(level)
        return self._inverted(z + z * self.skewness**2 * max(z**4 + 2 * z**2 - 3, 0) / 18)

    def sequential_interval(self, level: float) -> Interval:
        """Robbins' normal-mixture boundary, with the variance estimated from the data.

        Long-tailed outcomes look too calm until their first large values arrive, and a sequence
        is judged at its worst moment. So both sides take the wider side of Hall's cubic
        correction for skewness.
        """
        ratio = self.clock / _MIXTURE_VARIANCE
        if ratio < 1e-9:
            return EVERYTHING
        z = math.sqrt((1 + 1 / ratio) * math.log((1 + ratio) / (1 - level) ** 2))
        skewness = max(self.skewness, 1e-6)
        return self._inverted(3 / skewness * (1 - math.cbrt(1 - skewness * (z + skewness / 6))))

    def _inverted(self, z: float) -> Interval:
        curvature = self.slope**2 - z**2 * self.slope_squares
        if curvature <= 0:
            return EVERYTHING
        middle = -(z**2) * self.cross / curvature
        half_width = math.sqrt(middle**2 + z**2 * self.squares / curvature)
        return self.effect + middle - half_width, self.effect + middle + half_width


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 2)
