"""How many users an experiment needs, found by simulating it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ._errors import InputError
from ._simulate import Allocation, simulate
from ._stats.inference import infer
from ._stats.information import best_policy, information
from ._stats.intervals import normal_quantile
from ._stats.samples import Array, Samples
from ._stats.uptake import Uptake
from ._values import check_positive, clean_number
from .worlds import World

_MOST_SIMULATED = 100_000
_BATCH_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)
# Fewer re-optimizations are easier to run, so the largest batch this close to the best is chosen.
_NEAR_ENOUGH = 1.05


@dataclass(frozen=True)
class Plan:
    """Users are medians over runs; None if even the longest simulation could not say."""

    precision: float
    uniform_users: int | None
    adaptive_users: int | None
    batch_size: int
    ideal_users: int
    """With the best design known from the start, in large samples."""
    users_by_batch_size: dict[int, int | None]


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
        if counts.min() < 5 or not math.isfinite(result.interval[0]):
            why = " ".join(result.warnings) or "An instrument has fewer than 5 complete rows."
            raise InputError(f"the pilot cannot guide a plan; guess with --uptake instead. {why}")
        self.instruments = pilot.instruments
        self.treatment = "binary" if np.isin(pilot.treatment, (0, 1)).all() else "continuous"
        ones = np.ones((len(z), 1))
        # A pilot's file may be sorted by nudge, which must not be taken for a drift.
        order = np.random.default_rng(0).permutation(len(z))
        fit = Uptake.fit(ones, np.zeros(1, int), z[order], pilot.treatment[order], width)
        self._uptake = fit.mean(ones)[0]
        self._dose, self._noise = (
            (values - (np.bincount(z, values) / counts)[z])[np.argsort(z, kind="stable")]
            for values in (pilot.treatment, pilot.outcome - result.effect * pilot.treatment)
        )
        self._counts, self._starts = counts, counts.cumsum() - counts
        variance = np.add.reduceat(self._noise**2, self._starts) / counts
        self._variance = variance.clip(1e-6 * variance.mean() + 1e-100)

    def respond(
        self, users: Mapping[str, Array], instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        rows = self._starts[instrument] + rng.integers(self._counts[instrument])
        if self.treatment == "binary":
            return super().respond(users, instrument, rng)[0], self._noise[rows]
        return self._uptake[instrument] + self._dose[rows], self._noise[rows]


def plan(
    world: Guessed, precision: float, runs: int, seed: int, advance: Callable[[float], None]
) -> Plan:
    """The users for a 95% interval of ± `precision`. The design is the warm start, for speed."""
    precision, moments = check_positive(precision, "precision"), world.moments({})
    if len(world.instruments) < 2 or np.ptp(moments[0]) < 1e-9:
        raise InputError("no two nudges differ in uptake, so no number of users is enough: add one")
    wanted = (normal_quantile(0.95) / precision) ** 2
    even = np.full(moments[0].shape, 1 / len(world.instruments))
    uniform, ideal = (
        wanted / float(information(chances, *moments)[0])
        for chances in (even, best_policy(*moments))
    )

    def users(allocation: Allocation, expected: float, batch_size: int) -> int | None:
        budget = int(np.clip(expected, 300, _MOST_SIMULATED))
        experiment = world.experiment(budget=budget, batch_size=batch_size, search={"steps": 0})
        needs = []
        for run in simulate(world, experiment, allocation=allocation, runs=runs, seed=seed):
            path = run.estimate.history
            reached = [p.n for p in path if p.interval[1] - p.interval[0] <= 2 * precision]
            more = run.estimate.users_needed(precision)
            needs.append(reached[0] if reached else math.inf if more is None else budget + more)
        median = float(np.median(needs))
        return round(median) if math.isfinite(median) else None

    scale = min(ideal, _MOST_SIMULATED / 2)
    sizes = sorted({max(int(float(f"{scale * share:.1g}")), 50) for share in _BATCH_SHARES})
    needs = {}
    for size in sizes:
        needs[size] = users("adaptive", 2 * max(ideal, size), size)
        advance(len(needs) / (len(sizes) + 1))
    best = min((need for need in needs.values() if need), default=math.inf)
    size = max(size for size, need in needs.items() if (need or math.inf) <= _NEAR_ENOUGH * best)
    uniform_users = users("uniform", 1.2 * uniform, _MOST_SIMULATED)
    return Plan(precision, uniform_users, needs[size], size, math.ceil(ideal), needs)
