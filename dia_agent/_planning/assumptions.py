"""What a plan assumes of each instrument: from guesses, or from a pilot's data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import InputError, shown
from .._base.values import check_positive, clean_number
from .._inference.infer import infer
from .._models.data.samples import Array, Samples, is_binary
from .._models.first_stage.slopes import Slopes
from .._models.first_stage.sufficient_statistics import SufficientStatistics
from .._models.first_stage.uptake import Uptake

# An instrument with fewer rows, as an adaptive pilot leaves some, has the noise of all rows.
_LEAST_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """Arrays are (K,)."""

    instruments: list[str]
    uptake: Array
    uptake_variance: Array
    is_binary: bool
    variance: Array
    """Of the outcome less the effect times the treatment."""
    outcome_variance: Array
    costs: Array

    @classmethod
    def guessed(cls, uptake: object, outcome_sd: float) -> Assumptions:
        if not isinstance(uptake, Mapping):
            raise InputError(
                f"uptake is {shown(uptake)}: give a mapping from each nudge to its rate"
            )
        for name, rate in uptake.items():
            if not 0 <= clean_number(rate, f"the uptake of {name!r}") <= 1:
                raise InputError(f"the uptake of {name!r} is {rate}: give a share from 0 to 1")
        rates = np.array(list(uptake.values()), float)
        variance = np.full(len(rates), check_positive(outcome_sd, "the outcome's sd") ** 2)
        return cls(
            instruments=list(uptake),
            uptake=rates,
            uptake_variance=rates * (1 - rates),
            is_binary=True,
            variance=variance,
            outcome_variance=variance,
            costs=np.zeros(len(rates)),
        )

    def with_rate(self, rate: object, effect: float, control: str | None) -> Assumptions:
        """For a yes-or-no outcome with this rate without a nudge. Its noise follows its rate."""
        usual = clean_number(rate, "outcome_rate")
        if not 0 < usual < 1:
            raise InputError(f"outcome_rate is {shown(rate)}: give a share between 0 and 1")
        reference = self.uptake.argmin() if control is None else self.instruments.index(control)
        rates = usual + effect * (self.uptake - self.uptake[reference])
        if abs(effect) > 1 or not (abs(rates - 0.5) < 0.5).all():
            raise InputError(
                f"an effect of {effect:g} would take a rate of {usual:g} outside 0 to 1: give both "
                "as shares, such as 0.02 for 2 points"
            )
        variance = rates * (1 - rates)
        # What the treatment explains is no noise. It can hardly be all, since others take it too.
        noise = np.maximum(variance - effect**2 * self.uptake_variance, variance / 100)
        return replace(self, variance=noise, outcome_variance=variance)

    @classmethod
    def piloted(cls, pilot: Samples, effect: float) -> Assumptions:
        """As if the effect were this one. Uptake is shrunk, or chance would pass for strength."""
        pilot = pilot.complete()
        result, arms = infer(pilot), len(pilot.instruments)
        if not math.isfinite(result.interval[0]):
            why = " ".join(result.warnings)
            raise InputError(f"the pilot cannot guide a plan; guess with --uptake instead. {why}")
        fit = Uptake.fit(SufficientStatistics.of(pilot), Slopes.none(arms), pilot.nudges)
        uptake, binary = fit.mean(np.ones((1, 1)))[0], is_binary(pilot.treatment)
        uptake = uptake.clip(0, 1) if binary else uptake
        untreated = pilot.outcome - result.effect * pilot.treatment
        return cls(
            instruments=list(pilot.instruments),
            uptake=uptake,
            uptake_variance=uptake * (1 - uptake) if binary else _variances(pilot, pilot.treatment),
            is_binary=binary,
            variance=_variances(pilot, untreated),
            outcome_variance=_variances(pilot, untreated + effect * pilot.treatment),
            costs=np.zeros(arms),
        )

    def with_costs(self, costs: object) -> Assumptions:
        if not isinstance(costs, Mapping):
            raise InputError(f"costs is {shown(costs)}: give a mapping from a nudge to its cost")
        for name, cost in costs.items():
            self.check_instrument(name, "costs")
            if clean_number(cost, f"the cost of {name!r}") < 0:
                raise InputError(f"the cost of {name!r} is {cost}: give zero or more")
        return replace(self, costs=np.array([float(costs.get(z, 0)) for z in self.instruments]))

    def check_instrument(self, name: object, what: str) -> None:
        if name not in self.instruments:
            raise InputError(f"{what} names {shown(name)}: name one of {shown(self.instruments)}")

    def draw(self, counts: Array, rng: np.random.Generator) -> Array:
        """(3, K): these counts of users, the sums of their treatments, and of the squares."""
        if self.is_binary:
            taken = rng.binomial(counts, self.uptake)
            return np.array([counts, taken, taken], float)
        doses = rng.normal(counts * self.uptake, np.sqrt(counts * self.uptake_variance))
        squares = doses**2 / counts.clip(1) + (counts - 1).clip(0) * self.uptake_variance
        return np.array([counts, doses, squares])


def _variances(pilot: Samples, values: Array) -> Array:
    """Within each instrument."""
    z, arms = pilot.instrument, len(pilot.instruments)
    counts = np.bincount(z, minlength=arms)
    squares = (values - (np.bincount(z, values, arms) / counts.clip(1))[z]) ** 2
    own = np.bincount(z, squares, arms) / counts.clip(1)
    variance: Array = np.where(counts < _LEAST_ROWS, squares.mean(), own)
    return variance.clip(1e-6 * squares.mean() + 1e-100)
