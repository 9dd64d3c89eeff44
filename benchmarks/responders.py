"""Users who differ: our design and estimate, beside a fixed split analyzed with boosted trees."""

from __future__ import annotations

import time
from argparse import Namespace
from contextlib import closing
from functools import cache
from typing import Any

import numpy as np

from dia_agent import Experiment, simulate
from dia_agent._inference.infer import infer
from dia_agent._models.policy.information import best_policy, information
from dia_agent._planning.simulate import _Log

from . import rival
from .common import Runner, header, mean_and_error, options, plus_minus, ratio_and_error, row
from .people import WORLDS, Array, People

USERS = {"app": 100_000} | dict.fromkeys(["smooth", "channels", "pockets", "crossed"], 50_000)
# Few users, or covariates that say nothing. They are run with and without the covariates.
PLAIN = [("alike", 30_000), ("app", 5_000), ("channels", 3_000)]
# Coverage takes many runs, so these are in five waves.
COVERAGE_USERS, COVERAGE_RUNS, RIVAL_RUNS = 30_000, 6, 2 / 3


@cache
def most_information(name: str) -> float:
    world = WORLDS[name]
    moments = world.moments(world.users(200_000, np.random.default_rng(0)))
    return float(information(best_policy(*moments), *moments).mean())


def experiment_on(name: str, users: int, **fields: Any) -> Experiment:
    own = {"budget": users, "batch_size": None, "control": "none", "search": {"steps": 0}}
    return WORLDS[name].experiment(**own | fields)


def ours(name: str, users: int, variant: str, seed: int) -> dict[str, Any]:
    fields = {
        "default": {},
        "withheld": {"covariates": {}},
        "waves": {"batch_size": users // 5},
    }[variant]
    (run,) = simulate(WORLDS[name], experiment_on(name, users, **fields), seed=seed)
    estimate = run.estimate
    return {
        "share": estimate.std_error**-2 / (users * most_information(name)),
        "covered": estimate.interval[0] <= run.truth <= estimate.interval[1],
        "distrusted": any(one.severity == "distrust" for one in estimate.findings),
        "warned": bool(estimate.warnings),
        "told": bool(estimate.moved),
        "gain": estimate.diagnostics.gain_over_fixed,
    }


def fixed_split(world: People, users: int, seed: int) -> tuple[Array, Array, Array, Array]:
    rng = np.random.default_rng(seed)
    columns = world.users(users, rng)
    z = rng.integers(1, len(world.instruments), users) * (rng.random(users) < 0.5)
    return rival.matrix(columns), z, *world.respond(columns, z, rng)


def theirs(name: str, users: int, learner: str, seed: int) -> dict[str, Any]:
    data = fixed_split(WORLDS[name], users, seed)
    analyses, start = rival.analyses(*data, getattr(rival, learner)), time.process_time()
    (_, pooled), seconds = next(analyses), time.process_time() - start
    apart = next(analyses)[1] if learner == "boosted" else np.inf
    limit = users * most_information(name)
    return {"pooled": pooled**-2 / limit, "apart": apart**-2 / limit, "seconds": seconds}


def paid(variant: str, seed: int) -> dict[str, Any]:
    """Every nudge of `app` costs 1, and there is money for a tenth of the users."""
    world, users = WORLDS["app"], 60_000
    fields = {"costs": dict.fromkeys(world.instruments[1:], 1), "cost_budget": users / 10}
    fields |= {"covariates": {}} if variant == "withheld" else {}
    (run,) = simulate(world, experiment_on("app", users, **fields), seed=seed)
    lift = world.lifts(run.data)[:, 0]
    is_late_and_paid = (run.data["arrival"] >= users / 2) & (run.data["instrument"] != "none")
    return {
        "information": run.estimate.std_error**-2,
        "reached": (lift > lift.mean())[is_late_and_paid].mean(),
    }


def seconds(users: int, seed: int) -> dict[str, Any]:
    """Of a redesign and an estimate on `app`, after five waves."""
    world, rng = WORLDS["app"], np.random.default_rng(seed)
    columns = world.users(users + 1, rng)
    log = _Log(experiment_on("app", users + 1), columns, has_control=True)
    for wave in range(5):
        rows = slice(wave * users // 5, (wave + 1) * users // 5)
        log.assign(rows, None, rng)
        batch = {name: column[rows] for name, column in columns.items()}
        responses = world.respond(batch, log.enrolled.instrument[rows], rng)
        log.enrolled.treatment[rows], log.enrolled.outcome[rows] = responses
        start = time.process_time()
        log.redesign(rows.stop, 0, rng)
    redesigned = time.process_time()
    seen = log.seen(users, 0)
    infer(seen)
    return {"redesign": redesigned - start, "estimate": time.process_time() - redesigned}


def _rates(found: dict[str, Array], *names: str) -> list[str]:
    return [f"{found[name].mean():.0%}" for name in names]


def main(arguments: Namespace, run: Runner) -> None:
    fewer = max(round(RIVAL_RUNS * arguments.runs), 2)
    if names := run.chosen(USERS):
        header("world", "users", "ours", "rival", "gain", "reported", "covered", "told whom")
    for name in names:
        found = run(ours, name, USERS[name], "default")
        both = run(theirs, name, USERS[name], "boosted", runs=fewer)
        best = max(both["pooled"], both["apart"], key=np.mean)
        shares = [plus_minus(mean_and_error(one)) for one in (found["share"], best)]
        gains = [
            f"{one:.2f}" for one in (found["share"].mean() / best.mean(), found["gain"].mean())
        ]
        row([name, f"{USERS[name]:,}", *shares, *gains, *_rates(found, "covered", "told")])
    if run.chosen(["coverage"]):
        header("world", "runs", "covered", "distrusted", "warned", "told whom")
        for name in WORLDS:
            runs = arguments.runs * (COVERAGE_RUNS if name == "app" else 1)
            found = run(ours, name, COVERAGE_USERS, "waves", runs=runs)
            row([name, runs, *_rates(found, "covered", "distrusted", "warned", "told")])
    if run.chosen(["plain"]):
        header("world", "users", "share", "over that without the covariates")
        for name, users in PLAIN:
            given, withheld = (
                run(ours, name, users, variant)["share"] for variant in ("default", "withheld")
            )
            ratio = plus_minus(ratio_and_error(given, withheld))
            row([name, f"{users:,}", plus_minus(mean_and_error(given)), ratio])
    if run.chosen(["costs"]):
        header("covariates", "1 / variance", "later paid nudges that go to responders")
        for variant in ("default", "withheld"):
            found = run(paid, variant, runs=fewer)
            row(
                [
                    variant,
                    plus_minus(mean_and_error(found["information"]), 1),
                    *_rates(found, "reached"),
                ]
            )
    if run.chosen(["learners"]):
        header("the rival's learner", "share", "seconds")
        for learner in ("boosted", "network"):
            found = run(theirs, "app", USERS["app"], learner, runs=min(fewer, 4))
            row(
                [
                    learner,
                    plus_minus(mean_and_error(found["pooled"])),
                    f"{found['seconds'].mean():.1f}",
                ]
            )
    if run.chosen(["speed"]):
        unit = run(theirs, "app", USERS["app"], "boosted", runs=2)["seconds"].mean()
        header(
            "users", "redesign, s", "over the rival's fit", "estimate, s", "over the rival's fit"
        )
        for users in (100_000, 1_000_000):
            found = run(seconds, users, runs=2)
            times = (found[name].mean() for name in ("redesign", "estimate"))
            row([f"{users:,}", *(f"{one:.2f}" for own in times for one in (own, own / unit))])


if __name__ == "__main__":
    chosen = options(__doc__, runs=24, quick=2)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
