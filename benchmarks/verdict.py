"""How far the verdict can be trusted: whole experiments with repeated looks, sound and faulty."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from dia_agent import plan, simulate
from dia_agent._inference.infer import infer
from dia_agent._inference.intervals.inversion import is_clear
from dia_agent.results import Run
from dia_agent.worlds import World

from . import feeds
from .common import Runner, header, options, row
from .living import guarded
from .looks import Look, followed, look_at, samples_of
from .products import CELLS, KINDS, LAYOUTS, NUDGES, Described, HiddenGroups, Planned, Product

LOOKS, FAULT_LOOKS, STOPPING_LOOKS = 10, 5, 20
FEED_RUNS, COVARIATE_RUNS = 52, 24
FAULTS = ("direct", "sooner", "channels")
COUPONS = (0.2, 0.23, 0.24, 0.25)
SINGLE_WORLDS: dict[str, tuple[World, int]] = {
    "direct-2-points": (Planned(COUPONS, 0.12, 0.1, direct=0.02), 60_000),
    "hidden-groups": (HiddenGroups(), 30_000),
}
PLANNED = {
    "rate-0.3%": Planned((0.05, 0.1, 0.15, 0.2), 0.003, 0.02),
    "rate-20%": Planned((0.2, 0.22, 0.23, 0.24, 0.25, 0.26), 0.2, 0.35),
}
Results = dict[str, np.ndarray]


def scored(run: Run, looks: list[Look]) -> dict[str, Any]:
    """A team stops at the first look that is conclusive, or else at the budget."""
    kinds, last = [look.verdict.kind for look in looks], looks[-1].estimate
    stop = kinds.index("conclusive") if "conclusive" in kinds else len(looks) - 1
    futile = next((at for at, look in enumerate(looks) if look.verdict.futile), len(looks))
    stopped = looks[stop].estimate
    truth_then = (
        run.truth * run.data["past"][: stopped.n].mean() if "past" in run.data else run.truth
    )
    low, high = stopped.sequential_interval
    later = [look.verdict for look in looks[stop:] if look.verdict.kind != "conclusive"]
    return {
        "distrusted": kinds[-1] == "do_not_trust",
        "ever_distrusted": "do_not_trust" in kinds,
        "conclusive": "conclusive" in kinds,
        "wrong": "conclusive" in kinds and not low <= truth_then <= high,
        "covered": last.interval[0] <= run.truth <= last.interval[1],
        "one_look": is_clear(last.interval),
        "used": (stop + 1) / len(looks),
        "used_with_futility": (min(stop, futile) + 1) / len(looks),
        "conclusive_with_futility": "conclusive" in kinds and stop < futile,
        "taken_back": "conclusive" in kinds and bool(later),
        "unexplained": "conclusive" in kinds
        and any("taken back" not in one.reason for one in later),
        "told": "compares" in last.headline,
        "effect": last.effect,
        "effect_at_stop": stopped.effect,
        "std_error": last.std_error,
    }


def sound(kind: str, has_effect: bool, seed: int) -> dict[str, Any]:
    world = Product(kind, *CELLS[seed % len(CELLS)], has_effect)
    own_seed = (
        100 * seed + 2 * [*KINDS].index(kind) + has_effect
    )  # So that no two share their luck.
    return scored(*followed(world, world.experiment(), own_seed, LOOKS))


def described(kind: str, has_effect: bool, seed: int) -> dict[str, Any]:
    world = Described(kind, *CELLS[seed % len(CELLS)], has_effect)
    own_seed = 100 * seed + 2 * [*KINDS].index(kind) + has_effect
    return scored(*followed(world, world.experiment(), own_seed, FAULT_LOOKS))


def _any_product(fault: str, seed: int) -> Product:
    cases = [*product(KINDS, CELLS)]
    kind, cell = cases[seed % len(cases)]
    return Product(kind, *cell, fault=fault)


def faulty(fault: str, seed: int) -> dict[str, Any]:
    if fault in SINGLE_WORLDS:
        world, budget = SINGLE_WORLDS[fault]
        return scored(*followed(world, world.experiment(budget=budget), seed, LOOKS))
    world = _any_product(fault, seed)
    return scored(*followed(world, world.experiment(), seed, FAULT_LOOKS))


def with_staff(seed: int) -> dict[str, Any]:
    """One user in 200 can only get the control, and has a huge outcome."""
    world = _any_product("", seed)
    experiment = world.experiment(batch_size=world.experiment().budget)
    samples = samples_of(simulate(world, experiment, seed=seed)[0], experiment)
    is_staff, table = np.arange(len(samples)) % 200 == 7, samples.probabilities(slice(None))
    table[is_staff] = np.eye(table.shape[1])[0]
    staffed = replace(
        samples,
        instrument=samples.instrument * ~is_staff,
        outcome=np.where(is_staff, 1e5, samples.outcome),
        probabilities=table.__getitem__,
    )
    found, without = infer(staffed), infer(samples.take(np.flatnonzero(~is_staff)))
    return {
        "changed": not np.allclose(found.interval, without.interval, rtol=1e-6, atol=0),
        "distrusted": look_at(found, experiment).verdict.kind == "do_not_trust",
    }


def guardrail(case: str, seed: int) -> dict[str, Any]:
    """A nudge with a tenth of the users. 5% of the control's users get a refund."""
    rng, count = np.random.default_rng(seed), 6_000
    propensities, nudged = np.tile([0.9, 0.1], (count, 1)), 1 * (rng.random(count) < 0.1)
    luck, amounts = rng.random(count), rng.uniform(10, 30, count) if "whale" in case else 1.0
    rise = 0.1 * ("tripled" in case)
    if case == "as-detectable":
        rise = guarded(propensities, nudged, 1.0 * (rng.random(count) < 0.05))[0].detectable
    refunds = amounts * (luck < 0.05 + rise * nudged)
    if "whale" in case:
        refunds[rng.integers(count)] = 50_000
    return {"alarm": guarded(propensities, nudged, refunds)[0].harms}


@cache
def budget_for(case: str) -> int:
    world = PLANNED[case]
    uptake = dict(zip(world.instruments, world.uptake, strict=True))
    needed = plan(effect=world.lift, uptake=uptake, outcome_rate=world.rate, control="none")
    assert needed.budget is not None
    return needed.budget


def stopped(case: str, has_effect: bool, seed: int) -> dict[str, Any]:
    world = PLANNED[case]
    world = world if has_effect else Planned(tuple(world.uptake), world.rate, 0)
    return scored(*followed(world, world.experiment(budget=budget_for(case)), seed, STOPPING_LOOKS))


def _shares(results: Results, *names: str) -> list[str]:
    return [f"{results[name].mean():.1%}" for name in names]


def _joined(parts: list[Results], keep: Any = lambda cell: True) -> Results:
    """The runs in the cells that are kept."""
    chosen = [[keep(CELLS[seed % len(CELLS)]) for seed in range(len(one["used"]))] for one in parts]
    pairs = [*zip(parts, chosen, strict=True)]
    return {name: np.concatenate([one[name][rows] for one, rows in pairs]) for name in parts[0]}


def sound_table(run: Runner, sound: Callable[..., dict[str, Any]], runs: int) -> None:
    header(
        "sound worlds",
        "runs",
        "distrusted at the end",
        "at any look",
        "falsely conclusive",
        "covered",
    )

    def line(name: object, null: Results, real: Results) -> None:
        both = {key: np.append(null[key], real[key]) for key in null}
        rates = _shares(both, "distrusted", "ever_distrusted") + _shares(null, "conclusive")
        row([name, len(both["used"]), *rates, *_shares(both, "covered")])

    nulls, reals = [], []
    for kind in KINDS:
        nulls.append(run(sound, kind, False, runs=runs))
        reals.append(run(sound, kind, True, runs=runs // 2))
        line(kind, nulls[-1], reals[-1])
    for value in (*NUDGES, *LAYOUTS):
        parts = (_joined(one, lambda cell, value=value: value in cell) for one in (nulls, reals))
        line(value if value in LAYOUTS else f"{value} nudges", *parts)
    header("with an effect", "runs", "conclusive", "and its interval wrong", "covered at the end")
    for layout in LAYOUTS:
        real = _joined(reals, lambda cell, layout=layout: layout in cell)
        row([layout, len(real["used"]), *_shares(real, "conclusive", "wrong", "covered")])


def fault_table(run: Runner) -> None:
    header(
        "fault",
        "distrusted at the end",
        "conclusive and wrong",
        "told what it compares",
        "spread / error",
    )
    for fault in (*SINGLE_WORLDS, *FAULTS):
        found = run(faulty, fault)
        spread = found["effect"].std() / np.median(found["std_error"])
        cells = _shares(found, "distrusted", "wrong", "told")
        row([fault, *cells, f"{spread:.2f}" if fault in SINGLE_WORLDS else ""])
    header("users of no weight", "interval changed", "distrusted")
    row(["staff", *_shares(run(with_staff), "changed", "distrusted")])


def stopping_table(run: Runner) -> None:
    header(
        "world",
        "effect",
        "budget",
        "conclusive",
        "by one look",
        "budget used",
        "with futility: conclusive",
        "used",
        "taken back",
        "without a word",
    )
    for case, has_effect in product(PLANNED, (True, False)):
        found = run(stopped, case, has_effect)
        row(
            [
                case,
                "as planned" if has_effect else "none",
                f"{budget_for(case):,}",
                *_shares(found, "conclusive", "one_look"),
                f"{found['used'].mean():.3f}",
                *_shares(found, "conclusive_with_futility"),
                f"{found['used_with_futility'].mean():.3f}",
                *_shares(found, "taken_back", "unexplained"),
            ]
        )


def main(arguments: Namespace, run: Runner) -> None:
    if run.chosen(["stopping"]):
        stopping_table(run)
    if run.chosen(["faults"]):
        fault_table(run)
    if run.chosen(["guardrails"]):
        header("guardrail", "alarm")
        for case in ("whale", "tripled", "tripled-with-whale", "as-detectable"):
            row([case, *_shares(run(guardrail, case), "alarm")])
    if run.chosen(["feeds"]):
        feeds.tables(run, min(arguments.runs, FEED_RUNS))
    if run.chosen(["sound"]):
        sound_table(run, sound, arguments.runs)
    if run.chosen(["covariates"]):
        sound_table(run, described, min(arguments.runs, COVARIATE_RUNS))


if __name__ == "__main__":
    chosen = options(__doc__, runs=408, quick=12)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
