"""A commit whose reply is lost counts once, and its caller hears what it would have heard."""

import asyncio
from contextlib import asynccontextmanager, closing, suppress
from urllib.parse import urlsplit

import pytest

from dia_agent import Agent

from ..helpers import experiment, sql
from ..services import PgBouncer

pytestmark = pytest.mark.slow


class Relay:
    """Once it is armed, every other commit of a write meets the fault."""

    def __init__(self, port):
        self.port, self.fault, self.commits = port, None, 0

    async def serve(self, reader, writer):
        back, forth = await asyncio.open_connection("127.0.0.1", self.port)
        fault = None

        async def requests():
            nonlocal fault
            while data := await reader.read(1 << 16):
                if self.fault and b"; COMMIT" in data:
                    self.commits += 1
                    fault = self.fault if self.commits % 2 else None
                if fault == "commit is lost":
                    return
                forth.write(data)

        async def replies():
            while (data := await back.read(1 << 16)) and fault != "reply is lost":
                if not fault:
                    writer.write(data)

        with closing(writer), closing(forth), suppress(asyncio.CancelledError):
            tasks = [asyncio.create_task(work()) for work in (requests, replies)]
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def relayed(url):
    relay = Relay(urlsplit(url).port)
    with closing(await asyncio.start_server(relay.serve, "127.0.0.1", 0)) as server:
        yield url.replace(f":{relay.port}/", f":{server.sockets[0].getsockname()[1]}/"), relay


@pytest.mark.parametrize("fault", ["reply is lost", "commit is lost"])
async def test_every_kind_of_write_counts_once(postgres, fault):
    direct = postgres.new_database()
    async with relayed(direct) as (url, relay), Agent(experiment(), url, worker=False) as agent:
        relay.fault = fault

        async def with_a_fault(call):
            relay.commits = 0
            result = await call
            assert relay.commits
            return result

        assert (await with_a_fault(agent.assign("u"))).is_new
        for event_id in ("e", None):
            receipt = await with_a_fault(agent.record("u", outcome=2, event_id=event_id))
            assert receipt.status == "stored"
        assert len(await sql(direct, "SELECT * FROM dia__events")) == 2
        assert await with_a_fault(agent.erase("u"))
        for first in (0, 1):  # So that each of their commits meets it.
            users = range(2100 * first, 2100 * first + 2100)
            relay.commits = first
            wave = await agent.assign_wave(f"wave {first}", users, 2100)
            assert len(wave) == 2100 and all(one.is_new for one in wave)
            relay.commits = first
            totals = ({"unit_id": user, "outcome": 1} for user in users)
            receipts = await agent.record_many(totals, totals=True)
            assert {one.status for one in receipts} == {"stored"}
        status = await agent.status()
        assert (status.enrolled, status.events["duplicate"]) == (4200, 0)


async def test_callers_who_come_meanwhile_get_their_own_answers(postgres):
    async def visit(user):
        await asyncio.sleep(user / 100)
        given = await agent.assign(user)
        return given.unit_id, given.is_new, (await agent.record(user, 1, 1)).status

    with PgBouncer(postgres, "transaction") as pooler:
        async with (
            relayed(pooler.through(postgres.new_database())) as (url, relay),
            Agent(experiment(), url, worker=False, timeout=30) as agent,
        ):
            relay.fault = "reply is lost"
            answers = await asyncio.gather(*map(visit, range(30)))
            assert answers == [(str(user), True, "stored") for user in range(30)]
            assert (await agent.status()).events["stored"] == 30


async def test_a_reply_that_never_comes_is_asked_for_in_time(postgres):
    async with (
        relayed(postgres.new_database()) as (url, relay),
        Agent(experiment(), url, worker=False, timeout=4) as agent,
    ):
        relay.fault = "silence"
        assert (await agent.assign("u")).is_new and relay.commits


async def test_the_marks_of_processes_that_are_long_gone_are_deleted(postgres):
    url = postgres.new_database()
    for user in range(2):
        async with Agent(experiment(), url, worker=False) as agent:
            await agent.assign(user)
        assert len(await sql(url, "UPDATE dia__leases SET expires_at = 0 RETURNING role")) == 1
