"""The work that the worker's process does. It only reads the log; its parent publishes."""

from __future__ import annotations

import asyncio

import numpy as np

from .._experiment import Experiment
from .._log.log import Log
from .._log.reader import Snapshot, snapshot
from .._stats.design import Proposal, redesign
from .._stats.estimate import Estimate


def reoptimize(url: str, experiment: Experiment) -> Proposal:
    data, salt = asyncio.run(_read(url, experiment))
    rng = np.random.default_rng([*salt, len(data.everyone)])
    return redesign(experiment, data.everyone, data.history, data.serving, rng)


def estimate(url: str, experiment: Experiment, level: float) -> Estimate:
    return estimate_from(asyncio.run(_read(url, experiment))[0], experiment, level)


def estimate_from(data: Snapshot, experiment: Experiment, level: float) -> Estimate:
    from .._stats.inference import infer  # Loads scipy, which assigning does not need.

    return infer(data.everyone, experiment.estimator, experiment.effect_modifiers, level)


async def _read(url: str, experiment: Experiment) -> tuple[Snapshot, bytes]:
    async with Log.existing(url, experiment, read_only=True) as log:
        return await snapshot(log), log.salt
