"""How many users and days an experiment needs, found by simulating it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from .._base.display import number, roughly, span
from .._base.errors import InputError, shown
from .._data.files.roles import Roles
from .._data.study import read_study
from .._definition.experiment import Experiment
from .._inference.intervals.inversion import normal_quantile
from .._models.data.samples import Array
from .._models.policy.information import best_policy, fixed_split, information
from .._results.findings import Finding, note
from .assumptions import Assumptions
from .goal import LEAST_USERS, MOST_USERS, Calendar, Goal
from .result import FIXED, OURS, UNIFORM, Need, Plan, Waves
from .runs import Path, Run, sums_of

Duration = float | str | timedelta
# A run depends a little on its budget, so a few find the size first, to within this factor.
_SCOUTS, _MOST_ROUNDS, _NEAR = 4, 4, 1.3
# Runs differ by a quarter in their information. This many times `runs` pin the power to 2 points.
_OWN_RUNS = 4
# Of the budget: the batch sizes that are tried.
_BATCH_SHARES = (1 / 32, 1 / 8, 1 / 4)
# Fewer re-optimizations are easier to run, so the largest batch this close to the best is chosen.
_NEAR_ENOUGH = 1.05
# The numbers of waves that are tried. Each is this many times the one before: what a small wave
# teaches is wasted on one that is no larger, and a far larger one stakes too much on it.
_WAVES, _WAVE_GROWTH = (1, 2, 3, 4), 3
# A further wave must save this share of the users for its trouble, and this for each day it adds.
_A_WAVE, _A_DAY = 0.03, 0.003


def plan(
    *,
    effect: float | None = None,
    power: float = 0.8,
    precision: float | None = None,
    uptake: Mapping[str, float] | None = None,
    outcome_sd: float | None = None,
    outcome_rate: float | None = None,
    pilot: Any = None,
    instrument: str = "instrument",
    treatment: str = "treatment",
    outcome: str = "outcome",
    control: str | None = None,
    costs: Mapping[str, float] | None = None,
    daily_users: float | None = None,
    outcome_delay: Duration = 0,
    treatment_delay: Duration = 0,
    runs: int = 9,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Plan:
    """The users, days and money that our design needs, beside the fixed and the uniform split.

    Give the smallest `effect` of interest, or the `precision`: half the width of the 95% interval.
    `power` is the share of runs that are to find that effect, or to reach that precision.

    Give either each nudge's guessed `uptake` and the `outcome_sd`, or a `pilot`: any data that
    `analyze` takes, with its `instrument`, `treatment` and `outcome` columns named.

    Args:
        outcome_rate: in place of `outcome_sd`, the share of yes in a yes-or-no outcome today.
        control: the instrument that is no nudge at all.
        costs: of each instrument, for each user who gets it.
        daily_users: the traffic.
        outcome_delay: from a user's assignment until their outcome is known, such as "14d".
        treatment_delay: the same for the treatment.
        runs: simulations of each design, whose draws the `seed` decides.
        progress: called with the share that is done.
    """
    goal = Goal.checked(effect, precision, power)
    if (uptake is None) == (pilot is None):
        raise InputError("a plan starts from guesses or from data: give --uptake or --pilot")
    for name, value, least in (("runs", runs, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} is {shown(value)}: give a whole number, {least} or more")
    if outcome_rate is not None and (outcome_sd is not None or pilot is not None):
        raise InputError("outcome_rate sets the outcome's spread: leave out outcome_sd and pilot")
    calendar = Calendar.checked(daily_users, outcome_delay, treatment_delay)
    if uptake is None:
        roles = Roles(
            instruments=[instrument], treatment=treatment, outcome=outcome, categorical=[instrument]
        )
        world, notes = _from_pilot(pilot, roles, goal)
        if outcome_sd is not None:
            text = "The outcome's spread is the pilot's, not outcome_sd."
            notes.append(note("outcome_sd_unused", text))
    else:
        world = Assumptions.guessed(uptake, 1.0 if outcome_sd is None else outcome_sd)
        text = "Without the outcome's standard deviation, sizes are in standard deviations."
        notes = [note("outcome_sd_assumed", text)] * (outcome_sd is None and outcome_rate is None)
    if len(world.instruments) < 2 or np.ptp(world.uptake) < 1e-9:
        raise InputError("no two nudges differ in uptake, so no number of users is enough: add one")
    if control is not None:
        world.check_instrument(control, "control")
    if outcome_rate is not None:
        world = world.with_rate(outcome_rate, goal.effect or 0.0, control)
    if calendar.outcome_days > calendar.treatment_days:
        text = (
            "This holds only if you set treatment_window. Otherwise the design waits for each "
            "outcome window to close, and may need far more users."
        )
        notes.append(note("treatment_window_needed", text))
    planner = _Planner(world.with_costs(costs or {}), goal, calendar, control, runs, seed)
    assumed = _assumed(world, goal, outcome_rate, is_guessed=pilot is None)
    return replace(planner.plan(notes, progress or (lambda share: None)), assumed=assumed)


def _assumed(world: Assumptions, goal: Goal, rate: float | None, *, is_guessed: bool) -> str:
    uptakes = span((world.uptake.min(), world.uptake.max()), 3)
    text = f"Assumed: uptakes from {uptakes}, "
    if rate is not None:
        text += f"and a yes-or-no outcome with a rate of {rate:g} without a nudge."
    else:
        spread = number(math.sqrt(world.outcome_variance.mean()), 3)
        text += f"and an outcome with a standard deviation of {spread}."
        text += " For a yes-or-no outcome, give outcome_rate instead." * is_guessed
    if goal.effect is not None:
        text += " Our budget allows for looking at the verdict at any time; the splits' do not."
    elif is_guessed:
        text += " If the treatment explains much of the outcome, fewer users will do."
    return text


def _wave_sizes(users: int, count: int) -> list[int]:
    parts = [_WAVE_GROWTH**index for index in range(count)]
    return [math.ceil(users * part / sum(parts)) for part in parts]


def _from_pilot(data: Any, roles: Roles, goal: Goal) -> tuple[Assumptions, list[Finding]]:
    study = read_study(data, roles)
    used = f"Using {study.samples.is_complete().sum():,} of the pilot's {study.rows:,} rows."
    findings = [note("pilot_used", used), *study.findings]
    return Assumptions.piloted(study.samples, goal.effect or 0.0), findings


@dataclass(frozen=True)
class _Planner:
    world: Assumptions
    goal: Goal
    calendar: Calendar
    control: str | None
    runs: int
    seed: int

    def plan(self, notes: list[Finding], progress: Callable[[float], None]) -> Plan:
        uptake, variance = self.world.uptake[None], self.world.variance[None]
        ideal = self._large_sample_users(best_policy(uptake, variance))
        budget = self._scouted(1.5 * ideal, adapts=True)
        progress(0.15)
        ours = []
        for path in self._paths(budget, _OWN_RUNS * self.runs, adapts=True):
            ours.append(path)
            progress(0.15 + 0.55 * len(ours) / (_OWN_RUNS * self.runs))
        even = self._large_sample_users(np.full(uptake.shape, 1 / uptake.size))
        uniform = [*self._paths(self._scouted(even, adapts=False), self.runs, adapts=False)]
        progress(0.8)
        by_size = self._by_batch_size(budget)
        best = min((need for need in by_size.values() if need), default=math.inf)
        size = max(n for n, need in by_size.items() if (need or math.inf) <= _NEAR_ENOUGH * best)
        designs = {OURS: ours, FIXED: self._fixed(), UNIFORM: uniform}
        needs = tuple(self._need(name, paths) for name, paths in designs.items() if paths)
        excess = (needs[0].users or math.inf) / self.calendar.sensible_users
        reach = abs(self.goal.effect or self.goal.precision) * math.sqrt(excess)
        options = self._in_waves(budget)
        progress(1)
        return Plan(
            precision=self.goal.precision,
            uniform_users=self.goal.users(uniform, typical=True, looks=False),
            adaptive_users=by_size[size],
            batch_size=size,
            ideal_users=math.ceil(ideal),
            users_by_batch_size=by_size,
            notes=tuple(one.message for one in notes),
            findings=tuple(notes),
            effect=self.goal.effect,
            power=self.goal.power,
            needs=needs,
            is_sensible=excess <= 1,
            within_reach=reach if 1 < excess < math.inf else None,
            waves=min(options, key=self._burden, default=None),
            wave_options=options,
        )

    def _in_waves(self, budget: float) -> tuple[Waves, ...]:
        """Each wave waits for the treatments of the one before, and for a nightly load."""
        gap = max(math.ceil(self.calendar.treatment_days), 1)
        wait = max(self.calendar.outcome_days, self.calendar.treatment_days)
        options: list[Waves] = []
        for count in _WAVES:
            guess = options[-1].users if options else budget
            paths = self._paths(guess, self.runs, adapts=True, waves=count)
            if (users := self.goal.users([*paths])) is None:
                break
            sizes = tuple(map(roughly, _wave_sizes(users, count)))
            gain = options[0].users / sum(sizes) if options else 1.0
            options.append(Waves(sizes, sum(sizes), gap, math.ceil(gap * (count - 1) + wait), gain))
        return tuple(options)

    @staticmethod
    def _burden(waves: Waves) -> float:
        return waves.users * (1 + _A_WAVE + _A_DAY * waves.days_apart) ** len(waves.sizes)

    def _large_sample_users(self, propensities: Array) -> float:
        each = information(propensities, self.world.uptake[None], self.world.variance[None])[0]
        return float((normal_quantile(0.95) / self.goal.precision) ** 2 / each)

    def _paths(
        self,
        budget: float,
        runs: int,
        *,
        adapts: bool,
        batch_size: int | None = None,
        waves: int = 0,
    ) -> Iterator[Path]:
        names = [f"nudge-{z}" for z in range(len(self.world.instruments))]
        control = None if self.control is None else self.world.instruments.index(self.control)
        experiment = Experiment(
            name="plan",
            instruments=names,
            budget=int(min(max(budget, LEAST_USERS), MOST_USERS)),
            batch_size=batch_size,
            control=None if control is None else names[control],
        )
        run = Run(self.world, experiment, self.calendar.lag, _wave_sizes(experiment.budget, waves))
        for index in range(runs):
            yield run.path(np.random.default_rng([self.seed, index]), adapts=adapts)

    def _scouted(self, budget: float, *, adapts: bool) -> float:
        """About the budget that is needed, from a first guess."""
        for _ in range(_MOST_ROUNDS):
            found = self.goal.users([*self._paths(budget, _SCOUTS, adapts=adapts)]) or MOST_USERS
            budget, guess = found, budget
            if 1 / _NEAR < budget / guess < _NEAR:
                break
        return budget

    def _by_batch_size(self, budget: float) -> dict[int, int | None]:
        sizes = {max(int(float(f"{budget * share:.1g}")), LEAST_USERS) for share in _BATCH_SHARES}
        return {
            size: self.goal.users(
                [*self._paths(budget, self.runs, adapts=True, batch_size=size)], typical=True
            )
            for size in sorted(sizes)
        }

    def _fixed(self) -> list[Path]:
        """Half of the users for the control: with the nudges pooled, or with a dummy for each."""
        if self.control is None:
            return []
        world, control = self.world, self.world.instruments.index(self.control)
        shares = fixed_split(len(world.uptake), control)
        pooled = Path.steady(world, shares, np.where(np.arange(len(shares)) == control, -1.0, 1.0))
        users = self.goal.users([pooled], looks=False) or MOST_USERS
        lift = world.uptake - shares @ world.uptake
        for _ in range(_MOST_ROUNDS):  # What fitting the dummies costs depends on the users.
            strength = users * (shares @ lift**2) / (shares @ world.uptake_variance + 1e-300)
            dummies = Path.steady(world, shares, lift, 1 + (len(shares) - 2) / strength)
            users = self.goal.users([dummies], looks=False) or MOST_USERS
        return [
            min(pooled, dummies, key=lambda one: self.goal.users([one], looks=False) or math.inf)
        ]

    def _need(self, design: str, paths: list[Path]) -> Need:
        if (users := self.goal.users(paths, looks=design == OURS)) is None:
            return Need(design, None, None, None)
        step = 10 ** max(len(str(users)) - 3, 0)
        users = -(-users // step) * step
        cost = float(sums_of(paths, np.array([users])).cost.mean())
        return Need(
            design, users, self.calendar.days(users), cost if self.world.costs.any() else None
        )
