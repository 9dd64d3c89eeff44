"""What a decision rests on: the baseline, the relative change and the plan."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from dia_agent import analyze, plan, simulate, worlds
from dia_agent._models.data.samples import Array

from .common import Runner, header, mean_and_error, options, row

FIVE = (0.1, 0.15, 0.2, 0.25, 0.4)
FLU = tuple(worlds.flu().moments({})[0][0])  # type: ignore[index]
EFFORT = tuple(worlds.effort().moments({})[0][0])  # type: ignore[index]


@dataclass
class Retention(worlds.World):
    """Those who always take the treatment stay more often, and those who never do less often.

    Among those whom a nudge moves, the treatment raises retention from `base` by `lift`.
    """

    uptake: tuple[float, ...] = FIVE
    base: float = 0.38
    lift: float = 0.2

    def __post_init__(self) -> None:
        self.instruments = ["none", *(f"nudge-{z}" for z in range(1, len(self.uptake)))]

    def respond(
        self, users: Mapping[str, Array], instrument: Array, rng: Any
    ) -> tuple[Array, Array]:
        keenness = rng.random(len(instrument))
        treatment = 1.0 * (keenness < np.array(self.uptake)[instrument])
        kind = 1.0 * (keenness < min(self.uptake)) - (keenness > max(self.uptake))
        return treatment, self.outcome(users, kind, treatment, rng)

    def outcome(self, users: Mapping[str, Array], kind: Array, treatment: Array, rng: Any) -> Array:
        return 1.0 * (rng.random(len(kind)) < self.base + 0.2 * kind + self.lift * treatment)

    def effect(self, users: Mapping[str, Array]) -> Any:
        return self.lift

    def truth(self) -> tuple[float, float]:
        """The baseline and the relative change."""
        return self.base, self.lift / (self.base or np.nan)

    def experiment(self, **fields: Any) -> Any:
        own = {"control": "none", "batch_size": None, "search": {"steps": 0}}
        return super().experiment(**own | fields)


class Level(Retention):
    def outcome(self, users: Mapping[str, Array], kind: Array, treatment: Array, rng: Any) -> Array:
        return rng.normal(self.base + kind + self.lift * treatment)


class Spending(Retention):
    """Long tails, a covariate, and an effect in proportion. It may grow threefold over time."""

    covariates: Mapping[str, Any] = {"prior": "number"}
    grows = False

    def users(self, count: int, rng: Any) -> dict[str, Array]:
        return {"prior": rng.lognormal(-0.125, 0.5, count)}

    def outcome(self, users: Mapping[str, Array], kind: Array, treatment: Array, rng: Any) -> Array:
        trend = 1 + self.grows * users["arrival"] / 2500
        mean = users["prior"] * trend * 1.5**kind * (self.base + self.lift * treatment)
        return mean * rng.lognormal(-0.5, 1, len(kind))


class Growing(Spending):
    grows = True

    def truth(self) -> tuple[float, float]:
        return np.nan, self.lift / self.base  # The baseline is that of no one time.


class Varying(Retention):
    """The effect grows with x, and so does uptake. It is reported for all users."""

    covariates: Mapping[str, Any] = {"x": "number"}

    def users(self, count: int, rng: Any) -> dict[str, Array]:
        return {"x": rng.uniform(-1, 1, count)}

    def respond(
        self, users: Mapping[str, Array], instrument: Array, rng: Any
    ) -> tuple[Array, Array]:
        keenness, x = rng.random(len(instrument)), users["x"]
        treatment = 1.0 * (keenness < np.array(self.uptake)[instrument] + 0.15 * (x + 1))
        mean = self.base + x + 2 * (0.5 - keenness) + self.lift * (1 + x) * treatment
        return treatment, rng.normal(mean)


# The world, the experiment's fields, and the allocation.
BASELINES: dict[str, tuple[Retention, dict[str, Any], Any]] = {
    "retention": (Retention(), {}, "adaptive"),
    "retention-fixed": (Retention(), {}, "fixed"),
    "small-lifts": (Retention(FLU), {"budget": 60_000, "batch_size": 6_000}, "adaptive"),
    "high-level": (Level(base=1000, lift=1), {}, "adaptive"),
    "near-zero": (Level(base=0.35, lift=1), {}, "adaptive"),
    "spending": (Spending(base=20, lift=6), {}, "adaptive"),
    "growing": (Growing(base=20, lift=6), {}, "adaptive"),
    "modifiers": (Varying(base=2, lift=1), {"effect_modifiers": ["x"]}, "adaptive"),
    "modifiers-fixed": (Varying(base=2, lift=1), {"effect_modifiers": ["x"]}, "fixed"),
}
# The world, the power asked for, and the precision if that is the goal instead of the effect.
PLANS = {
    "five-nudges": (Retention(FIVE, lift=0.15), 0.8, None),
    "effort": (Retention(EFFORT, lift=0.15), 0.9, None),
    "flu": (Retention(FLU, base=0.25, lift=0.45), 0.8, None),
    "five-nudges-precision": (Retention(FIVE, lift=0.15), 0.8, 0.04),
    "no-effect-precision": (Retention(FIVE, lift=0), 0.8, 0.08),
    "effort-precision": (Retention(EFFORT, lift=0.15), 0.8, 0.1),
}


def covered(case: str, seed: int) -> dict[str, Any]:
    world, fields, allocation = BASELINES[case]
    experiment = world.experiment(**{"batch_size": 1_000} | fields)
    found = simulate(world, experiment, allocation=allocation, seed=seed)[0].estimate
    pairs = zip((found.baseline_interval, found.relative_interval), world.truth(), strict=True)
    baseline, change = (np.nan if np.isnan(x) else low <= x <= high for (low, high), x in pairs)
    return {"baseline": baseline, "change": change, "given": np.isfinite(found.relative_change)}


def planned(case: str) -> Any:
    world, power, precision = PLANS[case]
    (pilot,) = simulate(world, world.experiment(budget=20_000), allocation="fixed")
    uptake = dict(zip(world.instruments, world.uptake, strict=True))
    rate = float(pilot.data["outcome"][pilot.data["instrument"] == "none"].mean())
    goal = {"precision": precision} if precision else {"effect": world.lift}
    return plan(**goal, power=power, uptake=uptake, outcome_rate=rate, control="none")


def found(case: str, allocation: Any, budget: int, seed: int) -> dict[str, Any]:
    world, _, precision = PLANS[case]
    (run,) = simulate(world, world.experiment(budget=budget), allocation=allocation, seed=seed)
    estimates = [run.estimate]
    if allocation == "fixed":  # The plan is for the better analysis: pooled, or with dummies.
        estimates.append(
            analyze({key: run.data[key] for key in ("instrument", "treatment", "outcome")})
        )
    low, high = min(estimates, key=lambda one: one.std_error).interval
    # A team with a fixed split looks once. Ours stops at the first look that is clear.
    looks = [point.sequential_interval[0] for point in run.estimate.history]
    is_clear = low > 0 if allocation == "fixed" else max(looks) > 0
    return {"found": high - low <= 2 * precision if precision else is_clear}


def main(arguments: Namespace, run: Runner) -> None:
    if cases := run.chosen(BASELINES):
        header("case", "baseline covered", "change given", "change covered")
    for case in cases:
        result = run(covered, case)
        given, baseline = result["given"] == 1, result["baseline"].mean()
        shares = baseline, given.mean(), result["change"][given].mean() if given.any() else np.nan
        row([case, *("" if np.isnan(share) else f"{share:.1%}" for share in shares)])
    if cases := run.chosen(PLANS):
        header("world", "power asked", "planning, s", "budget", "power", "fixed split", "its power")
    for case in cases:
        start = time.perf_counter()
        ours, fixed, _ = planned(case).needs
        cells = [case, f"{PLANS[case][1]:.0%}", f"{time.perf_counter() - start:.1f}"]
        for need, allocation in ((ours, "adaptive"), (fixed, "fixed")):
            result = run(found, case, allocation, need.users, runs=max(arguments.runs // 2, 2))
            share, error = mean_and_error(result["found"])
            cells += [f"{need.users:,}", f"{share:.1%} ± {100 * error:.1f}"]
        row(cells)


if __name__ == "__main__":
    chosen = options(__doc__, runs=1000, quick=20)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
