"""The probability-centred score, which stays valid on adaptively collected data.

    h_i = (p(x_i, z_i) - c_i) / v(x_i, z_i),    sum_z pi_i(z | x_i) h_i = 0
    score(effect) = sum_i h_i (Y~_i - effect * A~_i)

pi_i is the logged policy. Y~ and A~ are the outcome and the treatment less predictions that ignore
z_i. Every model is fitted on earlier users only, so each term has mean zero given the past.

When the effect varies, this score would weigh users by their information I(x), which moves with the
policy. So h is divided by I(x), and the modelled variation of the effect is taken out of Y~. The
bias is then the product of the errors in those two models: the score is doubly robust.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .information import LEAST_SHARE, at, centre, weighted_sum
from .intervals import Score
from .nuisance import Features, Nuisance, fitting_rows
from .samples import Array, Samples, chunks

FIRST_FIT = 12
_TRAIL = 200
_FITTING_ROWS = 16_384


@dataclass(frozen=True)
class Martingale:
    weight: Array
    residual: Array
    """Y~ - pilot(x) * A~, where the pilot is the effect as fitted on earlier users."""
    treatment: Array
    """A~"""
    x: Array
    pilots: Array
    """(blocks, d) coefficients."""
    lengths: Array
    """(blocks,) rows."""
    latest: Nuisance
    varies: bool
    unmoved: float
    """The share of the latest users whose weight was capped, since no instrument moves them."""

    @classmethod
    def fit(cls, samples: Samples, *, varies: bool) -> Martingale:
        """From more than `FIRST_FIT` complete samples."""
        features = Features.fit(samples.covariates)
        count, width = len(samples), len(samples.instruments)
        x = np.empty((count, len(features.groups)), order="F")
        for rows in chunks(0, count, x.shape[1]):
            x[rows] = features(samples.covariates[rows])
        columns = np.zeros((4, count))
        pilots, lengths = [np.zeros(x.shape[1])], [FIRST_FIT]
        for start, stop in _blocks(count):
            past = fitting_rows(samples.instrument[:start], _FITTING_ROWS)
            nuisance = Nuisance.fit(samples.take(past), x[past], features, varies=varies)
            pilots.append(nuisance.effect)
            lengths.append(stop - start)
            for rows in chunks(start, stop, width):
                columns[:, rows] = _terms(samples, x, rows, nuisance, varies)
        weight, residual, treatment, capped = columns
        unmoved = float(capped[count // 2 :].mean())
        return cls(
            weight,
            residual,
            treatment,
            x,
            np.array(pilots),
            np.array(lengths),
            nuisance,
            varies,
            unmoved,
        )

    def average(self) -> Score:
        """The score of the effect, or of its average over the users."""
        score = self._score(slice(None), self.x.mean(axis=0))
        if not self.varies:
            return score
        # The users are themselves a sample, so their average effect is uncertain too.
        return score._replace(extra_variance=float((self.x @ self.pilots[-1]).var()))

    def within(self, members: Array) -> Score:
        """The score of the (average) effect among the users of a mask."""
        mean = members @ self.x / members.sum() if self.varies else np.eye(self.x.shape[1])[0]
        return self._score(np.flatnonzero(members), mean)

    def along(self, direction: Array) -> Score:
        """The score of the effect's slope on a column that is orthogonal to the other modifiers."""
        slopes = self.pilots @ (direction @ self.x) / (direction @ direction)
        treatment = direction * self.treatment
        outcome = self.residual + np.repeat(slopes, self.lengths) * treatment
        return Score(self.weight * direction, outcome, treatment)

    def _score(self, rows: Array | slice, mean: Array) -> Score:
        pilot, treatment = np.repeat(self.pilots @ mean, self.lengths)[rows], self.treatment[rows]
        return Score(self.weight[rows], self.residual[rows] + pilot * treatment, treatment)


def _blocks(count: int) -> Iterator[tuple[int, int]]:
    """Where the models are refitted. The starts do not depend on `count`, so looks agree."""
    start = FIRST_FIT
    while start < count:
        stop = int(start * (1.5 if start < 200 else 1.25 if start < 8_000 else 2))
        yield start, min(stop, count)
        start = stop


def _terms(
    samples: Samples, x: Array, rows: slice, nuisance: Nuisance, varies: bool
) -> list[Array]:
    """Weight, residual, centred treatment and whether the weight was capped, for these rows."""
    assert samples.probabilities is not None
    lead = min(rows.start, _TRAIL)
    rows = slice(rows.start - lead, rows.stop)
    x, instrument, treatment = x[rows], samples.instrument[rows], samples.treatment[rows]
    chances = samples.probabilities(rows)
    uptake, variance = nuisance.tables(x)
    middle = centre(chances, uptake, variance)
    weight = (at(uptake, instrument) - middle) / at(variance, instrument)
    weight[at(chances, instrument) == 1] = 0  # Rounding must not lend a sure choice any weight.
    capped = np.zeros(len(weight))
    if varies:
        known = weighted_sum(chances, (uptake - middle[:, None]) ** 2 / variance)
        doubt = nuisance.uptake.covariance[:, 0, 0].min()  # Keeps the cap above zero.
        least = LEAST_SHARE * np.maximum(_trailing_mean(known), 1e-3 * doubt)
        capped = known < least
        known = np.maximum(known, least)
        # The harmonic mean restores the weight of each time, which does not depend on x_i.
        weight *= 1 / (known * _trailing_mean(1 / known))
    residual = samples.outcome[rows] - (x @ nuisance.effect) * treatment - x @ nuisance.baseline
    residual -= residual[0]
    residual -= _trailing_mean(residual)
    return [column[lead:] for column in (weight, residual, treatment - middle, capped)]


def _trailing_mean(values: Array) -> Array:
    """The mean of up to `_TRAIL` values before each one. The first has none, and keeps its own."""
    sums = values.cumsum()
    sums[_TRAIL:] -= sums[:-_TRAIL].copy()
    return np.append(values[0], sums[:-1] / np.arange(1, len(values)).clip(max=_TRAIL))
