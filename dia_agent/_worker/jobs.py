"""The work that the worker's process does. It only reads the log; its parent publishes."""

from __future__ import annotations

import asyncio
from dataclasses import replace
from functools import partial

import numpy as np

from .._design.proposal import Proposal
from .._experiment import Experiment
from .._inference.estimate import Estimate
from .._log.log import Log
from .._log.snapshot import Snapshot, snapshot


def reoptimize(url: str, experiment: Experiment) -> Proposal:
    from .._design.redesign import redesign  # Loads scipy, which assigning does not need.

    data, salt = asyncio.run(_read(url, experiment))
    rng = np.random.default_rng([*salt, len(data.enrolled)])
    spent = float(data.state.spent)
    return redesign(experiment, data.enrolled, data.history, data.serving, rng, spent)


def estimate(url: str, experiment: Experiment, level: float) -> Estimate:
    return estimate_from(asyncio.run(_read(url, experiment))[0], experiment, level)


def estimate_from(data: Snapshot, experiment: Experiment, level: float) -> Estimate:
    from .._inference.infer import infer  # Loads scipy, which assigning does not need.

    serving = partial(data.history.under, data.serving)
    result = infer(data.enrolled, experiment.estimator, experiment.effect_modifiers, level, serving)
    return replace(
        result,
        health=data.health,
        warnings=(*data.health.warnings, *result.warnings),
        notes=(*data.health.notes, *result.notes),
    )


async def _read(url: str, experiment: Experiment) -> tuple[Snapshot, bytes]:
    async with Log.read_only(url, experiment) as log:
        return await snapshot(log), log.salt
