"""Waves, totals and loaded times, through the agent."""

import asyncio
import datetime
import decimal
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dia_agent import Agent, InputError, Reader, SyncAgent
from dia_agent._log.control import windows
from dia_agent._runtime import waves

from ..helpers import experiment, run, sql

DAY = 86_400
UPTAKE = {"none": 0.1, "banner": 0.15, "email": 0.6}


def pairs(given):
    return [(one.unit_id, one.instrument) for one in given]


def totals(given):
    rng = np.random.default_rng(len(given))
    taken = [float(rng.random() < UPTAKE[one.instrument]) for one in given]
    rows = zip(given, taken, strict=True)
    return [{"unit_id": g.unit_id, "treatment": a, "outcome": rng.normal(a)} for g, a in rows]


def codes(status):
    return [one.code for one in status.findings]


async def test_a_wave_is_a_random_part_of_those_who_are_not_enrolled(database, tmp_path):
    async with Agent(experiment(), database, worker=False) as agent:
        await agent.assign_many(range(100))
        first = await agent.assign_wave("one", range(2000), size=400)
        second = await agent.assign_wave("two", [*range(2000), *range(2000)], size=1600)
    numbers = np.array([int(one.unit_id) for one in first])
    assert numbers.min() >= 100 and abs(numbers.mean() - 1050) < 90
    assert abs(np.corrcoef(numbers, np.arange(400))[0, 1]) < 0.15
    assert sorted([*numbers, *(int(one.unit_id) for one in second)]) == [*range(100, 2000)]
    async with Agent(experiment(), f"sqlite:///{tmp_path}/other.db", worker=False) as agent:
        assert pairs(await agent.assign_wave("one", range(1999, 99, -1), 400)) == pairs(first)
    rows = await sql(database, "SELECT wave, size, users FROM dia_waves WHERE finished ORDER BY 1")
    assert [tuple(row.values()) for row in rows] == [("one", 400, 400), ("two", 1600, 1500)]
    rows = await sql(database, "SELECT count(*) AS n FROM dia_samples WHERE wave = 'one'")
    assert rows == [{"n": 400}]


async def test_the_same_name_gives_the_same_wave_whatever_else_has_changed(database, caplog):
    async with Agent(experiment(fallback="none"), database, worker=False) as agent:
        first = await agent.assign_wave("one", range(500), size=100)
        await agent.stop()
        again = await agent.assign_wave("one", range(400, 900), size=300)
        assert again == first and (await agent.status()).enrolled == 100
        assert all(one.is_new for one in first) and not any(one.is_new for one in again)
        with pytest.raises(InputError, match="is stopped, so a wave can enrol nobody"):
            await agent.assign_wave("two", range(500))
    assert "A new wave needs a new name" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("commits", [0, 2])
async def test_a_wave_that_is_killed_is_finished_by_the_next_run(database, tmp_path, commits):
    source = f"""
import os
from dia_agent import Experiment, SyncAgent
from dia_agent._log.ingest import waves as log
from dia_agent._runtime import waves
waves._A_COMMIT, extend, calls = 100, log.extend, []
async def fatal(*arguments):
    calls.append(await extend(*arguments))
    return calls[-1] if len(calls) <= {commits} else os._exit(9)
log.extend = fatal
definition = Experiment(**{experiment().model_dump()})
SyncAgent(definition, {database!r}, worker=False).assign_wave("one", range(1000), 450)
"""
    await asyncio.to_thread(run, sys.executable, "-c", source, code=9)
    async with (
        Agent(experiment(), database, worker=False) as agent,
        Agent(experiment(), f"sqlite:///{tmp_path}/whole.db", worker=False) as undisturbed,
    ):
        given = await agent.assign_wave("one", range(1000), 450)
        assert given == await undisturbed.assign_wave("one", range(1000), 450)
    assert sum(one.is_new for one in given) == 450 - 100 * commits


async def test_two_runs_at_once_beside_live_callers_make_one_wave(database, monkeypatch):
    monkeypatch.setattr(waves, "_A_COMMIT", 60)
    async with Agent(experiment(), database) as one, Agent(experiment(), database) as other:

        async def live():
            return [await other.assign(user) for user in range(0, 1000, 20)]

        first, second, singles = await asyncio.gather(
            *(agent.assign_wave("w", range(1000), 700) for agent in (one, other)), live()
        )
        new = [given.unit_id for given in (*first, *second, *singles) if given.is_new]
        assert first == second and len(first) == 700
        assert len(new) == len(set(new)) == (await one.status()).enrolled


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
async def test_a_frame_gives_covariates_and_eligibility(sqlite, frame):
    columns = {"UNIT_ID": range(60), "SPEND": np.arange(60.0), "mail": ["x"] * 60}
    columns["eligible"] = [["none", "banner"]] * 60
    async with Agent(experiment(covariates={"spend": "number"}, budget=40), sqlite) as agent:
        with pytest.raises(InputError, match="entry at index 1, covariate 'spend' is 'much'"):
            await agent.assign_wave("w", [0, {"unit_id": 1, "covariates": {"spend": "much"}}])
        given = await agent.assign_wave("w", frame(columns))
    assert len(given) == 40 and all(one.probabilities["email"] == 0 for one in given)
    users = Reader(sqlite).samples()
    assert users["spend"] == [float(unit) for unit in users["unit_id"]]


async def test_windows_run_from_the_time_of_sending(database):
    now = time.time()
    async with Agent(experiment(outcome_window="7d", budget=2), database) as agent:
        await agent.assign_wave("monday", ["later"], send_at=now + 3 * DAY)
        await agent.assign_wave("past", ["earlier"], send_at=now - 8 * DAY)
        assert (await agent.record("later", outcome=1)).code == "before_assignment"
        assert (await agent.record("earlier", outcome=1)).code == "late"
        assert (await agent.record("earlier", outcome=1, at=now - 2 * DAY)).status == "stored"
        status = await agent.status()
    assert status.complete == 1 and status.verdict.kind == "too_early"
    assert status.timeline.last_closes_at.timestamp() == pytest.approx(now + 10 * DAY, abs=1e-3)


async def test_a_total_is_never_late_replaces_the_last_and_outranks_events(database):
    definition = experiment(outcome_window="1d", outcome_rule="sum", metrics={"m": {}})
    start = time.time() - 9 * DAY
    async with Agent(definition, database, worker=False) as agent:
        await agent.assign_wave("w", range(80), send_at=start)
        await agent.record(0, outcome=5, metrics={"m": 5}, event_id="a", at=start + 60)
        for amount, status in ((30, "stored"), (30, "duplicate"), (20, "stored")):
            rows = [{"unit_id": n, "outcome": amount, "metrics": {"m": amount}} for n in range(81)]
            *own, stranger = await agent.record_many(rows, totals=True)
            assert {one.status for one in own} == {status} and stranger.code == "unknown_user"
        await agent.record(0, 1, outcome=7, metrics={"m": 7}, event_id="b", at=start + 90)
        with pytest.raises(InputError, match="a total has an event_id or a time"):
            await agent.record_many([{"unit_id": 0, "outcome": 1, "at": start}], totals=True)
        assert (await agent.status()).events["held"] == 0
    users = Reader(database).samples()
    assert set(users["outcome"]) == set(users["m"]) == {20} and sum(users["treatment"]) == 1


async def test_windows_close_as_far_as_results_are_loaded_and_the_views_agree(database):
    fields = {"outcome_window": "7d", "treatment_window": "1d", "metrics": {"m": {"window": "3d"}}}
    now = time.time()
    async with Agent(experiment(wait_for_loads=True, **fields), database, worker=False) as agent:
        await agent.assign_wave("one", range(40), send_at=now - 20 * DAY)
        await agent.assign_wave("two", range(70), send_at=now - 10 * DAY)

        async def counts():
            status, estimate = await agent.status(), await agent.estimate(metric="m")
            views = [
                f"SELECT * FROM {view} WHERE complete" for view in ("dia_samples", "dia_metrics")
            ]
            complete, measured = [len(await sql(database, query)) for query in views]
            known = await sql(database, "SELECT * FROM dia_samples WHERE treatment IS NOT NULL")
            assert status.complete == complete == (await agent.estimate()).n
            assert estimate.n == min(measured, len(known))
            return len(known), complete, measured, "loads_overdue" in codes(status)

        assert await counts() == (0, 0, 0, True)
        assert "Loaded: treatment, outcome, m not yet" in (await agent.status()).verdict.reason
        await agent.loaded_through(now - 12 * DAY, values=["outcome"])
        assert await counts() == (0, 0, 0, True)
        await agent.loaded_through(now - 8 * DAY)
        assert await counts() == (70, 40, 40, True)
        for through in (now - DAY, now - 30 * DAY):
            await agent.loaded_through(through)
            assert await counts() == (70, 70, 70, False)
        for arguments, message in (((now + DAY,), "still to come"), ((now, ["x"]), "name some of")):
            with pytest.raises(InputError, match=message):
                await agent.loaded_through(*arguments)
    page = Reader(database).report()
    assert "Results loaded through" in page.html and "Loaded: " in str(page.status)


async def test_the_verdict_waits_for_the_last_load_and_a_late_load_is_no_dead_feed(sqlite):
    definition = experiment(wait_for_loads=True, outcome_window="1d", budget=900, control="none")
    now = time.time()
    async with Agent(definition, sqlite, worker=False) as agent:
        first = await agent.assign_wave("one", range(900), 300, send_at=now - 20 * DAY)
        await agent.assign_wave("two", range(900), send_at=now - 10 * DAY)
        await agent.record_many(
            [row | {"outcome": 1 + n % 3} for n, row in enumerate(totals(first))], totals=True
        )
        await agent.loaded_through(now - 15 * DAY)
        status = await agent.status()
    assert status.verdict.kind == "go_on" and status.health.warnings == ()


async def test_only_the_call_that_enrols_a_user_says_so(database):
    async with Agent(experiment(fallback="none"), database) as agent:
        assert [one.is_new for one in await agent.assign_many([1, 2, 1])] == [True, True, False]
        racing = await asyncio.gather(*(agent.assign(user) for user in (2, 3, 3)))
        assert [one.is_new for one in racing] == [False, True, False]
        await agent.pause()
        assert not (await agent.assign(4)).is_new


@pytest.mark.slow
@pytest.mark.parametrize("how", ["a wave", "a batch", "closing"])
def test_a_job_that_lives_for_seconds_gets_its_redesign(sqlite, how):
    definition = experiment(search={"steps": 0}, control="none")
    with SyncAgent(definition, sqlite, worker=how != "a wave") as agent:
        agent.record_many(totals(agent.assign_many(range(1000))))
        if how == "a wave":
            assert agent.assign_wave("w", range(1200))[0].policy_version == 1
        if how == "a batch":
            assert agent.assign_many(range(1000, 1200))[0].policy_version == 1
    assert Reader(sqlite).status().policy.version == 1


@pytest.mark.slow
def test_an_overdue_redesign_is_a_finding_until_it_has_run(sqlite):
    with SyncAgent(experiment(search={"steps": 0}), sqlite, worker=False) as agent:
        agent.record_many(totals(agent.assign_many(range(1000))))
        assert "redesign_overdue" not in codes(agent.status())
        agent.assign_many(range(1000, 1500))
        assert "about 500 users were enrolled while it was due" in str(agent.status())
        agent.reoptimize()
        assert "redesign_overdue" not in codes(agent.status())


async def test_values_as_warehouses_and_their_drivers_give_them(sqlite):
    now = datetime.datetime.now(datetime.UTC)
    behind = now - datetime.timedelta(hours=8)
    times = [f"{now:%F %T.%f} UTC", f"{behind:%F %T.%f} -0800", f"{behind:%F %T.%f} Etc/GMT+8"]
    async with Agent(experiment(), sqlite) as agent:
        await agent.assign(7)
        await agent.record_many(
            {"UNIT_ID": decimal.Decimal("7.0"), "OUTCOME": 1, "AT": at} for at in times
        )
        assert (await agent.record(7, outcome=1, at=now.date())).status == "stored"
        with pytest.raises(InputError, match="ISO 8601"):
            await agent.record(7, outcome=1, at=f"{now:%F %T} CST")
    rows = await sql(sqlite, "SELECT happened_at FROM dia__events WHERE seq < 4")
    assert [row["happened_at"] for row in rows] == [now.timestamp()] * 3


async def test_a_redesign_is_due_by_the_users_whose_windows_have_closed_in_any_order(sqlite):
    now = time.time()
    async with Agent(
        experiment(outcome_window="1d", batch_size=500), sqlite, worker=False
    ) as agent:
        await agent.assign_wave("later", range(600), send_at=now + DAY)
        await agent.assign_wave("earlier", range(610), send_at=now - 2 * DAY)
        log = agent._open().log
        assert await log.read(partial(windows.known_treatments, log.experiment)) == 10
