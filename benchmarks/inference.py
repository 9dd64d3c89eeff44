"""Coverage, peeking, error against 2SLS, and users saved against a uniform split.

The policies adapt by the warm start alone, as the search would make a thousand runs take hours.
Pass case names with "+search" (such as iv-20+search) to run the default design.
"""

from __future__ import annotations

from argparse import Namespace
from contextlib import closing
from typing import Any

import numpy as np

from dia_agent import simulate

from .common import Runner, header, options, plus_minus, ratio_and_error, row
from .worlds import CASES

UNIFORM_RUNS = 100
# These cases are only compared with a uniform split, so they too get that many runs.
COMPARED_ONLY = (
    "iv-40",
    "civ",
    "segments",
    "uptake-jumps",
    "equal-arms",
    "rare-uptake",
    "awkward-scales",
)


# Effects in proportion to the outcome. They get all runs, and the other cases half.
PROPORTIONAL = ("spending", "conversion", "zero-tier")


def trial(case: str, allocation: Any, seed: int) -> dict[str, Any]:
    build, fields, delay = CASES[case.removesuffix("+search")]
    world, search = build(), {} if case.endswith("+search") else {"steps": 0}
    experiment = world.experiment(**fields, search=search)
    (run,) = simulate(world, experiment, allocation=allocation, seed=seed, delay=delay)
    estimate = run.estimate

    def covers(interval: tuple[float, float]) -> bool:
        return interval[0] <= run.truth <= interval[1]

    return {
        "error": estimate.effect - run.truth,
        "relative_error": estimate.effect / run.truth - 1,
        "covered": covers(estimate.interval),
        "width": estimate.interval[1] - estimate.interval[0],
        # The history has a checkpoint after every 50 of these 5,000 users.
        "missed": not all(covers(point.sequential_interval) for point in estimate.history),
        "pooled_error": estimate.textbook.effect - run.truth,
        "pooled_covered": covers(estimate.textbook.interval),
        "gain": estimate.diagnostics.gain,
        "warned": bool(estimate.warnings),
    }


def main(arguments: Namespace, run: Runner) -> None:
    names = arguments.only or list(CASES)
    header(
        "case",
        "coverage",
        "bias",
        "pooled 2SLS",
        "sequence misses",
        "squared error / 2SLS's",
        "warned",
    )
    for name in (name for name in names if name not in COMPARED_ONLY):
        runs = arguments.runs if name.startswith(PROPORTIONAL) else arguments.runs // 2
        ours = run(trial, name, "adaptive", runs=runs)
        shares = [f"{ours[key].mean():.1%}" for key in ("covered", "pooled_covered", "missed")]
        errors = ratio_and_error(ours["error"] ** 2, ours["pooled_error"] ** 2)
        bias = np.mean(ours["relative_error"])
        row(
            [
                name,
                shares[0],
                f"{bias:+.1%}",
                *shares[1:],
                plus_minus(errors),
                f"{ours['warned'].mean():.1%}",
            ]
        )

    header("case", "users for the same width", "squared error", "median error", "reported gain")
    runs = min(arguments.runs, UNIFORM_RUNS)
    for name in (name for name in names if not name.endswith("-fixed")):
        even = run(trial, name.removesuffix("+search"), "uniform", runs=runs)
        ours = run(trial, name, "adaptive", runs=runs)
        widths = np.median(ours["width"]), np.median(even["width"])
        bounded = np.isfinite(widths).all()
        row(
            [
                name,
                f"{(widths[0] / widths[1]) ** 2:.2f}" if bounded else "unbounded",
                plus_minus(ratio_and_error(ours["error"] ** 2, even["error"] ** 2)),
                f"{np.median(abs(ours['error'])) / np.median(abs(even['error'])):.2f}",
                f"{np.nanmedian(ours['gain']):.1f}" if bounded else "",
            ]
        )


if __name__ == "__main__":
    chosen = options(__doc__, runs=1000, quick=20)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
