"""The time to upgrade a log of a million users from the first revision, beside reading it once."""

from __future__ import annotations

import asyncio
import tempfile
import time

from dia_agent import Agent, Reader
from tests.helpers import sql
from tests.log.test_upgrade import EXPERIMENT, released_log
from tests.services import Postgres

from .common import header, row

USERS = 1_000_000
_COPIES = {
    "dia__assignments": (
        "seq, unit_id, assigned_at, covariates, instrument, probability, policy_version, "
        "ineligible, paused, treatment, outcome"
    ),
    "dia__events": "seq, unit_id, treatment, outcome, happened_at, received_at, status",
}


async def measure(name: str, url: str) -> None:
    """The stored dump, with its first user and event repeated."""
    await released_log(url)
    for table, columns in _COPIES.items():
        copied = columns.replace("seq, unit_id", "1000 + n, 'user-' || n")
        await sql(
            url,
            f"""WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers
                WHERE n < {USERS})
            INSERT INTO {table} (experiment_id, {columns})
            SELECT experiment_id, {copied} FROM {table}, numbers WHERE seq = 1""",
        )
    await sql(url, f"UPDATE dia__experiments SET last_seq = {USERS + 1000}")
    start = time.perf_counter()
    users = len(Reader(url).samples()["unit_id"])
    reading, start = time.perf_counter() - start, time.perf_counter()
    async with Agent(EXPERIMENT, url, worker=False) as agent:
        await agent.assign("new")
        upgrading = time.perf_counter() - start
    row([name, f"{users:,}", f"{upgrading:.1f}", f"{reading:.1f}", f"{upgrading / reading:.2f}"])


def main() -> None:
    header("log", "users", "upgrade, s", "reading all, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure("SQLite", f"sqlite:///{folder}/log.db"))
    with Postgres() as server:
        asyncio.run(measure("PostgreSQL", server.new_database()))


if __name__ == "__main__":
    main()
