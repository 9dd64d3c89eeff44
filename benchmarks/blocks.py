"""What blocks cost: large experiments in blocks, beside the same users taken as one block."""

from __future__ import annotations

from contextlib import closing
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np

from dia_agent import Estimate
from dia_agent._inference.blocks import layout
from dia_agent._inference.infer import infer
from dia_agent._inference.intervals.outlook import Horizon

from .common import Runner, header, options, row
from .looks import followed, samples_of
from .products import CELLS, KINDS, Described, Product
from .verdict import scored

USERS, LOOKS = 150_000, 3
WORLDS = {"no covariates": (Product, 1), "four covariates": (Described, 24)}
"""Each with how many times fewer runs it gets."""
CASES = [*product((False, True), KINDS, CELLS)]


def in_blocks(name: str, seed: int) -> dict[str, Any]:
    has_effect, kind, cell = CASES[seed * 37 % len(CASES)]  # Even a few runs have every kind.
    world = WORLDS[name][0](kind, *cell, has_effect, planned=USERS)
    run, looks = followed(world, experiment := world.experiment(), seed, LOOKS)
    with patch.object(layout, "FIRST_BLOCK", USERS):
        whole = infer(samples_of(run, experiment), horizon=Horizon(USERS, is_reached=True))

    def figures(estimate: Estimate) -> list[float]:
        severities = {one.severity for one in estimate.findings}
        is_covered = estimate.interval[0] <= run.truth <= estimate.interval[1]
        return [is_covered, "distrust" in severities, "warning" in severities, estimate.std_error]

    both = {"blocks": figures(run.estimate), "whole": figures(whole)}
    return both | {"has_effect": has_effect, "conclusive": scored(run, looks)["conclusive"]}


def main() -> None:
    arguments = options(__doc__, runs=576, quick=12)
    columns = "covered", "distrusted", "with a warning"
    header("worlds", "runs", *columns, "standard error", "falsely conclusive")
    with closing(Runner(arguments)) as runner:
        for name in runner.chosen(WORLDS):
            found = runner(in_blocks, name, runs=max(arguments.runs // WORLDS[name][1], 2))
            blocks, whole = found["blocks"], found["whole"]
            shares = (f"{blocks[:, n].mean():.1%} ({whole[:, n].mean():.1%})" for n in range(3))
            ratio = np.median(blocks[:, 3] / whole[:, 3])
            false = found["conclusive"][found["has_effect"] == 0].mean()
            row([name, len(blocks), *shares, f"{ratio:.3f}", f"{false:.1%}"])


if __name__ == "__main__":
    main()
