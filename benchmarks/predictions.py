"""Where the search wins, whether any design does harm, and how good the predictions are."""

from __future__ import annotations

from argparse import Namespace
from contextlib import closing
from typing import Any

import numpy as np
from scipy.optimize import minimize

from dia_agent import Estimate, simulate
from dia_agent.worlds import World

from .common import Runner, header, mean_and_error, options, plus_minus, ratio_and_error, row
from .curves import CASES, cubic_error, experiment_fields, judged, truth

# Each design's allocation and settings. Without steps, the closed form is all that is tried.
DESIGNS: dict[str, tuple[Any, dict[str, Any]]] = {
    "default": ("adaptive", {}),
    "uniform": ("uniform", {}),
    "closed-form": ("adaptive", {"target": "effect", "population": [], "search": {"steps": 0}}),
}
HARM = [
    *(
        f"{case}:{one}:prediction"
        for case in ("cubic", "cubic-top", "noisy")
        for one in ("polynomial", "neural", "2sls")
    ),
    "wave:neural:prediction",
    "line:2sls:prediction",
    *(
        f"cubic:{one}:{target}"
        for target in ("variance", "effect")
        for one in ("polynomial", "neural", "2sls")
    ),
    *(f"unlike:{one}:prediction" for one in ("2sls", "logistic", "neural", "multiplicative")),
    "unlike:logistic:variance",
    "unlike:logistic:effect",
    "unlike:neural:effect",
]
# With the default design if it is among the above. Otherwise by the closed form, which is quick.
QUALITY = [
    *(f"{case}:{one}" for case in ("cubic", "noisy") for one in ("2sls", "neural", "polynomial")),
    "wave:neural",
    *(f"{case}:{one}" for case in ("tripadvisor", "converts") for one in ("2sls", "neural")),
    *(f"unlike-drift:{one}" for one in ("2sls", "logistic", "neural")),
    "flu:logistic",
]


def _effect_error(world: World, estimate: Estimate, doses: np.ndarray, estimator: str) -> float:
    """Of the mean `effect_at` for an estimator with a fit of its own."""
    if estimator == "2sls":  # On a curve its effect depends on the design, so only noise counts.
        return estimate.std_error
    if world.treatment == "binary":
        users = [{"x": x} for x in np.linspace(-1, 1, 11)]
        return float(np.mean([estimate.effect_at(user) - world.effect(user) for user in users]))
    low, high = doses.mean() + doses.std() * np.array([-0.5, 0.5])
    return estimate.effect_at({}) - (truth(world, {}, high) - truth(world, {}, low)) / (high - low)


def predicted(name: str, design: str, seed: int) -> dict[str, Any]:
    case, estimator, target = name.split(":")
    world, (allocation, settings) = CASES[case][0](), DESIGNS[design]
    experiment = world.experiment(**experiment_fields(case, estimator, target) | settings)
    (run,) = simulate(world, experiment, allocation=allocation, seed=seed)
    result = judged(world, run.estimate, CASES[case][1])
    if target == "effect":
        result["errors"] = [_effect_error(world, run.estimate, run.data["treatment"], estimator)]
    served = [proposal.reason for proposal in run._proposals if proposal.serve]
    return result | {
        "served": len(served),
        "searched": sum("the search" in reason for reason in served),
        "shares": [run.data[f"p_{one}"].mean() for one in world.instruments],
        "variance": run.estimate.std_error**2,
    }


def _squared(result: dict[str, np.ndarray], target: str) -> np.ndarray:
    errors = result["errors"]
    return np.square(errors - (target == "variance") * errors.mean(axis=0)).mean(axis=1)


def cubic(run: Runner, runs: int) -> None:
    least = minimize(lambda w: cubic_error(0.2 / 16 + 0.8 * w**2 / (w @ w)), np.ones(16)).fun
    header("design", "large-sample error / least", "worst run", "realized error / uniform's")
    results = {name: run(predicted, HARM[0], name, runs=runs) for name in DESIGNS}
    for name, result in results.items():
        errors = np.array([cubic_error(shares) / least for shares in result["shares"]])
        ratio = ratio_and_error(
            *(_squared(one, "prediction") for one in (result, results["uniform"]))
        )
        row([name, plus_minus(mean_and_error(errors)), f"{errors.max():.2f}", plus_minus(ratio)])


def harm(run: Runner) -> None:
    header("world", "estimator", "target", "default", "closed form", "`effect`", "from the search")
    for name in HARM:
        ours, even, closed = (run(predicted, name, design) for design in DESIGNS)
        target = name.split(":")[2]
        ratios = [
            ratio_and_error(_squared(one, target), _squared(even, target)) for one in (ours, closed)
        ]
        effect = f"{ours['variance'].mean() / even['variance'].mean():.2f}"
        searched = f"{ours['searched'].sum():.0f} of {ours['served'].sum():.0f}"
        row([*name.split(":"), *map(plus_minus, ratios), effect, searched])


def quality(run: Runner, runs: int) -> None:
    header("world", "estimator", "`predict`", "covered", "`effect_at`", "covered")
    for case in QUALITY:
        name = f"{case}:prediction"
        # The points of `unlike` lie close together and miss together, so it needs more runs.
        own_runs = 10 * runs if case.startswith("unlike") else runs
        result = run(predicted, name, "default" if name in HARM else "closed-form", runs=own_runs)
        cells = [
            f"{np.sqrt(np.square(result['errors']).mean()):.3f}",
            f"{result['covered'].mean():.0%}",
        ]
        if np.isfinite(error := np.sqrt(result["effect_error"].mean())):
            cells += [f"{error:.3f}", f"{result['effect_covered'].mean():.0%}"]
        row([*case.split(":"), *[*cells, "", ""][:4]])


def main(arguments: Namespace, run: Runner) -> None:
    if run.chosen(["cubic"]):
        cubic(run, 3 * arguments.runs)
    if run.chosen(["harm"]):
        harm(run)
    if run.chosen(["quality"]):
        quality(run, arguments.runs)


if __name__ == "__main__":
    chosen = options(__doc__, runs=20, quick=2)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
