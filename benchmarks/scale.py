"""From 100,000 to a million users with 100 instruments: the worker, and a serving process."""

from __future__ import annotations

import asyncio
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from dia_agent import Agent, Experiment, worlds
from tests.helpers import feed
from tests.services import Postgres

from .common import header, row

STEP = 20_000


def peak_megabytes(pid: int | str) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) / 1024


def serve(experiment: Experiment, url: str, users: int) -> list[str]:
    """In a fresh process: open the log, serve new and returning users, then re-optimize."""

    async def run() -> list[str]:
        start, times = time.perf_counter(), []
        async with Agent(experiment, url, worker=False) as agent:
            await agent.assign(f"first of {users}")
            opening = time.perf_counter() - start
            for n in range(2000):
                start = time.perf_counter()
                await agent.assign(f"{n} of {users}" if n % 2 else n * 7919 % users)
                times.append(time.perf_counter() - start)
            await agent.reoptimize()  # Warms the worker.
            start = time.perf_counter()
            await agent.reoptimize()
            working = time.perf_counter() - start
            worker = peak_megabytes(agent._open().process._process.pid)
            await agent.estimate()
        p50, p99 = np.percentile(times, [50, 99]) * 1000
        serving = [f"{peak_megabytes('self'):.0f}", f"{opening:.2f}", f"{p50:.1f}", f"{p99:.1f}"]
        return [f"{working:.1f}", f"{worker:.0f}", *serving]

    return asyncio.run(run())


async def grow(name: str, world: worlds.World, url: str) -> None:
    experiment, users = world.experiment(budget=2 * 10**6, batch_size=100_000, seed=0), 0
    for size in (100_000, 1_000_000):
        async with Agent(experiment, url, worker=False, synchronous="normal") as agent:
            for start in range(users, size, STEP):
                await feed(agent, world, start, start + STEP)
                if start % 200_000 == 0:
                    await agent.reoptimize()
        users = size
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            row([name, f"{users:,}", *fresh.submit(serve, experiment, url, users).result()])


def main() -> None:
    worker = "re-optimization, s", "worker, MB"
    header("log", "users", *worker, "serving, MB", "start-up, s", "p50 ms", "p99 ms")
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(grow("SQLite, iv", worlds.iv(100), f"sqlite:///{folder}/iv.db"))
        asyncio.run(grow("SQLite, civ", worlds.civ(100), f"sqlite:///{folder}/civ.db"))
    with Postgres() as server:
        asyncio.run(grow("PostgreSQL, iv", worlds.iv(100), server.new_database()))


if __name__ == "__main__":
    main()
