import asyncio
import json
import math
import time
from datetime import UTC, datetime

import numpy as np
import pytest

from dia_agent import Agent, InputError
from dia_agent._base import limits

from ..helpers import experiment, sql, until


async def samples(database):
    rows = await sql(database, "SELECT * FROM dia_samples ORDER BY arrival")
    return [(row["treatment"], row["outcome"], bool(row["complete"])) for row in rows]


async def counts(agent):
    return {name: count for name, count in (await agent.status()).events.items() if count}


async def test_treatment_and_outcome_come_in_any_order(database):
    async with Agent(experiment(), database) as agent:
        await agent.assign_many("abc"[n] for n in range(3))
        await agent.record("a", treatment=True)
        await agent.record("b", outcome=2.5)
        assert await samples(database) == [
            (1, None, False),
            (None, 2.5, False),
            (None, None, False),
        ]
        await agent.record("a", outcome=0.1)
        await agent.record("b", treatment=0)
        await agent.record("b", outcome=3)
        assert await samples(database) == [(1, 0.1, True), (0, 3, True), (None, None, False)]
        assert (await agent.status()).complete == 2


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "expected"), [("first", 2), ("last", 3), ("sum", 13), ("max", 7)])
@pytest.mark.parametrize("held", [False, True])
async def test_several_events_follow_the_rule_by_their_own_time(database, rule, expected, held):
    start = time.time() - 60
    events = [
        {"unit_id": "u", "event_id": at, "outcome": outcome, "at": start + at}
        for at, outcome in [(20, 7), (40, 3), (10, 2), (30, 1)]
    ]
    async with Agent(experiment(outcome_rule=rule), database) as agent:
        await agent.assign("other" if held else "u")
        receipts = await agent.record_many(events + events[:1])
        receipts += await agent.record_many(events[1:])
        await agent.assign("u")
        assert [one.status for one in receipts] == ["held" if held else "stored"] * 4 + [
            "duplicate"
        ] * 4
        assert await counts(agent) == {"stored": 4, "duplicate": 4}
    assert (await samples(database))[-1][1] == expected


async def test_a_reused_event_id_changes_nothing_and_is_kept_as_a_reject(database):
    async with Agent(experiment(), database) as agent:
        await agent.assign("u")
        await agent.record("u", 1, 5, event_id=7)
        assert (await agent.record("u", 1, 6, event_id="7")).status == "conflict"
        assert await counts(agent) == {"stored": 1, "conflict": 1}
    assert await samples(database) == [(1, 5, True)]
    (reject,) = await sql(database, "SELECT * FROM dia_rejects")
    assert "conflict" in reject["reason"] and json.loads(reject["payload"])["outcome"] == 6


@pytest.mark.slow
async def test_a_user_is_complete_only_when_the_window_closes(database):
    async with Agent(experiment(outcome_window=4, default_outcome=-1), database) as agent:
        await agent.assign_many(["early", "silent", "slow post"])
        sent = datetime.now(UTC)
        await agent.record("early", 1, 9)
        assert await samples(database) == [(1, 9, False), (None, None, False), (None, None, False)]
        assert (await agent.status()).complete == (await agent.estimate()).n == 0

        async def closed():
            return (await agent.status()).complete == 3

        await until(closed)
        late = [(await agent.record("silent", 1, 4, event_id="e")).status for _ in range(2)]
        assert (await agent.record("slow post", outcome=5, at=sent)).status == "stored"
        assert late == ["late", "late"] and (await agent.estimate()).n == 3
        assert await counts(agent) == {"stored": 2, "late": 1, "duplicate": 1}
    assert await samples(database) == [(1, 9, True), (0, -1, True), (0, 5, True)]
    assert [
        "late" in row["reason"] for row in await sql(database, "SELECT * FROM dia_rejects")
    ] == [True]


async def test_without_a_default_a_silent_user_stays_incomplete(database):
    async with Agent(experiment(outcome_window=0.01, default_outcome="missing"), database) as agent:
        await agent.record("a", outcome=2, at=time.time() - 60)
        await agent.assign_many(["a", "b"])
        await asyncio.sleep(0.05)
        assert (await agent.status()).complete == (await agent.estimate()).n == 1
    assert await samples(database) == [(0, 2, True), (0, None, False)]


async def test_silent_users_count_with_their_defaults_so_the_effect_is_unbiased(sqlite):
    rng, start = np.random.default_rng(0), time.time()
    async with Agent(experiment(outcome_window=0.01), sqlite, worker=False) as agent:
        given = await agent.assign_many(range(3000))
        takers = [
            one for one in given if rng.random() < (0.7 if one.instrument == "email" else 0.1)
        ]
        await agent.record_many(
            {"unit_id": one.unit_id, "treatment": 1, "outcome": rng.normal(2), "at": start - 1}
            for one in takers
        )
        await asyncio.sleep(0.05)
        result = await agent.estimate()
    assert result.n == 3000 and result.effect == pytest.approx(2, abs=0.2)


async def test_held_events_are_bounded_and_expire_into_the_rejects(database, monkeypatch):
    monkeypatch.setattr(limits, "HELD_EVENTS", 2)
    async with Agent(experiment(hold_period=0.5), database, worker=False) as agent:
        receipts = await agent.record_many({"unit_id": n, "outcome": n} for n in range(3))
        assert [one.status for one in receipts] == ["held", "held", "refused"]

        async def expired():
            return await counts(agent) == {"unknown": 2, "refused": 1}

        await until(expired)
    rejects = await sql(database, "SELECT * FROM dia_rejects")
    assert sorted(json.loads(row["payload"])["outcome"] for row in rejects) == [0, 1, 2]


async def test_only_the_latest_rejects_are_kept_and_all_are_counted(database, monkeypatch):
    monkeypatch.setattr(limits, "KEPT_REJECTS", 3)
    async with Agent(experiment(), database) as agent:
        await agent.record_many({"unit_id": n, "outcome": 1, "event_id": "same"} for n in range(9))
        assert (await counts(agent))["conflict"] == 8
    assert {row["unit_id"] for row in await sql(database, "SELECT * FROM dia_rejects")} == set(
        "678"
    )


@pytest.mark.slow
async def test_an_event_racing_its_assignment_is_never_left_held(database):
    async with Agent(experiment(), database) as one, Agent(experiment(), database) as other:
        for unit in range(40):
            await asyncio.gather(
                *[one.assign(unit), other.record(unit, 1, unit)][:: unit % 2 * 2 - 1]
            )
        assert await counts(one) == {"stored": 40}
    assert await samples(database) == [(1, unit, True) for unit in range(40)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no treatment and no outcome"),
        ({"treatment": 2}, "treatment is 2: a binary"),
        ({"outcome": math.nan}, "outcome is nan"),
        ({"outcome": -math.inf}, "outcome is -inf"),
        ({"outcome": "1,200"}, "outcome is '1,200'"),
        ({"outcome": 1}, "would count twice"),
        ({"treatment": 1, "at": "yesterday"}, "ISO 8601"),
        ({"treatment": 1, "at": 1.7e11}, "seconds or ms"),
    ],
)
async def test_a_bad_event_is_explained(sqlite, arguments, message):
    async with Agent(experiment(outcome_rule="sum"), sqlite) as agent:
        with pytest.raises(InputError, match=message):
            await agent.record("u", **arguments)
        assert await counts(agent) == {}
