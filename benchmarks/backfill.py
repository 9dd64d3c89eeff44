"""A million events that come before their users, and the verdict once they are sent again."""

from __future__ import annotations

import os
import tempfile
import time

import numpy as np

from dia_agent import Experiment, Reader, SyncAgent

from .common import header, row

USERS = 1_000_000


def main(path: str) -> None:
    experiment = Experiment(name="e", instruments=["none", "mail"], control="none", budget=USERS)
    outcomes, url = np.random.default_rng(0).normal(size=USERS).tolist(), f"sqlite:///{path}"
    events = [{"unit_id": n, "treatment": n % 2, "outcome": y} for n, y in enumerate(outcomes)]
    header("step", "seconds", "log, MB", "outcomes lost", "verdict")
    with SyncAgent(experiment, url, worker=False, synchronous="normal") as agent:
        for name, step in (
            ("the events", lambda: agent.record_many(events)),
            ("their users", lambda: agent.assign_many(range(USERS))),
            ("the events again", lambda: agent.record_many(events)),
        ):
            start = time.perf_counter()
            step()
            seconds, status = time.perf_counter() - start, Reader(url).status()
            lost = "".join(f"{feed.lost:.1%}" for feed in status.health.feeds[1:])
            size = os.path.getsize(path) / 1e6
            row([name, f"{seconds:.0f}", f"{size:.0f}", lost, status.verdict.kind])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(f"{folder}/log.db")
