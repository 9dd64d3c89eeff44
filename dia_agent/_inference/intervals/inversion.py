"""Estimates and intervals from a score, sum_i weight_i (outcome_i - effect * treatment_i).

At the true effect the score has mean zero however weak the instruments are. An interval holds the
effects at which the score's square is within a critical multiple of its sum of squares (Anderson
and Rubin's test). That is a quadratic inequality; when its solution is not a bounded interval, the
answer is the whole line.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from statistics import NormalDist
from typing import Annotated, NamedTuple

import numpy as np

from ..._models.data.samples import Array, by_cluster
from ..sums import JOINED, LATEST, Weighted, total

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
        return ScoreSums.of(self, ends).so_far().totals()


NOBODY = Score(*np.zeros((3, 0)))
_DEGREES = np.add.outer(range(4), range(4))


@dataclass(frozen=True)
class ScoreSums:
    """All that intervals need of a score, for each of P parts of its rows."""

    origin: Annotated[Array, LATEST]
    """The effect at which the terms are taken."""
    powers: Annotated[Array, Weighted(_DEGREES)]
    """(P, 4, 4): the sums of term^i slope^j, for i + j from 1 to 3."""
    weights: Annotated[Array, Weighted(2)]
    """Of the squares, and so are `treatments`."""
    treatments: Array
    rows: Array
    weighted_rows: Array
    unit: Annotated[Array, LATEST]
    extra_variance: Annotated[Array, LATEST]
    inflation: Annotated[Array, LATEST]

    @classmethod
    def of(cls, score: Score, ends: Array | None = None) -> ScoreSums:
        """The parts end at these rows. A cluster belongs to the part in which it begins."""
        count = len(score.weight)
        ends = term_ends = np.array([count]) if ends is None else ends
        if score.cluster is not None:
            term_ends = np.searchsorted(np.flatnonzero(np.diff(score.cluster, prepend=-1)), ends)
        term, slope = score.terms(0)
        # The least terms lose no digits when the noise is small beside the effect.
        origin = float(term @ slope) / (float(slope @ slope) or math.inf)
        powers, rows = _powers(term - origin * slope, slope, term_ends), np.diff(ends, prepend=0)
        pair = np.array([score.pairs[0] - origin * score.pairs[1], score.pairs[1]])
        powers[:, [2, 1, 0], [0, 1, 2]] += np.outer(
            rows / max(count, 1), pair[[0, 0, 1]] * pair[[0, 1, 1]]
        )
        alike = np.ones(len(ends))
        return cls(
            origin=origin * alike,
            powers=powers,
            weights=between(score.weight**2, ends),
            treatments=between(score.treatment**2, ends),
            rows=rows,
            weighted_rows=between(score.weight != 0, ends),
            unit=alike if score.unit is None or not count else score.unit[ends - 1],
            extra_variance=score.extra_variance * alike,
            inflation=score.inflation * alike,
        )

    @classmethod
    def of_each(cls, scores: Sequence[Score]) -> ScoreSums:
        joined: ScoreSums = total([cls.of(score) for score in scores], JOINED)
        return joined

    @staticmethod
    def aligned(blocks: Sequence[ScoreSums]) -> list[ScoreSums]:
        """With one origin for each part, so that they can be added."""
        sizes = np.array([one.powers[:, 0, 2] for one in blocks])
        origin = (sizes * [one.origin for one in blocks]).sum(axis=0)
        origin /= np.maximum(sizes.sum(axis=0), 1e-300)
        return [one.about(origin) for one in blocks]

    def about(self, origin: Array | float) -> ScoreSums:
        """By the binomial theorem, since each term falls by its slope times the step."""
        step, powers = self.origin - origin, self.powers.copy()
        for i, j in zip(*np.nonzero(_DEGREES <= 3), strict=True):
            for k in range(1, i + 1):
                powers[:, i, j] += math.comb(i, k) * step**k * self.powers[:, i - k, j + k]
        return replace(self, origin=self.origin - step, powers=powers)

    def so_far(self) -> ScoreSums:
        """Each part together with those before it."""
        return self._merged(np.arange(len(self.rows)), lambda values: values.cumsum(axis=0))

    def grouped(self, ends: Array) -> ScoreSums:
        """The parts up to each of these ends as one."""
        return self._merged(ends - 1, lambda values: between(values, ends))

    def only(self, parts: Sequence[int]) -> ScoreSums:
        return ScoreSums(**{name: getattr(self, name)[parts] for name in (*_SETTINGS, *_ADDITIVE)})

    def at(self, effect: float) -> tuple[Array, Array, Array]:
        """The sums of the terms at this effect, of their squares, and of their slopes."""
        powers = self.about(effect).powers
        return powers[:, 1, 0], powers[:, 2, 0].clip(0), powers[:, 0, 1]

    def totals(self) -> list[Totals]:
        clocks = self.weights * self.rows / np.where(self.treatments > 0, self.treatments, math.inf)
        extra = self.extra_variance / np.maximum(self.rows, 1)
        columns = self.powers, self.origin, extra, self.inflation, clocks * self.unit**2
        return [
            Totals.of(*own) if rows >= LEAST_ROWS else Totals(math.nan)
            for rows, *own in zip(self.weighted_rows, *map(np.ndarray.tolist, columns), strict=True)
        ]

    def _merged(self, last: Array, add: Callable[[Array], Array]) -> ScoreSums:
        """`last` is the last part in each sum. An empty one has the settings before it."""
        sizes = self.powers[:, 0, 2]
        own = self.about(float(sizes @ self.origin) / (float(sizes.sum()) or math.inf))
        last = np.maximum.accumulate(np.arange(len(sizes)) * (self.rows > 0))[last]
        settings = {name: getattr(own, name)[last] for name in _SETTINGS}
        return ScoreSums(**settings, **{name: add(getattr(own, name)) for name in _ADDITIVE})


_SETTINGS = ("origin", "unit", "extra_variance", "inflation")
_ADDITIVE = ("powers", "weights", "treatments", "rows", "weighted_rows")


def between(values: Array, ends: Array) -> Array:
    """The sum of the values from each end to the next, starting from the first value."""
    if len(ends) == 1:
        return np.array([values[: ends[0]].sum(axis=0)], float)
    starts = np.append(0, ends[:-1])
    padded = np.concatenate([values[: ends[-1]], np.zeros((1, *values.shape[1:]))])
    sums: Array = np.add.reduceat(padded, starts)
    sums[starts == ends] = 0
    return sums


def _powers(term: Array, slope: Array, ends: Array) -> Array:
    powers = np.zeros((len(ends), 4, 4))
    products = {
        (1, 0): term,
        (0, 1): slope,
        (2, 0): term**2,
        (1, 1): term * slope,
        (0, 2): slope**2,
    }
    for (i, j), values in products.items():
        powers[:, i, j] = between(values, ends)
    for i, j in ((2, 0), (0, 2)):
        powers[:, i + 1, j] = between(products[i, j] * term, ends)
        powers[:, i, j + 1] = between(products[i, j] * slope, ends)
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
