"""The work that the worker's process does. It writes only caches; its parent publishes."""

from __future__ import annotations

import asyncio
from typing import TypeVar

import numpy as np

from ..._decision.look import look
from ..._decision.questions import Question
from ..._definition.experiment import Experiment
from ..._design.proposal import Proposal
from ..._log.log import Log
from ..._log.read.snapshot import Snapshot, snapshot

T = TypeVar("T")


def reoptimize(url: str, experiment: Experiment) -> Proposal:
    from ..._design.redesign import redesign  # Loads scipy, which assigning does not need.

    data, salt = asyncio.run(_read(url, experiment))
    rng = np.random.default_rng([*salt, len(data.enrolled)])
    spent = float(data.state.spent)
    return redesign(data.experiment, data.enrolled, data.history, data.serving, rng, spent)


def answer(url: str, experiment: Experiment, question: Question[T]) -> T:
    return question.answer(asyncio.run(_look(url, experiment, question)))


async def _read(url: str, experiment: Experiment) -> tuple[Snapshot, bytes]:
    async with Log.read_only(url, experiment) as log:
        return await snapshot(log, traced=False), log.salt


async def _look(url: str, experiment: Experiment, question: Question[T]) -> Snapshot:
    async with Log.existing(url, experiment, read_only=False) as log:
        return await look(log, lambda in_force: [question])
