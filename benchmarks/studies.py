"""Coverage on studies that were run elsewhere, when stopping early, and how often checks warn."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from dia_agent import Estimate, analyze, simulate
from dia_agent._data.files.roles import Roles
from dia_agent._data.study import read_study
from dia_agent._inference.intervals.history import is_unusual
from dia_agent._inference.intervals.tails import Tails, samples_lacking
from dia_agent._inference.score.martingale import Martingale

from .common import Runner, header, options, row
from .worlds import FIVE, Purchases, Threshold

Study = tuple[dict[str, Any], dict[str, Any]]
"""The columns and the arguments of `analyze`. The true effect is 1."""
USERS, LOOK = 5000, 50


def _responses(lift: np.ndarray, rng: np.random.Generator, shared: Any = 0.0) -> dict[str, Any]:
    """A dose with unit noise, which a hidden cause shares with the outcome at 0.8."""
    hidden, own = rng.standard_normal((2, len(lift)))
    dose = lift + hidden
    return {"treatment": dose, "outcome": dose + shared + 0.8 * hidden + 0.6 * own}


def judges(rng: np.random.Generator, strength: float = 13, count: int = 100) -> Study:
    """Many instruments, whose first stage has about this F."""
    judge, lifts = rng.integers(count, size=USERS), rng.standard_normal(count)
    lifts *= np.sqrt((strength - 1) * count / USERS) / lifts.std()
    return {"instrument": judge, **_responses(lifts[judge], rng)}, {}


def voucher(rng: np.random.Generator) -> Study:
    value = rng.normal(2, 1, USERS).round(2)
    return {"instrument": value, **_responses(0.25 * value, rng)}, {}


def villages(rng: np.random.Generator, count: int = 100, paired: bool = False) -> Study:
    """Villages of unequal size are randomized, and share a part of the outcome."""
    village = rng.choice(count, USERS, p=rng.dirichlet(np.full(count, 5)))
    nudged = rng.permuted(np.tile([0, 1], (count // 2, 1)), axis=1).ravel()[village]
    shared = 0.4 * rng.standard_normal(count)[village]
    data = {"instrument": nudged, "village": village, "pair": village // 2}
    arguments = {"cluster": "village", "categorical": ["pair"] * paired}
    return data | _responses(0.5 * nudged, rng, shared), arguments


def strata(rng: np.random.Generator, size: int = 10) -> Study:
    """Each stratum has its own baseline, which its chance of the nudge follows."""
    stratum, level = np.arange(USERS) // size, rng.random(USERS // size)
    nudged = rng.random(USERS) < 0.2 + 0.6 * level[stratum]
    data = {"instrument": nudged, "stratum": stratum}
    return data | _responses(0.5 * nudged, rng, 3 * level[stratum]), {"categorical": ["stratum"]}


def judged_villages(rng: np.random.Generator) -> Study:
    """Many instruments and clusters at once: a village's users share a judge and a hidden cause."""
    village = np.arange(USERS) // 10
    judge = rng.integers(50, size=village.max() + 1)[village]
    shared = 0.5 * rng.standard_normal(village.max() + 1)[village]
    responses = _responses(0.4 * rng.standard_normal(50)[judge] + shared, rng, shared)
    return {"instrument": judge, "village": village, **responses}, {"cluster": "village"}


STUDIES: dict[str, Callable[[np.random.Generator], Study]] = {
    "100-instruments-F13": judges,
    "100-instruments-F3": lambda rng: judges(rng, 3),
    "4-instruments-F4": lambda rng: judges(rng, 3, 4),
    "numeric-instrument": voucher,
    "100-villages": villages,
    "16-villages": lambda rng: villages(rng, 16),
    "paired-villages": lambda rng: villages(rng, paired=True),
    "500-strata": strata,
    "pairs": lambda rng: strata(rng, 2),
    "judged-villages": judged_villages,
}


def _covers(interval: tuple[float, float], truth: float) -> bool:
    return interval[0] <= truth <= interval[1]


def study(name: str, seed: int) -> dict[str, Any]:
    data, arguments = STUDIES[name](np.random.default_rng(seed))
    result = analyze(data, **arguments)
    return {
        "covered": _covers(result.interval, 1),
        "textbook": _covers(result.textbook.interval, 1),
        "effect": result.effect,
        "warned": bool(result.warnings),
    }


def stopped_at(world: Threshold, target: float, budget: int, seed: int) -> tuple[Estimate, float]:
    """The estimate at the first look that has the target precision, and the truth."""
    (run,) = simulate(world, world.experiment(budget=budget, search={"steps": 0}), seed=seed)

    roles = Roles(
        instruments=["instrument"], treatment="treatment", outcome="outcome", probabilities="p_"
    )
    samples = read_study(run.data, roles).samples
    score = Martingale.fit(samples, varies=False).average(samples.covariates)
    looks = np.arange(LOOK, budget + 1, LOOK)
    # The score's terms do not change as users are added, so one fit finds the looks worth making.
    for count, totals in zip(looks.tolist(), score.totals(looks), strict=True):
        half_width = np.ptp(totals.interval(0.95)) / 2
        if half_width > target:
            continue
        unusual = is_unusual(samples.outcome[:count])
        factor = Tails.of(score.part(slice(count)).terms(totals.effect)[0] ** 2, unusual).factor()
        if half_width * np.sqrt(factor) <= target and not samples_lacking(
            int(unusual.sum()), count
        ):
            so_far = {name: column[:count] for name, column in run.data.items()}
            result = analyze(so_far, probabilities="p_")
            if result.users_needed(target) == 0:
                return result, run.truth
    return run.estimate, run.truth


def stopping(target: float, seed: int) -> dict[str, Any]:
    result, truth = stopped_at(Purchases(*FIVE), target, int(720_000 / target**2), seed)
    return {
        "covered": _covers(result.interval, truth),
        "effect": result.effect / truth,
        "n": result.n,
    }


def balance(late: bool, seed: int) -> dict[str, Any]:
    """A covariate that predicts the outcome, measured before the nudge or after the treatment."""
    data = dict(simulate(Threshold(*FIVE), allocation="uniform", seed=seed)[0].data)
    noise = np.random.default_rng([seed, 1]).standard_normal(USERS)
    before = data["outcome"] - data["treatment"] + 2 * noise
    data["x"] = before + 1.8 * data["treatment"] * late
    result = analyze(data, covariates=["x"], probabilities="p_")
    return {"balance": "out of balance" in " ".join(result.warnings), "any": bool(result.warnings)}


def direct_effect(floor: float, seed: int) -> dict[str, Any]:
    """The strongest nudge adds 0.15 standard deviations to the outcome by itself."""

    class Direct(Threshold):
        def respond(self, users: Any, instrument: np.ndarray, rng: np.random.Generator) -> Any:
            treatment, outcome = super().respond(users, instrument, rng)
            return treatment, outcome + 0.15 * (instrument == 4)

    world = Direct(0.1, 0.15, 0.2, 0.45, 0.5)
    (run,) = simulate(world, world.experiment(search={"steps": 0, "floor": floor}), seed=seed)
    return {
        "effect": run.estimate.effect,
        "caught": "nudges disagree" in " ".join(run.estimate.warnings),
        "told": "has no power" in " ".join(run.estimate.notes),
    }


def main(arguments: Namespace, run: Runner) -> None:
    header("study", "coverage", "textbook 2SLS", "median effect", "warned")
    for name in run.chosen(STUDIES):
        found = run(study, name)
        shares = [f"{found[key].mean():.1%}" for key in ("covered", "textbook", "warned")]
        row([name, *shares[:2], f"{np.median(found['effect']):.3f}", shares[2]])
    if run.chosen(["stopping"]):
        header("target precision", "coverage", "mean effect / truth", "median users")
        found = run(stopping, 6)
        cells = f"{found['covered'].mean():.1%}", f"{found['effect'].mean():.2f}"
        row([6, *cells, f"{np.median(found['n']):,.0f}"])
    if run.chosen(["balance"]):
        header("covariate measured", "warned of balance", "any warning")
        for late in (False, True):
            found = run(balance, late, runs=min(arguments.runs, 300))
            shares = [f"{found[key].mean():.1%}" for key in ("balance", "any")]
            row(["after the treatment" if late else "before the nudge", *shares])
    if run.chosen(["direct"]):
        header("floor", "mean effect", "warned of disagreement", "told that the check has no power")
        for floor in (0.01, 0.2):
            found = run(direct_effect, floor, runs=min(arguments.runs, 200))
            shares = [f"{found[key].mean():.1%}" for key in ("caught", "told")]
            row([floor, f"{found['effect'].mean():.2f}", *shares])


if __name__ == "__main__":
    chosen = options(__doc__, runs=1000, quick=20)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
