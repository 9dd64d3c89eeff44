"""Returning users are answered by a read alone."""

import asyncio
import sqlite3
import time
from contextlib import asynccontextmanager, closing

import asyncpg
import pytest

from dia_agent import Agent, LogUnavailableError, SyncAgent

from ..helpers import experiment, script, sql


@asynccontextmanager
async def locked(url):
    if url.startswith("sqlite"):
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"), timeout=30)) as blocker:
            blocker.execute("BEGIN IMMEDIATE")
            yield
        return
    connection = await asyncpg.connect(url)
    try:
        await connection.execute("BEGIN; SELECT * FROM dia__experiments FOR UPDATE")
        yield
    finally:
        await connection.close()


async def test_they_are_answered_while_another_process_holds_the_lock(database):
    definition = experiment(fallback="none", covariates={"x": "number"})
    async with Agent(definition, database) as agent:
        given = await agent.assign_many({"unit_id": n, "covariates": {"x": n}} for n in range(9))
    options = {"timeout": 1, "on_unavailable": "fallback"}
    async with locked(database), Agent(definition, database, **options) as restarted:
        waiting = asyncio.create_task(restarted.assign("new"))
        assert await restarted.assign(0) == given[0] and not waiting.done()
        users = [*range(9), *(f"new-{n}" for n in range(9000)), *range(9)]
        mixed = await restarted.assign_many(users)
        assert mixed[:9] == mixed[-9:] == given
        outage = {one.why_not_enrolled for one in (*mixed[9:-9], await waiting)}
        assert outage == {"the log is unavailable"}
    assert len(await sql(database, "SELECT * FROM dia_samples")) == 9


def test_they_are_answered_while_the_disk_is_full(tmp_path):
    source = """
        import resource, signal
        from dia_agent import Experiment, LogUnavailableError, SyncAgent

        experiment = Experiment(name="e", instruments=["a", "b"], budget=99)
        with SyncAgent(experiment, "sqlite:///log.db", timeout=1, worker=False) as agent:
            given = agent.assign("old")
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (1, -1))
            try:
                agent.assign("new")
            except LogUnavailableError:
                print(agent.assign("old") == given)
        """
    assert script(tmp_path, source) == "True\n"


async def test_an_erasure_is_seen_at_once_by_every_process(database):
    async with Agent(experiment(), database) as one, Agent(experiment(), database) as other:
        for _ in range(2):
            assert (await one.assign("u", eligible=["email"])).instrument == "email"
        await other.erase("u")
        assert (await one.assign("u", eligible=["banner"])).instrument == "banner"


async def test_a_user_who_arrives_between_the_read_and_the_lock_is_not_enrolled_twice(database):
    async with Agent(experiment(), database) as one, Agent(experiment(), database) as other:
        async with locked(database):
            calls = asyncio.gather(
                one.assign("u", eligible=["email"]), other.assign("u", eligible=["banner"])
            )
            await asyncio.sleep(0.3)
        first, second = await calls
        assert first == second and (await one.status()).enrolled == 1


async def test_an_event_does_not_overtake_the_request_before_it(sqlite):
    async with Agent(experiment(), sqlite) as agent:
        _, receipt = await asyncio.gather(agent.assign("u"), agent.record("u", 1))
    assert receipt.status == "stored"


async def test_a_call_waits_for_its_timeout_once_however_many_steps_it_has(sqlite, monkeypatch):
    """Counted by the waits that it asks for, since a clock would make the test flaky."""
    from dia_agent._log.db.database import Database

    waits, patience = [], Database.patience
    monkeypatch.setattr(Database, "patience", lambda db: waits.append(patience(db)) or waits[-1])
    agent = SyncAgent(experiment(fallback="none"), sqlite, timeout=0.5, on_unavailable="fallback")
    async with locked(sqlite):
        assert not agent.assign("opens, and then assigns").enrolled
        agent.close()
    assert waits[0] == 0.5 and waits[1] <= 0


def test_a_caller_does_not_wait_for_a_stalled_agent(sqlite):
    with SyncAgent(
        experiment(fallback="none"), sqlite, timeout=1, on_unavailable="fallback"
    ) as agent:
        agent._session._loop.call_soon_threadsafe(time.sleep, 3.5)
        assert not agent.assign("u").enrolled
        with pytest.raises(LogUnavailableError, match="thread gave no answer"):
            agent.record("u", 1)
    assert agent.status().enrolled == 0
    agent.close()
