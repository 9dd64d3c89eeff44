"""Events that cannot count are part of the result."""

import asyncio
import time

import pytest

from dia_agent import Agent
from dia_agent._results.health import Health
from dia_agent._runtime.link import Link
from dia_agent._runtime.worker import upkeep

from ..helpers import experiment, sql, until

DAY = 86400


async def outcomes(database):
    rows = await sql(database, "SELECT outcome FROM dia_samples ORDER BY arrival")
    return [row["outcome"] for row in rows]


async def test_refusals_group_by_their_code(database):
    async with Agent(experiment(outcome_rule="sum"), database) as agent:
        link = Link(agent)
        events = [{"unit_id": "u", "outcome": f"{n} EUR", "event_id": n} for n in range(30)]
        events += [{"unit_id": "u", "outcome": 1}, {"unit_id": "u", "treatment": 2}, {"id": 1}]
        receipts = await link.record([link.event(event) for event in events])
        causes = (await agent.status()).health.causes
    rows = await sql(database, "SELECT code, count(*) AS n FROM dia_rejects GROUP BY code")
    expected = {"bad_outcome": 30, "no_event_id": 1, "bad_treatment": 1, "not_an_object": 1}
    assert {row["code"]: row["n"] for row in rows} == causes == expected
    assert receipts[0].code == next(iter(causes)) == "bad_outcome"


async def test_events_that_are_sent_again_restore_the_health(database):
    async with Agent(experiment(outcome_window=0.01, outcome_rule="sum"), database) as agent:
        start, link = time.time(), Link(agent)
        await agent.assign("u")
        await asyncio.sleep(0.05)
        events = [{"unit_id": "u", "event_id": n, "outcome": n} for n in (1, 2)]
        await link.record([link.event(events[0]), link.event(events[1] | {"outcome": "two"})])
        assert (await agent.status()).health.causes == {"late": 1, "bad_outcome": 1}
        receipts = await agent.record_many([event | {"at": start} for event in events] * 2)
        assert [one.status for one in receipts] == ["stored"] * 2 + ["duplicate"] * 2
        assert (await agent.status()).health == Health()
    assert await outcomes(database) == [3]
    assert len(await sql(database, "SELECT * FROM dia_rejects WHERE mended")) == 2


async def test_the_service_s_log_hears_of_it_once(sqlite, caplog, monkeypatch):
    monkeypatch.setattr(upkeep, "_LONGEST_ROUND", 0.02)
    async with Agent(experiment(), sqlite) as agent:
        await agent.record("nobody", 1, 1)
        await until(lambda: "100% match no assigned user" in caplog.text)
        await agent.record("somebody else", 1, 1)
        await asyncio.sleep(0.2)
    assert len(caplog.records) == 1


@pytest.mark.parametrize("held", [False, True])
async def test_a_window_starts_at_the_assignment_but_for_clock_skew(database, held):
    async with Agent(experiment(outcome_window="7d", outcome_rule="sum"), database) as agent:
        await agent.assign_many([] if held else ["u"])
        old = {"unit_id": "u", "outcome": 500, "event_id": "old", "at": time.time() - 365 * DAY}
        await agent.record_many([old])
        await agent.record("u", outcome=20, event_id="skewed", at=time.time() - 90)
        await agent.assign("u")
        (again,) = await agent.record_many([old])
        assert (again.status, again.code) == ("refused", "before_assignment")
        assert (await agent.status()).health.causes == {"before_assignment": 1}
    assert await outcomes(database) == [20]


@pytest.mark.parametrize("ahead", [60, 30 * DAY])
async def test_an_event_from_the_future_counts_and_outranks_no_later_one(database, ahead):
    async with Agent(experiment(outcome_window="7d"), database) as agent:
        await agent.assign("u")
        assert (await agent.record("u", outcome=1, at=time.time() + ahead)).status == "stored"
        await agent.record("u", outcome=2)
        assert await outcomes(database) == [2]
        # As a release that did not check could have left it.
        await sql(database, f"UPDATE dia__assignments SET outcome_at = {time.time() + DAY}")
        await agent.record("u", outcome=3, at=time.time() - 5)
    assert await outcomes(database) == [3]


async def test_one_fast_clock_keeps_its_own_order(sqlite):
    async with Agent(experiment(), sqlite) as agent:
        await agent.assign("u")
        for outcome, ahead in ((2, 50), (1, 40)):
            await agent.record("u", outcome=outcome, at=time.time() + ahead)
    assert await outcomes(sqlite) == [2]
