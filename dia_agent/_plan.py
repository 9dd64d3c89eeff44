"""How many users an experiment needs, found by simulating it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._display import Result, Rows, html_paragraphs, html_table, text_table
from ._errors import InputError, shown
from ._files.roles import Roles
from ._inference.intervals import normal_quantile
from ._models.information import best_policy, information
from ._plan_worlds import Guessed, Piloted
from ._simulate import Allocation, simulate
from ._study import read_study
from ._values import check_positive

# A longer run is extrapolated, so that a plan takes seconds.
_MOST_SIMULATED = 100_000
# Of the ideal number of users: the batch sizes that are tried.
_BATCH_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)
# Fewer re-optimizations are easier to run, so the largest batch this close to the best is chosen.
_NEAR_ENOUGH = 1.05


@dataclass(frozen=True)
class Plan(Result):
    """Users are medians over runs; None if even the longest simulation could not say."""

    precision: float
    uniform_users: int | None
    adaptive_users: int | None
    batch_size: int
    ideal_users: int
    """With the best design known from the start, in large samples."""
    users_by_batch_size: dict[int, int | None]
    notes: tuple[str, ...] = ()
    """What was assumed, and how much of a pilot was used."""

    def rows(self) -> Rows:
        """The users that each design needs, as flat dicts."""
        designs = {
            "uniform split": self.uniform_users,
            **{f"adaptive, batches of {n:,}": need for n, need in self.users_by_batch_size.items()},
            "ideal, if all were known": self.ideal_users,
        }
        return Rows({"design": design, "users": users} for design, users in designs.items())

    def __str__(self) -> str:
        return f"{self._title()}\n{text_table(self._cells())}\n{self._advice()}"

    def _repr_html_(self) -> str:
        title, advice = html_paragraphs([self._title()]), html_paragraphs([self._advice()])
        return f"<div>{title}{html_table(self._cells())}{advice}</div>"

    def _title(self) -> str:
        return f"For a 95% interval of ±{self.precision:g}:"

    def _cells(self) -> list[tuple[str, str]]:
        cells = [("design", "users")]
        for row in self.rows():
            users = "too many to simulate" if row["users"] is None else f"{row['users']:,}"
            cells.append((row["design"], users))
        return cells

    def _advice(self) -> str:
        if not self.adaptive_users:
            return "Stronger nudges or a coarser precision would bring this within reach."
        return (
            f"Take batch_size = {self.batch_size} and a budget of about {self.adaptive_users}. "
            "These are medians: half of all runs need more."
        )


def plan(
    *,
    precision: float,
    uptake: Mapping[str, float] | None = None,
    outcome_sd: float | None = None,
    pilot: Any = None,
    instrument: str = "instrument",
    treatment: str = "treatment",
    outcome: str = "outcome",
    runs: int = 9,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Plan:
    """The users that the adaptive and the uniform design need for a 95% interval of ± `precision`.

    Give either each nudge's guessed `uptake` and the `outcome_sd`, or a `pilot`: any data that
    `analyze` takes, with its three columns named. `progress` is called with the share that is done.
    """
    precision, progress = check_positive(precision, "precision"), progress or (lambda share: None)
    if (uptake is None) == (pilot is None):
        raise InputError("a plan starts from guesses or from data: give --uptake or --pilot")
    if uptake is None:
        world, notes = _from_pilot(
            pilot,
            Roles(
                instruments=[instrument],
                treatment=treatment,
                outcome=outcome,
                categorical=[instrument],
            ),
        )
    else:
        world, notes = _from_guesses(uptake, outcome_sd)
    uniform, ideal = _large_sample_users(world, precision)

    def users(allocation: Allocation, expected: float, batch_size: int) -> int | None:
        budget = int(np.clip(expected, 300, _MOST_SIMULATED))
        # The warm start alone, for speed.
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
        progress(len(needs) / (len(sizes) + 1))
    best = min((need for need in needs.values() if need), default=math.inf)
    size = max(size for size, need in needs.items() if (need or math.inf) <= _NEAR_ENOUGH * best)
    return Plan(
        precision=precision,
        uniform_users=users("uniform", 1.2 * uniform, _MOST_SIMULATED),
        adaptive_users=needs[size],
        batch_size=size,
        ideal_users=math.ceil(ideal),
        users_by_batch_size=needs,
        notes=tuple(notes),
    )


def _from_guesses(uptake: object, outcome_sd: float | None) -> tuple[Guessed, list[str]]:
    if not isinstance(uptake, Mapping):
        raise InputError(f"uptake is {shown(uptake)}: give a mapping from each nudge to its rate")
    if outcome_sd is None:
        note = "Without the outcome's standard deviation, the precision is in standard deviations."
        return Guessed(uptake, 1.0), [note]
    return Guessed(uptake, outcome_sd), []


def _from_pilot(data: Any, roles: Roles) -> tuple[Guessed, list[str]]:
    study = read_study(data, roles)
    used = f"Using {study.samples.is_complete().sum():,} of the pilot's {study.rows:,} rows."
    return Piloted(study.samples), [used, *study.warnings]


def _large_sample_users(world: Guessed, precision: float) -> tuple[float, float]:
    """For the uniform split, and for the best design."""
    uptake, variance = world.moments({})
    if len(world.instruments) < 2 or np.ptp(uptake) < 1e-9:
        raise InputError("no two nudges differ in uptake, so no number of users is enough: add one")
    wanted = (normal_quantile(0.95) / precision) ** 2
    even = np.full(uptake.shape, 1 / len(world.instruments))
    uniform = float(information(even, uptake, variance)[0])
    most = float(information(best_policy(uptake, variance), uptake, variance)[0])
    return wanted / uniform, wanted / most
