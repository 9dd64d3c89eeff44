"""A wave of a million from a list of five million, and a million totals, beside a live caller."""

from __future__ import annotations

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np

from dia_agent import Experiment, SyncAgent
from tests.helpers import DIA
from tests.services import Postgres

from .common import header, row

EXPERIMENT = """
name = "e"
instruments = ["none", "mail", "letter", "sms"]
control = "none"
budget = 2000000
outcome_window = "14d"
wait_for_loads = true
covariates = { spend = "number", plan = ["free", "basic", "pro"] }
"""
_AUDIENCE = """COPY (
    SELECT 10000000 + i AS customer, 'customer' || i || '@example.org' AS email,
        round(300 * random(), 2) AS spend, ['free', 'basic', 'pro'][1 + i % 3] AS plan,
        random() < 0.6 AS eligible_sms
    FROM range({count}) AS customers(i)
) TO '{folder}/audience.csv'"""
_TOTALS = """COPY (
    SELECT unit_id, (random() < 0.2)::INTEGER AS treatment, round(99 * random(), 2) AS outcome
    FROM '{folder}/send.csv' ORDER BY unit_id
) TO '{folder}/totals.csv'"""


def timed(command: str, url: str, folder: str, live: SyncAgent) -> list[str]:
    """Its seconds and its peak memory, and the waits of a caller who assigns 20 users a second."""
    start, waits = time.perf_counter(), []
    arguments = [DIA, *command.split(), "--database", url]
    process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        asked = time.perf_counter()
        live.assign(f"live-{asked}")
        waits.append(time.perf_counter() - asked)
        time.sleep(0.05)
    process.returncode = os.waitstatus_to_exitcode(ended[1])
    assert process.returncode == 0
    seconds, memory = time.perf_counter() - start, ended[2].ru_maxrss / 1e6
    return [
        f"{seconds:.0f}",
        f"{memory:.2f}",
        *(f"{one:.2f}" for one in np.quantile(waits, [0.99, 1])),
    ]


def measure(name: str, url: str, folder: str, size: int) -> None:
    with SyncAgent(Experiment.from_toml(f"{folder}/e.toml"), url, worker=False) as live:
        wave = f"assign e.toml audience.csv --id customer --wave one --size {size} -o send.csv"
        row([name, "wave", *timed(wave, url, folder, live)])
        duckdb.execute(_TOTALS.format(folder=folder))
        row([name, "totals", *timed("record e.toml totals.csv --totals", url, folder, live)])


def main(size: int, databases: list[str]) -> None:
    header("log", "job", "seconds", "GB", "live wait, s: 99%", "longest")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "e.toml").write_text(EXPERIMENT)
        duckdb.execute(_AUDIENCE.format(folder=folder, count=5 * size))
        if "sqlite" in databases:
            measure("SQLite", f"sqlite:///{folder}/log.db", folder, size)
        if "postgresql" in databases:
            with Postgres() as server:
                measure("PostgreSQL", server.new_database(), folder, size)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", default=["sqlite", "postgresql"])
    parser.add_argument("--size", type=int, default=1_000_000)
    chosen = parser.parse_args()
    main(chosen.size, chosen.only)
