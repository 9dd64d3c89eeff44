"""The terms of the probability-centred score, which stays valid on adaptively collected data.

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

Each time keeps a weight of its own, since a better policy tells more (`scores` levels them where
users differ over time). But h is divided by the widest gap as it was then estimated, whose errors
would only make the times' weights uneven.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._models.data.nudges import Nudges
from ..._models.data.samples import Array, Samples, by_arm, chunks, spaced
from ..._models.data.table import Table
from ..._models.first_stage.drift import TRAIL, detrended, trailing_mean
from ..._models.first_stage.slopes import Slopes
from ..._models.first_stage.sufficient_statistics import (
    FIRST_STRETCH,
    SufficientStatistics,
    stretch_ends,
)
from ..._models.first_stage.uptake import Uptake
from ..._models.outcome.nuisance import Features, Nuisance, fit_slopes
from ..._models.policy.information import LEAST_SHARE, at, centre, information

# These first users get no weight, since no model has been fitted before them.
FIRST_FIT = FIRST_STRETCH
# The recent I / T is that of this many users: few, so that a better policy soon counts in full.
_POLICY_TRAIL = 50
# By default a user's weight is raised at most by the inverse of this. That restores a stratum with
# a 4% chance beside others with 50%, but not a user for whom the policy chose useless nudges.
LEAST_YIELD = 0.15
# Mean uptakes are refreshed after every stretch. All else is slow to fit and slow to change, and is
# refitted once the sample has grown by this factor.
_REFIT_GROWTH = 1.3
_COLUMNS = 6


@dataclass(frozen=True, kw_only=True)
class Terms:
    weight: Array
    residual: Array
    """Y~ - pilot(x) * A~, where the pilot is the effect as fitted on earlier users."""
    treatment: Array
    """A~"""
    variance: Array
    """v at each row's own instrument."""
    unit: Array
    """The widest gap, by which each weight was divided."""
    pilots: Array
    """(blocks, d) coefficients."""
    lengths: Array
    """(blocks,) rows."""
    tally: SufficientStatistics
    latest: Nuisance
    unmoved: float
    """The share of the latest users whose weight was capped, since no instrument moves them."""

    @classmethod
    def fit(cls, samples: Samples, x: Table, features: Features, *, varies: bool) -> Terms:
        """`x` are the samples' features."""
        count, width = len(samples), max(len(samples.instruments), x.shape[1])
        ends = stretch_ends(count)
        columns = weight, *_, unit = np.zeros((_COLUMNS, count))
        pilots, refit_at = [np.zeros(x.shape[1])], 0.0
        past: _Past | None = None
        for stretches, (start, stop) in enumerate(pairwise(ends), 1):
            if past is None or start >= refit_at:
                refit_at = start * _REFIT_GROWTH
                earlier = samples.take(slice(start))
                slopes = fit_slopes(earlier, x.__getitem__, features)
                if past is None or slopes.level is not None:
                    past = _Past(samples, slopes)
                    for rows in chunks(0, start, width):
                        past.add(rows, x[rows], weight[rows])
                tally = past.tally.head(stretches)
                nuisance = Nuisance.fit(
                    earlier, tally, slopes, x.__getitem__, features, varies=varies
                )
                nuisance = nuisance.with_full_baseline(earlier, x.__getitem__, features)
            else:
                tally = past.tally.head(stretches)
                nuisance = nuisance.refreshed(tally, samples)
            pilots.append(nuisance.effect)

            direction = direction_of(nuisance.uptake, past.exposure, tally, samples.nudges)
            unit[start:stop] = nuisance.uptake.widest_gap(x[spaced(start, 200)])
            for rows in chunks(start, stop, width):
                own = _fill(columns, rows, samples, x, nuisance, direction, varies=varies)
                past.add(rows, own, weight[rows])
        assert past is not None
        latest = nuisance.refreshed(past.tally, samples)
        return cls.of(columns, np.array(pilots), np.diff(ends, prepend=0), past.tally, latest)

    @classmethod
    def under(cls, models: Models, samples: Samples, x: Table, *, varies: bool) -> Terms:
        """With models that were fitted on users before all of these."""
        nuisance, count = models.nuisance, len(samples)
        direction = direction_of(nuisance.uptake, models.exposure, models.tally, samples.nudges)
        columns = np.zeros((_COLUMNS, count))
        columns[-1] = nuisance.uptake.widest_gap(models.examples)
        for rows in chunks(0, count, max(len(samples.instruments), x.shape[1])):
            _fill(columns, rows, samples, x, nuisance, direction, varies=varies)
        columns[0, 0] = 0  # The first has no recent level to be taken off.
        return cls.of(columns, nuisance.effect[None], np.array([count]), models.tally, nuisance)

    @classmethod
    def of(
        cls,
        columns: Array,
        pilots: Array,
        lengths: Array,
        tally: SufficientStatistics,
        latest: Nuisance,
    ) -> Terms:
        weight, residual, treatment, variance, capped, unit = columns
        return cls(
            weight=weight,
            residual=residual,
            treatment=treatment,
            variance=variance,
            unit=unit,
            pilots=pilots,
            lengths=lengths,
            tally=tally,
            latest=latest,
            unmoved=float(capped[len(capped) // 2 :].mean()),
        )


@dataclass(frozen=True)
class Models:
    """All that the terms of later users need of the earlier ones."""

    features: Features
    nuisance: Nuisance
    tally: SufficientStatistics
    exposure: Array
    examples: Array
    """The features of a few of those users."""

    @classmethod
    def fit(cls, samples: Samples, weight: Array, *, varies: bool) -> Models:
        """From complete samples, and the weights that they have in the score."""
        features = Features.fit(samples.covariates)
        x = features.table(samples.covariates)
        slopes = fit_slopes(samples, x.__getitem__, features)
        past = _Past(samples, slopes)
        for rows in chunks(0, *x.shape):
            past.add(rows, x[rows], weight[rows])
        nuisance = Nuisance.fit(samples, past.tally, slopes, x.__getitem__, features, varies=varies)
        nuisance = nuisance.with_full_baseline(samples, x.__getitem__, features)
        return cls(features, nuisance, past.tally, past.exposure, x[spaced(len(samples), 200)])

    def uptake_of(self, samples: Samples, x: Table) -> SufficientStatistics:
        """What later samples add, as one stretch."""
        slopes = self.nuisance.slopes
        tally = replace(SufficientStatistics.empty(samples, slopes), origin=self.tally.origin)
        for rows in chunks(0, *x.shape):
            tally.add(samples, rows, slopes, slopes.inputs(x[rows]))
        return tally.as_one()

    def refreshed(self, later: Sequence[SufficientStatistics], samples: Samples) -> Models:
        tally = self.tally.followed_by(later)
        return replace(self, tally=tally, nuisance=self.nuisance.refreshed(tally, samples))


def _fill(
    columns: Array,
    rows: slice,
    samples: Samples,
    x: Table,
    nuisance: Nuisance,
    direction: Uptake,
    *,
    varies: bool,
) -> Array:
    """These rows of the columns, of which the last has their unit already. Returns their `x`."""
    lead = min(rows.start, TRAIL)  # The trailing means need some rows before these.
    led = slice(rows.start - lead, rows.stop)
    own = x[led]
    terms = _terms(samples.take(led), own, nuisance, direction, varies)
    columns[:-1, rows] = [column[lead:] for column in terms]
    columns[0, rows] = _ratio(columns[0, rows], columns[-1, rows])
    return own[lead:]


class _Past:
    """What the rows so far say of uptake, beyond one fit of the slopes."""

    def __init__(self, samples: Samples, slopes: Slopes) -> None:
        self._samples, self._slopes = samples, slopes
        self.tally = SufficientStatistics.empty(samples, slopes)
        self.exposure = np.zeros((len(samples.instruments), len(slopes.responsiveness)))
        """(K, m): the sums of weight * inputs, where `direction_of` needs them."""

    def add(self, rows: slice, x: Array, weight: Array) -> None:
        samples, arms, inputs = self._samples, len(self.exposure), self._slopes.inputs(x)
        self.tally.add(samples, rows, self._slopes, inputs)
        if _has_one_contrast(samples.nudges, arms):
            self.exposure += by_arm(samples.instrument[rows], weight[:, None] * inputs, arms)


def _has_one_contrast(nudges: Nudges, instruments: int) -> bool:
    """Whether the main contrast is known from the start, so that only its sign is in doubt."""
    return nudges.control is not None or instruments == 2


def direction_of(
    uptake: Uptake, exposure: Array, past: SufficientStatistics, nudges: Nudges
) -> Uptake:
    """The uptake that the weights follow. `exposure` sums weight * inputs over the earlier rows.

    The score's sign does not matter, as long as it stays. So a known contrast need not wait for its
    sign to be learned, and with a single nudge the weights are those of a fixed split.
    """
    if not _has_one_contrast(nudges, len(exposure)):
        return uptake
    shares = past.counts.sum(axis=0) / past.counts.sum()
    return uptake.along(exposure - np.outer(shares, exposure.sum(axis=0)))


def _terms(
    samples: Samples, x: Array, nuisance: Nuisance, direction: Uptake, varies: bool
) -> list[Array]:
    """Weight, residual, centred treatment, v and whether the weight was capped."""
    assert samples.probabilities is not None
    instrument, treatment = samples.instrument, samples.treatment
    propensities = samples.probabilities(slice(None))
    if (propensities == propensities[0]).all():
        propensities = propensities[:1]
    uptake, variance = nuisance.tables(x)
    middle = centre(propensities, uptake, variance)
    own_variance = at(variance, instrument)
    treatment_less_mean = treatment - middle
    if direction is not nuisance.uptake:
        uptake = direction.mean(x)
        middle = centre(propensities, uptake, variance)
    weight = (at(uptake, instrument) - middle) / own_variance
    # Rounding must not lend a sure choice any weight.
    weight[at(propensities, instrument) == 1] = 0

    known = np.broadcast_to(information(propensities, uptake, variance), weight.shape)
    if varies:
        factor, capped = _to_target(known, np.ones(len(known)), TRAIL, LEAST_SHARE)
    else:
        target = np.broadcast_to(_widest_gap(propensities, uptake) ** 2, weight.shape)
        factor, capped = _to_target(known, target, _POLICY_TRAIL, LEAST_YIELD)

    residual = samples.outcome - (x @ nuisance.effect) * treatment
    residual -= nuisance.expected_baseline(x)
    return [weight * factor, detrended(residual), treatment_less_mean, own_variance, capped]


def _widest_gap(propensities: Array, uptake: Array) -> Array:
    """Among the instruments that each user could have got."""
    if propensities.all():
        return np.asarray(np.ptp(uptake, axis=1))
    possible = np.where(propensities > 0, uptake, np.nan)
    return np.asarray(np.nanmax(possible, axis=1) - np.nanmin(possible, axis=1))


def _to_target(known: Array, target: Array, trail: int, least: float) -> tuple[Array, Array]:
    """The factors that weigh each user by `target` instead of `known`, and which were capped."""
    recent_target = trailing_mean(target, trail)
    recent_yield = _ratio(trailing_mean(known, trail), recent_target)
    own_yield = _ratio(known, target)
    capped = own_yield < least * recent_yield
    own_yield = np.maximum(own_yield, least * recent_yield)
    # The harmonic mean restores the weight of each time, which does not depend on x_i.
    time_weight = _ratio(recent_target, trailing_mean(_ratio(target, own_yield), trail))
    return np.where(time_weight > 0, _ratio(time_weight, own_yield), 1), capped


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where the bottom is."""
    ratio: Array = top / np.where(bottom > 0, bottom, np.inf)
    return ratio
