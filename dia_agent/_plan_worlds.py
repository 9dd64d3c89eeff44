"""The worlds that a plan simulates: from guesses, or from a pilot's data."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ._errors import InputError
from ._inference.infer import infer
from ._models.samples import Array, Samples
from ._models.slopes import Slopes
from ._models.tally import Tally
from ._models.uptake import Uptake
from ._values import check_positive, clean_number
from .worlds import World

# An instrument with fewer rows, as an adaptive pilot leaves some, draws from all rows' residuals.
_LEAST_ROWS = 20


class Guessed(World):
    """Each instrument's uptake rate, and normal noise."""

    def __init__(self, uptake: Mapping[str, float], outcome_sd: float) -> None:
        for name, rate in uptake.items():
            if not 0 <= clean_number(rate, f"the uptake of {name!r}") <= 1:
                raise InputError(f"the uptake of {name!r} is {rate}: give a share from 0 to 1")
        self.instruments = list(uptake)
        self._uptake = np.array(list(uptake.values()), float)
        self._variance = np.full(len(uptake), check_positive(outcome_sd, "the outcome's sd") ** 2)

    def respond(
        self, users: Mapping[str, Array], instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        treatment = 1.0 * (rng.random(len(instrument)) < self._uptake[instrument])
        return treatment, rng.normal(0, np.sqrt(self._variance[instrument]))

    def effect(self, users: Mapping[str, Array]) -> float:
        return 0.0  # The width of the interval does not depend on it.

    def moments(self, users: Mapping[str, Array]) -> tuple[Array, Array]:
        return self._uptake[None], self._variance[None]


class Piloted(Guessed):
    """A pilot's residuals, drawn again. Its uptake is shrunk, or chance would pass for strength."""

    def __init__(self, pilot: Samples) -> None:
        pilot = pilot.complete()
        z, width = pilot.instrument, len(pilot.instruments)
        counts, result = np.bincount(z, minlength=width), infer(pilot)
        if not math.isfinite(result.interval[0]):
            why = " ".join(result.warnings)
            raise InputError(f"the pilot cannot guide a plan; guess with --uptake instead. {why}")
        self.instruments = pilot.instruments
        self.treatment = "binary" if np.isin(pilot.treatment, (0, 1)).all() else "continuous"
        ones = np.ones((len(z), 1))
        fit = Uptake.fit(Tally.of(pilot, ones.__getitem__, 1), Slopes.none(width), pilot.nudges)
        self._uptake = fit.mean(ones)[0]
        self._dose, self._noise = (
            (values - (np.bincount(z, values, width) / counts.clip(1))[z])[
                np.argsort(z, kind="stable")
            ]
            for values in (pilot.treatment, pilot.outcome - result.effect * pilot.treatment)
        )
        is_rare = counts < _LEAST_ROWS
        self._counts = np.where(is_rare, len(z), counts)
        self._starts = np.where(is_rare, 0, counts.cumsum() - counts)
        sums = np.append(0, np.cumsum(self._noise**2))
        variance = (sums[self._starts + self._counts] - sums[self._starts]) / self._counts
        self._variance = variance.clip(1e-6 * variance.mean() + 1e-100)

    def respond(
        self, users: Mapping[str, Array], instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        rows = self._starts[instrument] + rng.integers(self._counts[instrument])
        if self.treatment == "binary":
            return super().respond(users, instrument, rng)[0], self._noise[rows]
        return self._uptake[instrument] + self._dose[rows], self._noise[rows]
