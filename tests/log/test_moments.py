"""Reads that see one moment of the log, while everything else goes on."""

import asyncio
from contextvars import Context

import pytest

from dia_agent import Agent, InputError, LogUnavailableError, Reader
from dia_agent._log.read.snapshot import snapshot

from ..helpers import experiment, sql
from ..services import PgBouncer

OURS = "application_name = 'dia-agent' AND datname = current_database()"


async def users(log):
    async def count(tx, _):
        return (await tx.run("SELECT count(*) FROM dia_samples"))[0][0]

    return await log.read(count)


def elsewhere(work):
    """As another caller of the same agent."""
    return asyncio.create_task(work, context=Context())


async def test_a_moment_stands_still_while_the_agent_goes_on(database):
    async with Agent(experiment(), database, worker=False) as agent:
        log = agent._open().log
        await agent.assign("before")
        async with log.one_moment():
            state = await log.state()
            await agent.assign("during")
            async with Agent(experiment(budget=6000), database, worker=False, amend=True):
                assert (await elsewhere(agent.status())).budget == 6000
            assert await elsewhere(users(log)) == 2
            async with log.one_moment():
                assert await asyncio.gather(users(log), users(log)) == [1, 1]
            assert await users(log) == 1 and await log.state() == state
            assert log.experiment.budget == 5000
            later = elsewhere(snapshot(log))
        assert await users(log) == len((await later).enrolled) == 2
        assert log.experiment.budget == 6000


async def test_a_moment_ends_with_its_caller(database):
    async def refuse(tx, state):
        raise InputError("refused")

    async def read_for_ever():
        async with log.one_moment():
            with pytest.raises(InputError):
                await log.read(refuse)
            while await users(log) == 0:
                inside.set()

    async with Agent(experiment(), database, worker=False) as agent:
        log, inside = agent._open().log, asyncio.Event()
        reading = asyncio.create_task(read_for_ever())
        await inside.wait()
        await agent.assign("u")
        assert reading.cancel()
        await asyncio.wait([reading])
        assert await users(log) == len((await snapshot(log)).enrolled) == 1


@pytest.mark.slow
async def test_a_moment_may_be_idle_and_takes_no_fourth_connection(postgres):
    async def stand_still(url):
        async with Agent(experiment(name=f"e{len(url)}"), url, worker=False) as agent:
            log = agent._open().log
            async with log.one_moment():
                await agent.assign("u")
                assert (await elsewhere(agent.status())).enrolled == 1
                limit = await log.read(lambda tx, _: tx.run(f"SHOW {idle}"))
                assert (limit[0][0], await users(log)) == ("0", 0)
                return len(await sql(url, f"SELECT pid FROM pg_stat_activity WHERE {OURS}"))

    idle = "idle_in_transaction_session_timeout"
    assert await stand_still(postgres.new_database()) == 3
    with PgBouncer(postgres, "transaction") as pooler:
        assert await stand_still(pooler.through(postgres.new_database())) <= 3


@pytest.mark.slow
async def test_a_moment_that_is_lost_does_not_go_on_in_another(postgres):
    url = postgres.new_database()
    cut = f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE {OURS}"
    async with Agent(experiment(), url, worker=False) as agent:
        log = agent._open().log
        await agent.assign("u")
        async with log.one_moment():
            await sql(url, cut)
            for _ in range(2):
                with pytest.raises(LogUnavailableError, match="must see one moment"):
                    await users(log)
        assert await users(log) == 1

    cuts = [cut]

    def cut_once(share):
        while cuts:
            postgres.psql(url, cuts.pop())

    assert Reader(url, progress=cut_once).samples()["unit_id"] == ["u"] and not cuts
