"""While a worker runs, a large log's verdict is read from the log."""

import asyncio
import json
import time
from dataclasses import replace

import pytest

from dia_agent import Agent, LogUnavailableError, Reader, worlds
from dia_agent._base import limits
from dia_agent._decision.evidence import Gather
from dia_agent._decision.judgement import Judgement
from dia_agent._decision.progress import Progress
from dia_agent._log.read import columns
from dia_agent._runtime.worker import analyst

from ..helpers import feed, sql, until

WORLD = worlds.iv(3)
FIELDS = {"metrics": {"left": {"guardrail": True}}, "control": WORLD.instruments[0], "seed": 0}
EXPERIMENT = WORLD.experiment(**FIELDS, batch_size=5000, target_precision=0.01)


@pytest.fixture(autouse=True)
def small_logs_count_as_large(monkeypatch):
    monkeypatch.setattr(limits, "LARGE_LOG", 100)
    monkeypatch.setattr(analyst, "_ROUND", 0.1)


def forbid_analyses(patch):
    patch.setattr(columns, "UserColumns", None)
    patch.setenv("DIA_PYTHON", "false")


def kept(url):
    return sql(url, "SELECT * FROM dia__verdicts WHERE judgement <> ''")


@pytest.mark.slow
async def test_every_process_reads_the_worker_s_verdict(database, dia, monkeypatch):
    async with Agent(EXPERIMENT, database, worker=False) as other:
        await feed(other, WORLD, 0, 600)
        await other.record_many({"unit_id": n, "metrics": {"left": 1}} for n in range(0, 600, 9))
        exact = Reader(database).status()
        assert exact.verdict.as_of is None and exact.guardrails and exact.health.feeds
        async with Agent(EXPERIMENT, database) as worker:
            await until(lambda: kept(database))
            with monkeypatch.context() as patch:
                forbid_analyses(patch)
                for status in Reader(database).status(), await other.status():
                    assert status == exact and status.health.feeds == exact.health.feeds
                    assert "as of" in str(status) and status.verdict.as_of
                command = "pause", "--database", database, "--fallback", FIELDS["control"], "--json"
                paused = json.loads(await asyncio.to_thread(dia, *command))
                assert paused["state"] == "paused" and paused["verdict"]["kind"] == "go_on"
            await until(lambda: "resume it first" in Reader(database).status().verdict.reason)

            await other.resume()
            await feed(other, WORLD, 600, 1200)
            own = await worker.status()  # It waits, since the kept one is far behind.
            assert own.precision < exact.precision
            await until(lambda: Reader(database).status().precision == own.precision)
        await feed(other, WORLD, 1200, 1300)
    after = Reader(database).status()
    assert after.verdict.as_of is None and after.precision != own.precision


@pytest.mark.slow
async def test_a_worker_that_fails_leaves_no_verdict_standing(sqlite, monkeypatch, caplog):
    async with Agent(EXPERIMENT, sqlite) as agent:
        await feed(agent, WORLD, 0, 600)
        await until(lambda: kept(sqlite))
        agent._parts.process._stop()
        monkeypatch.setenv("DIA_PYTHON", "false")
        await feed(agent, WORLD, 600, 1200)
        await until(lambda: Reader(sqlite).status().verdict.as_of is None)
    assert "No verdict is kept" in caplog.text


@pytest.mark.slow
async def test_a_load_counts_at_once_and_an_outage_does_not_freeze_the_verdict(sqlite, monkeypatch):
    definition = WORLD.experiment(batch_size=5000, outcome_window=0.5, wait_for_loads=True)
    async with Agent(definition, sqlite) as agent:
        sent_at = time.time() - 60
        given = await agent.assign_wave("first", range(600), send_at=sent_at)
        await agent.record_many(
            ({"unit_id": n, "treatment": n % 2, "outcome": n} for n in range(600)), totals=True
        )
        await until(lambda: kept(sqlite))
        before, standing = Reader(sqlite).status(), agent._parts.standing
        work = standing._work

        async def fail_once():
            standing._work = work
            raise LogUnavailableError("down")

        standing._work = fail_once
        await agent.loaded_through(time.time())
        assert (before.complete, Reader(sqlite).status().complete) == (0, len(given))
        await until(lambda: Reader(sqlite).status().verdict.as_of > before.verdict.as_of)


async def test_an_operation_never_waits_for_a_large_analysis(sqlite, dia, monkeypatch):
    async with Agent(EXPERIMENT, sqlite, worker=False) as agent:
        await feed(agent, WORLD, 0, 200)
    forbid_analyses(monkeypatch)
    status = json.loads(await asyncio.to_thread(dia, "resume", "--database", sqlite, "--json"))
    assert (status["enrolled"], status["verdict"]) == (200, None)


async def test_a_judgement_is_stored_whole_and_an_unknown_one_is_ignored(sqlite):
    async with Agent(EXPERIMENT, sqlite, worker=False) as agent:
        await feed(agent, WORLD, 0, 90)
        status, evidence = await agent.status(), await agent._answer(Gather())
    judgement = Judgement.of(Progress(status, EXPERIMENT, 90), evidence, (), status)
    judgement = replace(judgement, verdict=replace(judgement.verdict, _is_cut_short=True))
    assert Judgement.parsed(judgement.to_json()).to_json() == judgement.to_json()
    assert Judgement.parsed('{"verdict": "of another release"}') is None
