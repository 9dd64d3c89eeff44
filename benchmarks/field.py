"""Share of the limit on the uptakes of field studies, at default settings.

It is 1 / std_error^2, over the budget times the most that one user can yield, so it counts the
first batch and the cost of learning the weights too.
"""

from __future__ import annotations

import asyncio
import tempfile
from argparse import Namespace
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from dia_agent import Agent, Estimate, analyze, simulate, worlds
from dia_agent._design.schedule import next_redesign
from dia_agent._models.policy.information import best_policy, information
from dia_agent.worlds import World
from tests.helpers import feed

from .common import Runner, header, mean_and_error, options, plus_minus, ratio_and_error, row

Case = tuple[World, dict[str, Any]]
"""The world, and the experiment's fields."""
UNDECLARED = {"control": None}
AUTOMATIC = {"batch_size": None}


def mixed_signs() -> World:
    """Half of the nudges lower uptake."""
    return worlds.field([0.3, *np.linspace(0.27, 0.33, 22)], 200_000)


def described(informative: int, given: bool, seed: int) -> Case:
    """300 nudges whose lift of about 3 ± 1 points follows some of 8 features."""
    rng = np.random.default_rng([seed, 300])
    features, own = rng.standard_normal((300, 8)), rng.standard_normal(300)
    explained = features[:, :informative].sum(axis=1) / informative**0.5 if informative else own
    world = worlds.field([0.3, *(0.33 + 0.01 * explained + 0.002 * own)], 60_000)
    return world, {
        "features": dict(zip(world.instruments[1:], features, strict=True)) if given else {}
    }


def random_study(seed: int) -> Case:
    """Another study each run: its size, base rate, mean lift and spread are all drawn."""
    rng = np.random.default_rng([seed, 1])
    count, base, lift = rng.integers(3, 40), rng.uniform(0.03, 0.5), rng.uniform(0.01, 0.06)
    lifts = rng.normal(lift, lift * rng.uniform(0.1, 1), count)
    users = int(rng.uniform(200, 800) * base * (1 - base) / lift**2)
    return worlds.field([base, *(base + lifts).clip(0.001)], min(users, 200_000)), {}


CASES: dict[str, Callable[[int], Case]] = {
    "flu": lambda _: (worlds.flu(), {}),
    "gym": lambda _: (worlds.gym(), {}),
    "effort": lambda _: (worlds.effort(), {}),
    "iv-20": lambda _: (worlds.iv(20), AUTOMATIC),
    "iv-20-no-outcomes": lambda _: (worlds.iv(20), AUTOMATIC),
    "flu-undeclared": lambda _: (worlds.flu(), UNDECLARED),
    "single-nudge": lambda _: (worlds.field([0.3, 0.32], 50_000), {}),
    "all-alike": lambda _: (worlds.field([0.3, *[0.32] * 20], 100_000), {}),
    "mixed-signs": lambda _: (mixed_signs(), {}),
    "mixed-signs-undeclared": lambda _: (mixed_signs(), UNDECLARED),
    "random-studies": random_study,
    "features": lambda seed: described(4, True, seed),
    "features-withheld": lambda seed: described(4, False, seed),
    "useless-features": lambda seed: described(0, True, seed),
    "useless-features-withheld": lambda seed: described(0, False, seed),
}
# The most runs of the slow cases that only serve a comparison.
FEWER_RUNS = {name: 40 if "features" in name else 100 for name in list(CASES)[8:]}
WITH_FIXED = ("flu", "gym", "effort", "single-nudge", "all-alike", "random-studies")
THROUGH_THE_SDK, SDK_RUNS = ("gym", "effort", "iv-20"), 6


def measured(world: World, budget: int, estimate: Estimate) -> dict[str, Any]:
    moments = world.moments({})
    assert moments is not None
    limit = budget * information(best_policy(*moments), *moments)[0]
    return {
        "share": estimate.std_error**-2 / limit,
        "covered": estimate.interval[0] <= world.effect({}) <= estimate.interval[1],
        "gain": estimate.diagnostics.gain_over_fixed,
        "warned": bool(estimate.warnings),
    }


def share(case: str, allocation: Any, seed: int) -> dict[str, Any]:
    world, fields = CASES[case](seed)
    experiment = world.experiment(**fields)
    delay = experiment.budget if case.endswith("no-outcomes") else 0
    (run,) = simulate(world, experiment, allocation=allocation, seed=seed, delay=delay)
    found = measured(world, experiment.budget, run.estimate)
    if allocation != "adaptive":  # Without the probabilities, each nudge gets a dummy.
        columns = {name: run.data[name] for name in ("instrument", "treatment", "outcome")}
        found["dummies"] = measured(world, experiment.budget, analyze(columns))["share"]
    return found


def share_through_the_sdk(case: str, seed: int) -> dict[str, Any]:
    world, fields = CASES[case](seed)
    experiment = world.experiment(**fields, seed=seed)

    async def run(url: str) -> Estimate:
        async with Agent(experiment, url, worker=False, synchronous="normal") as agent:
            start = 0
            while start < experiment.budget:
                stop = min(next_redesign(experiment, start), experiment.budget)
                await feed(agent, world, start, stop, seed)
                await agent.reoptimize()
                start = stop
            return await agent.estimate()

    with tempfile.TemporaryDirectory() as folder:
        return measured(world, experiment.budget, asyncio.run(run(f"sqlite:///{folder}/log.db")))


def main(arguments: Namespace, run: Runner) -> None:
    rivals = ("fixed", "uniform")
    header("case", "share", "worst tenth", "coverage", "warned", *rivals, "gain", "reported")
    for case in run.chosen(CASES):
        runs = min(arguments.runs, FEWER_RUNS.get(case, arguments.runs))
        ours, against_fixed = run(share, case, "adaptive", runs=runs), [""] * 4
        if case in WITH_FIXED:
            analyses = [run(share, case, rival, runs=runs) for rival in rivals]
            theirs = [max(both["share"], both["dummies"], key=np.mean) for both in analyses]
            ratio = plus_minus(ratio_and_error(ours["share"], max(theirs, key=np.mean)))
            means = [f"{one.mean():.2f}" for one in theirs]
            against_fixed = [*means, ratio, f"{np.nanmean(ours['gain']):.2f}"]
        cells = (
            plus_minus(mean_and_error(ours["share"]), 3),
            f"{np.quantile(ours['share'], 0.1):.2f}",
        )
        rates = [f"{ours[key].mean():.1%}" for key in ("covered", "warned")]
        row([case, *cells, *rates, *against_fixed])
    if run.chosen(["sdk"]):
        header("through the SDK", "share")
        for case in THROUGH_THE_SDK:
            found = run(share_through_the_sdk, case, runs=min(arguments.runs, SDK_RUNS))
            row([case, plus_minus(mean_and_error(found["share"]))])


if __name__ == "__main__":
    chosen = options(__doc__, runs=200, quick=4)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
