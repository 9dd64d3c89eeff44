"""Runs of a design on counts instead of users, so that a million users cost no more than a hundred.

Without covariates, the policy and the score's weights depend on the data only through each
instrument's count and sum of treatments in each stretch. So those are drawn, and go through the
agent's own fit, warm start and weights. No outcome is drawn: the score's variance is summed.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from .._definition.experiment import Experiment
from .._design.limits import Limits
from .._design.proposal import first_policy
from .._design.schedule import next_redesign
from .._design.warm_start import Exploration, warm_start
from .._inference.intervals.inversion import normal_quantile
from .._inference.score.terms import direction_of
from .._models.data.basis import INTERCEPT
from .._models.data.nudges import Nudges
from .._models.data.samples import Array, Covariates
from .._models.first_stage.slopes import Slopes
from .._models.first_stage.sufficient_statistics import SufficientStatistics, stretch_ends
from .._models.first_stage.uptake import Uptake
from .._models.outcome.noise import Noise
from .._models.outcome.nuisance import Nuisance
from .._models.policy.information import centre
from .assumptions import Assumptions

_Z = normal_quantile(0.95)
# Of the budget. These first users get no weight here, which saves a third of the fits.
_NEGLIGIBLE = 0.003
_ONE = np.ones((1, 1))


class Sums(NamedTuple):
    """What a score comes to, with a weight h for each user. Arrays over runs and sizes."""

    slope: Array
    """The sum of h A, as it was expected."""
    seen_slope: Array
    slope_variance: Array
    variance: Array
    """Of the score at the true effect."""
    null_variance: Array
    """Of the score at zero, which is what tests for an effect."""
    cost: Array

    def power(self, effect: float, critical: float) -> Array:
        """The chance that the interval leaves zero out. For that it must be bounded too."""
        outcome = effect * np.abs(self.slope) / np.sqrt(self.null_variance + 1e-300)
        uptake = np.abs(self.slope) / np.sqrt(self.slope_variance + 1e-300)
        chance: Array = special.ndtr(np.minimum(outcome, uptake) - critical)
        return chance

    def half_width(self) -> Array:
        """Anderson and Rubin's. It is vast while that is unbounded, or no user has any weight."""
        curvature = (self.seen_slope**2 - _Z**2 * self.slope_variance).clip(1e-300)
        width: Array = _Z * np.sqrt(np.where(self.variance > 0, self.variance, 1)) / curvature**0.5
        return width


@dataclass(frozen=True)
class Path:
    """A run's `Sums` as its users come."""

    users: Array
    sums: Array
    """(fields, points)"""

    @classmethod
    def steady(
        cls, world: Assumptions, propensities: Array, weights: Array, inflation: float = 1
    ) -> Path:
        """With one policy and one set of weights throughout, and this factor on the variances."""
        each = _increments(world, propensities, weights, propensities, propensities * world.uptake)
        each *= np.where(["variance" in name for name in Sums._fields], inflation, 1)
        return cls(np.arange(2.0), np.column_stack([0 * each, each]))

    def at(self, users: Array) -> Array:
        """(fields, sizes). Past its end, the last policy and weights stay."""
        rate = (self.sums[:, -1] - self.sums[:, -2]) / (self.users[-1] - self.users[-2])
        rate[Sums._fields.index("seen_slope")] = rate[Sums._fields.index("slope")]
        beyond = np.outer(rate, (users - self.users[-1]).clip(0))
        sums: Array = np.array([np.interp(users, self.users, row) for row in self.sums]) + beyond
        return sums


def sums_of(paths: Sequence[Path], users: Array) -> Sums:
    return Sums(*np.stack([path.at(users) for path in paths], axis=1))


class Run:
    """`lag` users come between one's assignment and the moment when their treatment is known.

    With `waves`, which are their sizes, there is a redesign after each and at no other time.
    """

    def __init__(
        self, world: Assumptions, experiment: Experiment, lag: int, waves: Sequence[int] = ()
    ) -> None:
        self._world, self._experiment, self._lag = world, experiment, 0 if waves else lag
        self._ends = [*accumulate(waves)]
        self._nudges = Nudges.of(experiment.instruments, experiment.control, {})
        self._slopes = Slopes.none(len(world.uptake))
        by_lift = np.polyfit(world.uptake - world.uptake.mean(), np.log(world.variance), 1)[0]
        self._noise = Noise(np.zeros(1), by_lift)
        self._variance = self._noise.variance(world.uptake[None])

    def path(self, rng: np.random.Generator, *, adapts: bool) -> Path:
        """A run that does not adapt is uniform."""
        world, budget, arms = self._world, self._experiment.budget, len(self._world.uptake)
        stretches, known = stretch_ends(budget), self._redesigns() if adapts else []
        redesigns = {count + self._lag: count for count in known}
        points = sorted({0, *stretches, *known, *redesigns})
        first = first_policy(self._experiment).mean_probabilities if adapts else [1 / arms] * arms
        propensities, (exposure, followed), unit = np.array(first), np.zeros((2, arms)), np.inf
        totals, sums = {0: np.zeros((3, arms))}, [np.zeros(len(Sums._fields))]
        for start, stop in pairwise(points):
            if start in redesigns:
                propensities = self._policy(
                    _tally(totals, redesigns[start]), redesigns[start], start
                )
            if (
                start > _NEGLIGIBLE * budget
                and stretches[bisect_right(stretches, start) - 1] == start
            ):
                followed, unit = self._followed(_tally(totals, start), exposure)
            middle = centre(propensities[None], followed[None], self._variance)
            weights = (followed - middle) / self._variance[0] / unit
            drawn = world.draw(
                rng.multinomial(stop - start, propensities / propensities.sum()), rng
            )
            totals[stop] = totals[start] + drawn
            exposure += weights * drawn[0]
            sums.append(sums[-1] + _increments(world, propensities, weights, *drawn[:2]))
        return Path(np.array(points, float), np.transpose(sums))

    def _redesigns(self) -> list[int]:
        """The number of known treatments at each."""
        counts, experiment = [0], self._experiment
        while (count := self._next(counts[-1])) + self._lag < experiment.budget:
            counts.append(count)
        return counts[1:]

    def _next(self, known: int) -> int:
        if self._ends:
            return next((end for end in self._ends[:-1] if end > known), self._experiment.budget)
        return next_redesign(self._experiment, known)

    def _followed(self, tally: SufficientStatistics, exposure: Array) -> tuple[Array, float]:
        """The uptake that the weights follow, and what they are divided by."""
        uptake = Uptake.fit(tally, self._slopes, self._nudges)
        direction = direction_of(uptake, exposure[:, None], tally, self._nudges)
        return direction.mean(_ONE)[0], uptake.widest_gap(_ONE) or np.inf

    def _policy(self, tally: SufficientStatistics, known: int, enrolled: int) -> Array:
        experiment, uptake = self._experiment, Uptake.fit(tally, self._slopes, self._nudges)
        if not uptake.covariance.any():  # Nobody has taken the treatment, or everybody.
            return np.array(first_policy(experiment).mean_probabilities)
        nuisance = Nuisance(uptake, self._noise, np.zeros(1), np.zeros(1), None, self._slopes)
        batch = self._next(known) - known
        later = max(1 - batch / (experiment.budget - enrolled), 0)
        exploration = Exploration.of(later, has_control=experiment.control is not None)
        allowed = np.ones(self._variance.shape, bool)
        limits = Limits.of(experiment, enrolled, spent=0)
        policy = warm_start(nuisance, INTERCEPT, _ONE, allowed, exploration, limits)
        return np.array(policy.probabilities(Covariates({}, 1))[0])


def _tally(totals: dict[int, Array], count: int) -> SufficientStatistics:
    """Of the first users, from the running counts, sums and sums of squares by instrument."""
    parts = np.diff([totals[end] for end in (0, *stretch_ends(count))], axis=0)
    return SufficientStatistics(0.0, parts[:, 0], parts[:, 1], parts[:, 2].sum(axis=1))


def _increments(
    world: Assumptions, propensities: Array, weights: Array, counts: Array, taken: Array
) -> Array:
    """The fields of `Sums`, for these users and the sums of their treatments."""
    users, lift = counts.sum(), world.uptake - propensities @ world.uptake
    squares = users * propensities * weights**2
    return np.array(
        [
            users * (propensities * weights) @ lift,
            weights @ (taken - counts * (propensities @ world.uptake)),
            squares @ (world.uptake_variance + lift**2),
            squares @ world.variance,
            squares @ world.outcome_variance,
            counts @ world.costs,
        ]
    )
