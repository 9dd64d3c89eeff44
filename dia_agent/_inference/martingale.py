"""The probability-centred score, which stays valid on adaptively collected data.

    h_i = (p(x_i, z_i) - c_i) / v(x_i, z_i),    sum_z pi_i(z | x_i) h_i = 0
    score(effect) = sum_i h_i (Y~_i - effect * A~_i)

pi_i is the logged policy. Y~ and A~ are the outcome and the treatment less predictions that ignore
z_i. Every model is fitted on earlier users only, so each term has mean zero given the past.

As it stands, the score weighs a user by their information I(x), which moves with their
probabilities and with the noise. So h is scaled by T(x) / I(x), to weigh them by a target T(x):

- By default T is the square of the widest gap in uptake between the user's instruments. Where the
  nudges move everyone alike, the effect is then the plain average.
- When the effect is declared to vary, T is 1, and the modelled variation of the effect is taken out
  of Y~. The bias is then the product of the errors in two models: the score is doubly robust.

Each time keeps a weight of its own, since a better policy tells more. But h is divided by the
widest gap as it was then estimated, whose errors would only make the times' weights uneven.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._models.information import LEAST_SHARE, at, centre, information, weighted_sum
from .._models.nuisance import Features, Nuisance
from .._models.samples import Array, Covariates, Samples, chunks, spaced
from .._models.tally import FIRST_STRETCH, Tally, by_arm, stretch_ends
from .._models.uptake import Uptake
from .intervals import Score

# These first users get no weight, since no model has been fitted before them.
FIRST_FIT = FIRST_STRETCH
# The recent level is the mean of this many users. It follows drift, for 0.5% of the variance.
_TRAIL = 200
# The recent I / T is that of this many users: few, so that a better policy soon counts in full.
_POLICY_TRAIL = 50
# By default a user's weight is raised at most by the inverse of this. That restores a stratum with
# a 4% chance beside others with 50%, but not a user for whom the policy chose useless nudges.
_LEAST_YIELD = 0.15
# A slope joins the joint solution if this share of the users differ from the usual value,
_COMMON = 0.05
# and there is this much first-stage strength for it: four times the rule of thumb for one column.
_STRENGTH_A_COLUMN = 40
_MOST_JOINT = 12
# Mean uptakes are refreshed after every stretch. All else is slow to fit and slow to change, and is
# refitted once the sample has grown by this factor: the first up to that many rows, then the
# second.
_REFIT_GROWTH, _MANY_ROWS, _LATER_REFIT_GROWTH = 1.3, 8_000, 2.0


@dataclass(frozen=True)
class Martingale:
    weight: Array
    residual: Array
    """Y~ - pilot(x) * A~, where the pilot is the effect as fitted on earlier users."""
    treatment: Array
    """A~"""
    variance: Array
    """v at each row's own instrument."""
    unit: Array
    """The widest gap, by which each weight was divided."""
    features: Features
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
        ends = stretch_ends(count)
        tally = Tally.of(
            samples, lambda rows: x[rows, : features.basis.width], features.basis.width
        )
        columns, unit = np.zeros((5, count)), np.zeros(count)
        exposure = np.zeros(tally.basis.shape[1:])
        pilots, refit_at = [np.zeros(x.shape[1])], 0.0
        for stretches, (start, stop) in enumerate(pairwise(ends), 1):
            past = tally.head(stretches)
            if start >= refit_at:
                earlier = samples.take(slice(start))
                nuisance = Nuisance.fit(earlier, past, x.__getitem__, features, varies=varies)
                refit_at = start * (_REFIT_GROWTH if start < _MANY_ROWS else _LATER_REFIT_GROWTH)
            else:
                nuisance = nuisance.refreshed(past, samples)
            pilots.append(nuisance.effect)
            direction = _direction(nuisance.uptake, exposure, past, samples)
            for rows in chunks(start, stop, width):
                columns[:, rows] = _terms(samples, x, rows, nuisance, direction, varies)
            rows = slice(start, stop)
            unit[rows] = nuisance.uptake.widest_gap(x[spaced(start, 200)])
            columns[0, rows] = _ratio(columns[0, rows], unit[rows])
            if _has_one_contrast(samples):
                weighted = columns[0, rows, None] * x[rows, : features.basis.width]
                exposure += by_arm(samples.instrument[rows], weighted, width)
        weight, residual, treatment, variance, capped = columns
        unmoved = float(capped[count // 2 :].mean())
        return cls(
            weight=weight,
            residual=residual,
            treatment=treatment,
            variance=variance,
            unit=unit,
            features=features,
            x=x,
            pilots=np.array(pilots),
            lengths=np.diff(ends, prepend=0),
            latest=nuisance,
            varies=varies,
            unmoved=unmoved,
        )

    def average(self, enrolled: Covariates) -> Score:
        """The score of the effect, or of its average over the enrolled users."""
        if not self.varies:
            return self.within(slice(None))
        parts = chunks(0, enrolled.count, self.x.shape[1])
        mean = self.x.mean(axis=0)
        if enrolled.count > len(self.x):
            mean = sum(self.features(enrolled[rows]).sum(axis=0) for rows in parts) / enrolled.count
        # The users are themselves a sample, so their average effect is uncertain too.
        spread = float((self.x @ self.pilots[-1]).var())
        return self._score(slice(None), mean)._replace(extra_variance=spread)

    def within(self, members: Array | slice) -> Score:
        """The score of the (average) effect among some users."""
        mean = self.x[members].mean(axis=0) if self.varies else np.eye(self.x.shape[1])[0]
        return self._score(members, mean)

    def slopes(self, m: Array) -> list[Score]:
        """The scores of the effect's slopes on the columns of `m` after its intercept."""
        inverse = np.linalg.solve(m.T @ m, np.eye(m.shape[1]))
        projected = self._projected(m)
        scores = []
        for j in range(1, m.shape[1]):
            direction = m @ inverse[:, j] / inverse[j, j]
            treatment = direction * self.treatment
            outcome = self.residual + np.repeat(projected[:, j], self.lengths) * treatment
            scores.append(Score(self.weight * direction, outcome, treatment))
        return scores

    def jointly(self, average: Score, m: Array) -> tuple[list[int], list[Score]]:
        """The average and the main slopes solved together, as their columns and their scores.

        Early pilots are rough, and the kinds of users may change over time. What the pilots missed
        of an effect that is linear in these columns then causes no bias, and its uncertainty enters
        the interval. Each column costs precision, so they are admitted as the data allow. `m` is
        an intercept and columns centred on the enrolled users.
        """
        projected = self._projected(m)
        common = np.array([np.mean(column != np.median(column)) for column in m.T]) >= _COMMON
        weightiest = np.argsort(-np.abs(projected[-1]) * m.std(axis=0), kind="stable")
        most = min(2 + int(average.totals()[0].strength / _STRENGTH_A_COLUMN), _MOST_JOINT)
        columns = [0, *weightiest[common[weightiest]][:most].tolist()]
        m, pilots = m[:, columns], np.repeat(projected[:, columns[1:]], self.lengths, axis=0)
        outcome = average.outcome + weighted_sum(m[:, 1:], pilots) * self.treatment
        slope = (m * (self.weight * self.treatment)[:, None]).T @ m
        if np.linalg.matrix_rank(slope, rtol=1e-10) < len(columns):  # A group had no chance at all.
            return [0], [average]
        inverse = np.linalg.inv(slope)
        solution = inverse @ ((self.weight * outcome) @ m)
        residual = outcome - (m @ solution) * self.treatment
        scores = []
        for j, value in enumerate(solution):
            direction = m @ inverse[:, j] / inverse[j, j]
            treatment = direction * self.treatment
            scores.append(Score(self.weight * direction, residual + value * treatment, treatment))
        joint = scores[0]._replace(extra_variance=average.extra_variance, unit=self.unit)
        return columns, [joint, *scores[1:]]

    def outcome(self) -> Array:
        """Y~: the outcome less a prediction that ignores the instrument."""
        blocks = np.split(self.x, self.lengths.cumsum()[:-1])
        pilot = np.concatenate([x @ pilot for x, pilot in zip(blocks, self.pilots, strict=True)])
        centred: Array = self.residual + pilot * self.treatment
        return centred

    def _projected(self, m: Array) -> Array:
        """(blocks, columns): each pilot's regression on `m`."""
        return self.pilots @ np.linalg.solve(m.T @ m, m.T @ self.x).T

    def _score(self, rows: Array | slice, mean: Array) -> Score:
        pilot, treatment = np.repeat(self.pilots @ mean, self.lengths)[rows], self.treatment[rows]
        outcome = self.residual[rows] + pilot * treatment
        return Score(self.weight[rows], outcome, treatment, unit=self.unit[rows])


def _has_one_contrast(samples: Samples) -> bool:
    """Whether the main contrast is known from the start, so that only its sign is in doubt."""
    return samples.nudges.control is not None or len(samples.instruments) == 2


def _direction(uptake: Uptake, exposure: Array, past: Tally, samples: Samples) -> Uptake:
    """The uptake that the weights follow. `exposure` sums weight * basis over the earlier rows.

    The score's sign does not matter, as long as it stays. So a known contrast need not wait for its
    sign to be learned, and with a single nudge the weights are those of a fixed split.
    """
    if not _has_one_contrast(samples):
        return uptake
    shares = past.basis[:, :, 0].sum(axis=0) / past.basis[:, :, 0].sum()
    return uptake.along(exposure - np.outer(shares, exposure.sum(axis=0)))


def _terms(
    samples: Samples, x: Array, rows: slice, nuisance: Nuisance, direction: Uptake, varies: bool
) -> list[Array]:
    """Weight, residual, centred treatment, v and whether the weight was capped, for these rows."""
    assert samples.probabilities is not None
    lead = min(rows.start, _TRAIL)
    rows = slice(rows.start - lead, rows.stop)
    x, instrument, treatment = x[rows], samples.instrument[rows], samples.treatment[rows]
    chances = samples.probabilities(rows)
    if (chances == chances[0]).all():
        chances = chances[:1]
    uptake, variance = nuisance.tables(x)
    middle = centre(chances, uptake, variance)
    own_variance = at(variance, instrument)
    treatment_less_mean = treatment - middle
    if direction is not nuisance.uptake:
        uptake = direction.mean(x)
        middle = centre(chances, uptake, variance)
    weight = (at(uptake, instrument) - middle) / own_variance
    weight[at(chances, instrument) == 1] = 0  # Rounding must not lend a sure choice any weight.

    known = np.broadcast_to(information(chances, uptake, variance), weight.shape)
    if varies:
        factor, capped = _to_target(known, np.ones(len(known)), _TRAIL, LEAST_SHARE)
    else:
        target = np.broadcast_to(_widest_gap(chances, uptake) ** 2, weight.shape)
        factor, capped = _to_target(known, target, _POLICY_TRAIL, _LEAST_YIELD)

    residual = samples.outcome[rows] - (x @ nuisance.effect) * treatment - x @ nuisance.baseline
    residual -= residual[0]
    residual -= _trailing_mean(residual, _TRAIL)
    columns = weight * factor, residual, treatment_less_mean, own_variance, capped
    return [column[lead:] for column in columns]


def _widest_gap(chances: Array, uptake: Array) -> Array:
    """Among the instruments that each user could have got."""
    if chances.all():
        return np.asarray(np.ptp(uptake, axis=1))
    possible = np.where(chances > 0, uptake, np.nan)
    return np.asarray(np.nanmax(possible, axis=1) - np.nanmin(possible, axis=1))


def _to_target(known: Array, target: Array, trail: int, least: float) -> tuple[Array, Array]:
    """The factors that weigh each user by `target` instead of `known`, and which were capped."""
    recent_target = _trailing_mean(target, trail)
    recent_yield = _ratio(_trailing_mean(known, trail), recent_target)
    own_yield = _ratio(known, target)
    capped = own_yield < least * recent_yield
    own_yield = np.maximum(own_yield, least * recent_yield)
    # The harmonic mean restores the weight of each time, which does not depend on x_i.
    time_weight = _ratio(recent_target, _trailing_mean(_ratio(target, own_yield), trail))
    return np.where(time_weight > 0, _ratio(time_weight, own_yield), 1), capped


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where the bottom is."""
    ratio: Array = top / np.where(bottom > 0, bottom, np.inf)
    return ratio


def _trailing_mean(values: Array, trail: int) -> Array:
    """The mean of up to `trail` values before each one. The first has none, and keeps its own."""
    sums = values.cumsum()
    sums[trail:] -= sums[:-trail].copy()
    return np.append(values[0], sums[:-1] / np.arange(1, len(values)).clip(max=trail))
