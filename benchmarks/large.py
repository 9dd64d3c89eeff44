"""Large logs with 15 covariates and a guardrail: each step's time beside a bare scan, and memory.

Every step runs in a fresh process, whose start and imports count. Later looks follow 1% more users.
"""

from __future__ import annotations

import argparse
import asyncio
import multiprocessing
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dia_agent import Agent, Experiment, Reader, SyncAgent

from .common import header, row

NUDGES = ["none", *(f"nudge-{number}" for number in range(1, 8))]
LIFTS = np.array([0, 0.01, 0.01, 0.02, 0.02, 0.03, 0.03, 0.05])
NUMBERS = [f"number_{number}" for number in range(10)]
CATEGORIES = {f"category_{n}": [f"level-{k}" for k in range(3 * n + 2)] for n in range(5)}
STEP, BATCHES = 20_000, 5
OPTIONS: dict[str, Any] = {"worker": False, "synchronous": "normal", "worker_timeout": 3600}


def experiment(users: int) -> Experiment:
    return Experiment(
        name="large",
        instruments=NUDGES,
        control="none",
        covariates={**dict.fromkeys(NUMBERS, "number"), **CATEGORIES},
        metrics={"unsubscribed": {"guardrail": True}},
        budget=2 * users,
        batch_size=users // BATCHES,
        seed=0,
    )


def people(rng: np.random.Generator, count: int) -> dict[str, list[Any]]:
    numbers = {name: rng.normal(size=count).round(4).tolist() for name in NUMBERS}
    return numbers | {name: rng.choice(some, count).tolist() for name, some in CATEGORIES.items()}


def events(given: list[Any], users: dict[str, list[Any]], rng: Any) -> Iterator[dict[str, Any]]:
    """Only users with a high first number respond, and keen ones both join and buy more."""
    lift = LIFTS[[NUDGES.index(one.instrument) for one in given]]
    count = len(given)
    keen, responds = rng.random(count), np.array(users[NUMBERS[0]]) > 0
    joined = keen < 0.05 + 2 * lift * responds
    rate = 0.03 + 0.02 * (keen < 0.2) + 0.02 * (np.array(users[NUMBERS[1]]) > 0) + 0.1 * joined
    values = joined, rng.random(count) < rate, rng.random(count) < 0.004
    for one, a, y, left in zip(given, *(column.tolist() for column in values), strict=True):
        fields = {"treatment": int(a), "outcome": int(y), "metrics": {"unsubscribed": int(left)}}
        yield {"unit_id": one.unit_id, **fields}


async def _fill(url: str, users: int, more: int) -> dict[str, float]:
    async with Agent(experiment(users), url, **OPTIONS) as agent:
        first = (await agent._parts.log.state()).last_seq
        rng, times = np.random.default_rng(first), dict.fromkeys(("assign", "record"), 0.0)
        for start in range(first, first + more, STEP):
            if 0 < start < users and start % (users // BATCHES) == 0:
                await agent.reoptimize()
            columns = people(rng, min(STEP, more))
            rows = enumerate(zip(*columns.values(), strict=True), start)
            asked = [
                {"unit_id": f"user-{number}", "covariates": dict(zip(columns, cells, strict=True))}
                for number, cells in rows
            ]
            began = time.perf_counter()
            given = await agent.assign_many(asked)
            times["assign"] += time.perf_counter() - began
            sent = list(events(given, columns, rng))
            began = time.perf_counter()
            await agent.record_many(sent)
            times["record"] += time.perf_counter() - began
    return times


def fill(url: str, users: int, more: int) -> dict[str, float]:
    return asyncio.run(_fill(url, users, more))


def plain_copy(folder: Path) -> None:
    """One table with a column for each covariate and value."""
    covariates = (f"json_extract(covariates, '$.{name}')" for name in (*NUMBERS, *CATEGORIES))
    with closing(sqlite3.connect(folder / "plain.db")) as db:
        db.execute("ATTACH ? AS log", [str(folder / "log.db")])
        db.execute(
            f"""CREATE TABLE plain AS SELECT unit_id, assigned_at, instrument, probability,
            treatment, outcome, 0.0 AS unsubscribed, {", ".join(covariates)}
            FROM log.dia__assignments"""
        )


def scan(folder: Path) -> float:
    """A million rows at a time, so that it fits in memory at any size."""
    began = time.perf_counter()
    with closing(sqlite3.connect(folder / "plain.db")) as db:
        rows = db.execute("SELECT * FROM plain")
        while rows.fetchmany(10**6):
            pass
    return time.perf_counter() - began


def redesign(url: str) -> None:
    from dia_agent._runtime.worker import jobs

    jobs.reoptimize(url, Reader(url).experiment)


def first_look(url: str) -> None:
    """As an agent's worker makes it: it saves what it computes."""
    from dia_agent._decision.evidence import Gather
    from dia_agent._runtime.worker import jobs

    with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as db, db:
        db.execute("DELETE FROM dia__blocks")
    jobs.answer(url, Reader(url).experiment, Gather())


def ask_agent(url: str, users: int, call: str) -> None:
    with SyncAgent(experiment(users), url, **OPTIONS) as agent:
        getattr(agent, call)()


def read(url: str, call: str, *arguments: object) -> None:
    getattr(Reader(url), call)(*arguments)


def _with_peak(job: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    result, status = job(*arguments), Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) / 1024


def fresh(job: Callable[..., Any], *arguments: object) -> tuple[Any, float, float]:
    """Its result, its seconds and its megabytes."""
    began = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, peak = pool.submit(_with_peak, job, *arguments).result()
    return result, time.perf_counter() - began, peak


async def beside_a_worker(url: str, users: int) -> float:
    """Seconds for another process's status, once the worker has stored a verdict."""
    async with Agent(experiment(users), url, worker_timeout=3600) as agent:
        await agent.pause("none")  # So that no redesign runs meanwhile.
        await agent.status()
        await asyncio.sleep(5)
        seconds, *_ = await asyncio.to_thread(fresh, _timed_status, url)
        await agent.resume()
    return seconds


def _timed_status(url: str) -> float:
    reader, began = Reader(url), time.perf_counter()
    assert reader.status().verdict.as_of
    return time.perf_counter() - began


def measure(folder: Path, users: int, only: list[str]) -> None:
    url, figures = f"sqlite:///{folder}/log.db", {}
    if not (folder / "plain.db").exists():
        times, _, peak = fresh(fill, url, users, users)
        figures = {name: (seconds, peak) for name, seconds in times.items()}
        plain_copy(folder)
    bare = float(np.median([fresh(scan, folder)[0] for _ in range(3)]))
    header(f"{users:,} users", "seconds", "bare scans", "MB")
    row(["bare scan", f"{bare:.1f}", 1, ""])
    for name, (seconds, peak) in figures.items():
        row([name, f"{seconds:.1f}", f"{seconds / bare:.1f}", f"{peak:,.0f}"])
    steps = {
        "first look": (first_look, url),
        **{name: (read, url, name) for name in ("status", "estimate", "report")},
        **{f"agent's {name}": (ask_agent, url, users, name) for name in ("status", "estimate")},
        "redesign": (redesign, url),
        "export": (read, url, "export", folder / f"users-{time.time()}.parquet"),
    }
    for name in (name for name in steps if name in (only or steps)):
        if name == "status" or name.startswith(
            "agent"
        ):  # An agent's look is saved, a reader's not.
            fresh(fill, url, users, users // 100)
        _, seconds, peak = fresh(*steps[name])
        memory = "" if name.startswith("agent") else f"{peak:,.0f}"  # It is the worker's.
        row([name, f"{seconds:.1f}", f"{seconds / bare:.2f}", memory])
    if "worker" in (only or ["worker"]):
        row(["status beside a worker", f"{asyncio.run(beside_a_worker(url, users)):.2f}", "", ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="the steps to run; default all")
    parser.add_argument("--users", type=int, default=10**6, help="a multiple of 100,000")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the log for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        measure(folder.resolve(), arguments.users, arguments.only)


if __name__ == "__main__":
    main()
