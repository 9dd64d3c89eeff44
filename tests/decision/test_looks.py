"""A look at a large log uses what earlier looks have stored, and that is only a cache."""

import asyncio
import json
import time
from dataclasses import asdict

import numpy as np
import pytest

from dia_agent import Agent, Reader, analyze
from dia_agent._decision import look, reduction
from dia_agent._decision.effect import EffectOn
from dia_agent._decision.evidence import Gather
from dia_agent._inference.blocks import layout
from dia_agent._log.blocks import records, shelf, touches
from dia_agent._log.log import Log
from dia_agent._log.read.snapshot import snapshot
from dia_agent._runtime.worker import jobs

from ..helpers import NAMES, experiment, sql

FIRST = 1_024
FIELDS = {
    "covariates": {"age": "number", "plan": ["a", "b", "gold"]},
    "control": "none",
    "metrics": {"left": {"guardrail": True}, "visits": {}},
    "budget": 20_000,
}
EXPERIMENT = experiment(**FIELDS)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "FIRST_BLOCK", FIRST)
    monkeypatch.setattr(touches, "_STRETCH", FIRST // 8)
    monkeypatch.setattr(shelf, "_BYTES_A_WRITE", 2**16)
    reduction._code.cache_clear()
    yield
    reduction._code.cache_clear()


@pytest.fixture
def users_read(monkeypatch):
    """How many users' responses, and how many users' covariates for blocks, each look has read."""
    counts = {"responses": 0, "covariates": 0}

    def counting(module, function, name):
        real = getattr(module, function)

        async def counted(log, arrivals, *more):
            counts[name] += len(arrivals)
            return await real(log, arrivals, *more)

        monkeypatch.setattr(module, function, counted)

    counting(look, "read_responses", "responses")
    counting(reduction, "read_history", "covariates")
    return counts


def unit(number):
    return f"somebody-{number}@example.org"


async def enrol(agent, count, silent=0.0, totals=False):
    """The true effect is 2. A share of the users sends nothing."""
    start = (await sql(agent._parts.log.database.url, "SELECT last_seq FROM dia__experiments"))[0]
    rng = np.random.default_rng(first := start["last_seq"])
    age, keen = rng.normal(size=count), rng.random(count)
    given = await agent.assign_many(
        {"unit_id": unit(first + n), "covariates": {"age": age[n], "plan": "ab"[n % 2]}}
        for n in range(count)
    )
    taken = keen < np.array([0.2 + 0.25 * (one.instrument != NAMES[0]) for one in given])
    outcome = 2 * taken + age - keen + rng.normal(size=count)
    events = (
        {
            "unit_id": one.unit_id,
            "treatment": int(taken[n]),
            "outcome": outcome[n],
            "metrics": {"left": int(rng.random() < 0.02), "visits": rng.poisson(1 + taken[n])},
        }
        for n, one in enumerate(given)
        if rng.random() >= silent
    )
    await agent.record_many(events, totals=totals)


async def worker_looks(agent, question=None):
    url = agent._parts.log.database.url
    return await asyncio.to_thread(jobs.answer, url, agent.experiment, question or Gather())


async def reads_everybody(agent):
    """The answer from all users in memory, which uses nothing that is stored."""
    data = await snapshot(agent._parts.log, wanted=Gather().metrics)
    return Gather().answer(data)


async def without_records(agent, monkeypatch):
    async def none(tx, state):
        return []

    with monkeypatch.context() as patch:
        patch.setattr(records, "labels", none)
        async with Log.read_only(agent._parts.log.database.url, None) as log:
            return Gather().answer(await look.look(log, lambda in_force: [Gather()]))


def figures(evidence):
    found = evidence.estimate.to_dict(), [asdict(one) for one in evidence.guardrails]
    return json.dumps(found, default=str)


async def restate(agent, rng, users):
    some = rng.choice(users, 20, replace=False)
    totals = ({"unit_id": unit(n), "treatment": 1, "outcome": rng.normal()} for n in some)
    await agent.record_many(totals, totals=True)


async def send_late(agent, rng, users):
    await agent.record(unit(rng.integers(users)), 1, rng.normal())


async def complain(agent, rng, users):
    await agent.record(unit(rng.integers(users)), metrics={"left": 1})


async def erase(agent, rng, users):
    await agent.erase(unit(rng.integers(users)))


async def grow(agent, rng, users):
    await enrol(agent, int(rng.integers(1, 200)), silent=0.1)


async def write_as_the_last_release(agent, rng, users):
    """It counts the event, and knows nothing of blocks."""
    url, user = agent._parts.log.database.url, rng.integers(1, users)
    await sql(url, f"UPDATE dia__assignments SET outcome = outcome + 3 WHERE seq = {user}")
    await sql(url, "UPDATE dia__experiments SET stored = stored + 1, last_event = last_event + 1")


async def kill_a_look(agent, rng, users):
    await restate(agent, rng, users)
    end = rng.uniform(0.1, 0.9)

    def progress(share):
        if share > end:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        await look.look(agent._parts.log, lambda in_force: [Gather()], progress)


CHANGES = restate, send_late, complain, erase, grow, write_as_the_last_release, kill_a_look


@pytest.mark.slow
async def test_after_any_changes_a_look_equals_a_fresh_one(database, monkeypatch):
    rng = np.random.default_rng(len(database.partition(":")[0]))
    amended = experiment(**FIELDS | {"instruments": [*NAMES, "call"], "outcome_cap": 4})
    for definition in (EXPERIMENT, amended):
        async with Agent(definition, database, worker=False, amend=True) as agent:
            await enrol(agent, 1_500, silent=0.1)
            await worker_looks(agent)
            for change in rng.permutation(CHANGES):
                await change(agent, rng, 1_500)
                stored, fresh = await worker_looks(agent), await without_records(agent, monkeypatch)
                assert figures(stored) == figures(fresh), change.__name__
            assert stored.estimate == (await reads_everybody(agent)).estimate


async def test_a_look_reads_only_the_blocks_that_have_changed(sqlite, users_read):
    async with Agent(EXPERIMENT, sqlite, worker=False) as agent:
        await enrol(agent, 6_000)
        first = await worker_looks(agent)
        assert users_read["responses"] == 6_000
        assert first.estimate.effect == pytest.approx(2, abs=3 * first.estimate.std_error)

        users_read.update(responses=0, covariates=0)
        assert figures(await worker_looks(agent)) == figures(first)
        assert users_read == {"responses": 0, "covariates": 0}

        await enrol(agent, 60)
        await agent.record(unit(3_000), outcome=1.0)
        later, whole = (
            await asyncio.to_thread(Reader(sqlite).estimate),
            await reads_everybody(agent),
        )
    block = FIRST // 8
    assert users_read == dict.fromkeys(users_read, block + 6_060 - 6_000 // block * block)
    # In a log of this size, models stay until their users have changed by more than a little.
    assert later.n == whole.estimate.n == 6_060
    assert later.effect == pytest.approx(whole.estimate.effect, abs=0.02 * later.std_error)


@pytest.mark.slow
async def test_models_are_refitted_once_most_values_are_restated(sqlite, monkeypatch):
    async with Agent(EXPERIMENT, sqlite, worker=False) as agent:
        await enrol(agent, 5_000, totals=True)
        before = await worker_looks(agent)
        rows = await sql(sqlite, "SELECT unit_id, outcome FROM dia__assignments")
        in_cents = ({**row, "outcome": 100 * row["outcome"]} for row in rows)
        await agent.record_many(in_cents, totals=True)
        after = await worker_looks(agent)
        assert figures(after) == figures(await without_records(agent, monkeypatch))
    assert after.estimate.effect == pytest.approx(100 * before.estimate.effect, rel=0.01)


async def test_a_window_that_closes_changes_its_block(sqlite):
    definition = experiment(**FIELDS, outcome_window=0.01, wait_for_loads=True)
    async with Agent(definition, sqlite, worker=False) as agent:
        await enrol(agent, 1_300, totals=True)
        await asyncio.sleep(0.05)
        between = time.time()
        await enrol(agent, 700, totals=True)
        await asyncio.sleep(0.05)
        counts = [(await worker_looks(agent)).estimate.n]
        for through in (between, time.time()):
            await agent.loaded_through(through)
            counts.append((latest := await worker_looks(agent)).estimate.n)
        assert counts == [0, 1_300, 2_000]
        assert latest.estimate == (await reads_everybody(agent)).estimate


async def test_no_record_has_an_id_and_erasure_deletes_the_user_s_blocks(database):
    covering = "SELECT track FROM dia__blocks WHERE 1100 BETWEEN first_seq AND last_seq"
    async with Agent(EXPERIMENT, database, worker=False) as agent:
        await enrol(agent, 1_400)
        await worker_looks(agent)
        stored = await sql(database, "SELECT content FROM dia__blocks")
        assert not any(b"somebody" in row["content"] for row in stored)
        assert len(await sql(database, covering)) == 3

        earlier = await shelf.Shelf.of(agent._parts.log)
        await agent.erase(unit(1_099))
        assert await sql(database, covering) == []
        # A look that began before must not bring them back.
        await earlier.put("responses", "block 1025", "", range(1_025, 1_153), [1.0])
        await earlier.save()
        assert await sql(database, covering) == []


async def test_damaged_records_are_computed_again(sqlite):
    async with Agent(EXPERIMENT, sqlite, worker=False) as agent:
        await enrol(agent, 1_400)
        first = await worker_looks(agent)
        await sql(sqlite, "UPDATE dia__blocks SET content = substr(content, 1, rowid * 7)")
        assert figures(await worker_looks(agent)) == figures(first)


async def test_a_look_that_cannot_save_still_answers(sqlite, caplog):
    async with Agent(EXPERIMENT, sqlite, worker=False) as agent:
        await enrol(agent, 1_400)
        refusal = "BEGIN SELECT RAISE(ABORT, 'no room'); END"
        await sql(sqlite, f"CREATE TRIGGER full BEFORE INSERT ON dia__blocks {refusal}")
    async with Log.existing(sqlite, None, read_only=False, timeout=0.5) as log:
        assert (
            Gather().answer(await look.look(log, lambda in_force: [Gather()])).estimate.n == 1_400
        )
    assert "not kept" in caplog.text


@pytest.mark.slow
async def test_every_way_to_ask_gives_the_same_answer(sqlite, tmp_path):
    async with Agent(EXPERIMENT, sqlite, worker=False) as agent:
        await enrol(agent, 5_000)
        await agent.assign("rare", {"age": 0, "plan": "gold"})
        await agent.erase(unit(10))
        visits = await worker_looks(agent, EffectOn(metric="visits"))
        whole = await reads_everybody(agent)
    reader, shares = Reader(sqlite), []
    before = await sql(sqlite, "SELECT * FROM dia__blocks")
    report = Reader(sqlite, progress=shares.append).report()
    assert await sql(sqlite, "SELECT * FROM dia__blocks") == before
    assert shares == sorted(shares) and len(set(shares)) > 20

    reader.export(tmp_path / "users.parquet")
    for other in (reader.estimate(), analyze(tmp_path / "users.parquet"), whole.estimate):
        assert other.sequential_interval == pytest.approx(report.estimate.sequential_interval)
    assert report.metrics[0].interval == visits.interval
    assert visits.effect == pytest.approx(1, abs=3 * visits.std_error)
    assert reader.estimate().effect_at({"age": 0, "plan": "gold"}) == pytest.approx(2, abs=0.5)

    assert reader.estimate(metric="left").guardrails == report.status.guardrails
    for ours, exact in zip(report.status.guardrails, whole.guardrails, strict=True):
        assert (ours.n, ours.difference) == (exact.n, pytest.approx(exact.difference))
        assert ours.interval == pytest.approx(exact.interval, abs=0.005)
    assert reader.estimate(only={"plan": "a"}).n == 2_499


async def test_a_few_large_refunds_that_no_sample_holds_still_raise_the_alarm(sqlite):
    definition = experiment(**FIELDS | {"metrics": {"refund": {"guardrail": True}}})
    async with Agent(definition, sqlite, worker=False) as agent:
        users = ({"unit_id": n, "covariates": {"age": 1, "plan": "a"}} for n in range(1, 6_001))
        given = await agent.assign_many(users)
        is_unseen = layout.rank(np.arange(1, 6_001)) > 0.5
        harmed = [one for one in np.array(given)[is_unseen] if one.instrument == "email"][-25:]
        await agent.record_many(
            {"unit_id": one.unit_id, "metrics": {"refund": 5_000 * (one in harmed)}}
            for one in given
        )
        found = (await worker_looks(agent)).guardrails
    assert {one.nudge: one.harms for one in found} == {"banner": False, "email": True}


@pytest.mark.slow
async def test_metrics_that_are_added_later_leave_out_the_earlier_users(sqlite):
    async with Agent(experiment(**FIELDS | {"metrics": {}}), sqlite, worker=False) as agent:
        await agent.assign_many(
            {"unit_id": n, "covariates": {"age": 1, "plan": "a"}} for n in range(1_500)
        )
    async with Agent(EXPERIMENT, sqlite, worker=False, amend=True) as agent:
        assert [one.n for one in (await worker_looks(agent)).guardrails] == [0, 0]
        await enrol(agent, 900)
        found, whole = await worker_looks(agent), await reads_everybody(agent)
        assert (await worker_looks(agent, EffectOn(metric="visits"))).n == 900
    assert [one.n for one in found.guardrails] == [one.n for one in whole.guardrails]
    assert found.estimate.n == 900 and found.estimate == whole.estimate
    assert found.estimate.effect == pytest.approx(2, abs=3 * found.estimate.std_error)
