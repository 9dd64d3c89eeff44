"""Memory with 1,000 instruments, and time with 1,000 stored policies."""

from __future__ import annotations

import asyncio
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from dia_agent import Agent, Experiment
from dia_agent._decision.effect import EffectOn
from dia_agent._log.control import policies
from dia_agent._runtime.worker import jobs
from tests.helpers import feed

from .common import header, row
from .scale import peak_megabytes
from .worlds import Threshold


class Personal(Threshold):
    """Five covariates, of which one decides whom the last nudge moves."""

    covariates: Mapping[str, Any] = {"os": ["a", "b", "c"], **dict.fromkeys("wxyz", "number")}

    def __init__(self, instruments: int) -> None:
        super().__init__(*np.linspace(0.2, 0.4, instruments))

    def users(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"os": rng.choice(["a", "b", "c"], count), **{x: rng.random(count) for x in "wxyz"}}

    def uptake(self, users: Mapping[str, np.ndarray], instrument: np.ndarray) -> np.ndarray:
        is_last = instrument == len(self.instruments) - 1
        return self._uptake[instrument] + 0.4 * is_last * users["x"]


def _timed(job: Callable[[], object]) -> list[str]:
    start = time.perf_counter()
    job()
    return [f"{time.perf_counter() - start:.1f}", f"{peak_megabytes('self'):,.0f}"]


def measure(name: str, experiment: Experiment, url: str) -> None:
    cells = []
    for job in (
        partial(jobs.reoptimize, url, experiment),
        partial(jobs.answer, url, experiment, EffectOn()),
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            cells += fresh.submit(_timed, job).result()
    row([name, *cells])


async def fill(experiment: Experiment, world: Personal, url: str, users: int, stored: int) -> None:
    """One real redesign, whose result is then stored again as each later policy."""
    async with Agent(experiment, url, worker=False, synchronous="normal") as agent:
        step = users // stored
        await feed(agent, world, 0, step)
        proposal = await asyncio.to_thread(
            jobs.reoptimize, url, experiment.model_copy(update={"batch_size": 1})
        )
        for start in range(step, users, step):
            await agent._open().log.write(
                lambda tx, now: policies.publish(experiment, tx, now, proposal, now)
            )
            await feed(agent, world, start, start + step)


def main() -> None:
    header("log", "redesign, s", "MB", "estimate, s", "MB")
    for instruments, users, stored in ((1000, 100_000, 10), (20, 25_000, 250), (20, 100_000, 1000)):
        world = Personal(instruments)
        # The last batch is next, so the redesign runs the search too.
        experiment = world.experiment(budget=2 * users, batch_size=users, seed=0)
        with tempfile.TemporaryDirectory() as folder:
            url = f"sqlite:///{folder}/log.db"
            asyncio.run(fill(experiment, world, url, users, stored))
            name = f"{instruments:,} instruments, {users:,} users, {stored:,} policies"
            measure(name, experiment, url)


if __name__ == "__main__":
    main()
