import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dia_agent import Agent, InputError, WorkerError, analyze, worlds
from dia_agent._log.control import leases
from dia_agent._planning.simulate import design_efficiency
from examples.custom_estimator import Multiplicative

from ..helpers import chances, feed, probability_columns, script, sql, until

WORLD = worlds.iv(5)


def definition(**fields):
    return WORLD.experiment(**{"seed": 0, "batch_size": 500} | fields)


def worker_process(agent):
    return agent._parts.process._process


async def version_reaches(agent, version):
    async def reached():
        return (await agent.status()).policy.version >= version

    await until(reached)


@pytest.mark.slow
async def test_the_main_job(database):
    world = worlds.civ(6)
    experiment = world.experiment(budget=3000, seed=0, effect_modifiers=["x2"])
    async with (
        Agent(experiment, database, worker=False) as agent,
        Agent(experiment, database, worker=False) as stale,
    ):
        await stale.assign(0, {"x1": 1})
        _, first = await feed(agent, world, 0, 1000)
        record = await agent.reoptimize()
        users, second = await feed(stale, world, 1000, 2000)
        await agent.pause_instrument("nudge-1")
        await agent.assign_many(
            {"unit_id": n, "eligible": world.instruments[2:]} for n in range(2000, 2300)
        )
        await feed(agent, world, 2000, 2500)
        await agent.reoptimize()
        await feed(agent, world, 2500, 3000)
        assert "budget of 3,000 users is spent" in (await agent.reoptimize()).reason
        past_budget = await agent.assign("one more")
        everyone = await agent.assign_many(range(3000))
        result = await agent.estimate()
        assert past_budget.policy_version == (await agent.status()).policy.version > 0

    assert (record.served, record.version, record.samples_used) == (True, 1, 1000)
    assert {one.policy_version for one in second} == {1} and everyone[:2000] == first + second
    assert design_efficiency(world, users, chances(second)) > 0.85
    assert chances(second).min() > 0 and not chances(everyone[2000:])[:, 0].any()

    everyone.append(past_budget)  # The average effect is over users without an outcome too.
    rows = await sql(database, "SELECT * FROM dia_samples ORDER BY arrival")
    assert [row["probability"] for row in rows] == [one.probability for one in everyone]
    data = {name: [row[name] for row in rows] for name in ("instrument", "treatment", "outcome")}
    data |= {x: [json.loads(row["covariates"]).get(x) for row in rows] for x in world.covariates}
    data |= dict(zip(probability_columns(world).values(), chances(everyone).T, strict=True))
    again = analyze(
        data, *[*data][:3], ["x2", "x1"], probability_columns(world), effect_modifiers=["x2"]
    )
    assert again.interval == pytest.approx(result.interval, rel=1e-9)
    assert abs(result.effect - world.effect(users)) < 3 * result.std_error

    stored = (await sql(database, "SELECT * FROM dia_policies ORDER BY version"))[1]
    assert stored["samples_used"] == 1000 and stored["error_after"] < stored["error_before"]
    assert json.loads(stored["mean_probabilities"]) == pytest.approx(record.mean_probabilities)


@pytest.mark.slow
async def test_a_batch_triggers_one_worker_among_several_agents(database):
    async with Agent(definition(), database) as one, Agent(definition(), database) as other:
        await feed(one, WORLD, 0, 499)
        await asyncio.sleep(0.5)
        assert worker_process(one) is worker_process(other) is None
        await feed(one, WORLD, 499, 500)
        await version_reaches(other, 1)
        await asyncio.sleep(0.5)
        assert [worker_process(one), worker_process(other)].count(None) == 1
    assert len(await sql(database, "SELECT * FROM dia_policies")) == 2


@pytest.mark.slow
async def test_time_triggers_and_windows_close_without_any_call(sqlite):
    async with Agent(
        definition(reoptimize_interval=0.2, batch_size=4000, outcome_window=3), sqlite
    ) as agent:
        await feed(agent, WORLD, 0, 400)
        await version_reaches(agent, 1)


async def test_without_a_worker_nothing_starts_and_too_few_samples_change_nothing(sqlite):
    async with Agent(definition(batch_size=5), sqlite, worker=False) as agent:
        await feed(agent, WORLD, 0, 10)
        await asyncio.sleep(0.5)
        assert worker_process(agent) is None
        record = await agent.reoptimize()
        assert (record.served, record.version) == (False, None) and "too few" in record.reason


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP], ids=["crash", "hang"])
async def test_a_crash_or_a_hang_leaves_the_old_policy_serving_and_is_retried(sqlite, blow, caplog):
    async with Agent(definition(search={"steps": 0}), sqlite, worker_timeout=5) as agent:
        await feed(agent, WORLD, 0, 500)
        victim = await until(lambda: worker_process(agent))
        victim.send_signal(blow)
        assert (await agent.assign("meanwhile")).policy_version == 0
        await until(lambda: "the old policy serves" in caplog.text)
        agent._parts.process._timeout = 60  # On a busy machine, the next needs longer to start.
        await version_reaches(agent, 1)
        assert victim.poll() is not None and (await agent.status()).worker_error is None
        survivor = worker_process(agent)
    assert "the old policy serves" in caplog.text and survivor.poll() is not None


@pytest.mark.slow
async def test_a_worker_that_lost_its_lease_cannot_publish(database, monkeypatch):
    monkeypatch.setattr(leases, "SECONDS", 600)
    quick = definition(search={"steps": 0})
    async with (
        Agent(quick, database, worker=False) as slow,
        Agent(quick, database, worker=False) as other,
    ):
        await feed(slow, WORLD, 0, 500)
        attempt = asyncio.create_task(slow._parts.scheduler._when_free())
        frozen = await until(lambda: worker_process(slow))
        frozen.send_signal(signal.SIGSTOP)
        takeover = asyncio.create_task(other.reoptimize())
        await asyncio.sleep(0.5)
        assert worker_process(other) is None  # It waits for the lease.
        await sql(database, "UPDATE dia__leases SET expires_at = 0")
        assert (await takeover).version == 1
        frozen.send_signal(signal.SIGCONT)
        with pytest.raises(WorkerError, match="lost its lease"):
            await attempt
    assert len(await sql(database, "SELECT * FROM dia_policies")) == 2


@pytest.mark.slow
async def test_the_heartbeat_keeps_a_slow_worker_its_lease(sqlite, monkeypatch):
    monkeypatch.setattr(leases, "SECONDS", 3.0)
    async with Agent(definition(search={"steps": 0}), sqlite) as one:
        await feed(one, WORLD, 0, 500)
        frozen = await until(lambda: worker_process(one))
        frozen.send_signal(signal.SIGSTOP)
        async with Agent(one.experiment, sqlite) as other:
            await asyncio.sleep(5)
            assert worker_process(other) is None
        frozen.send_signal(signal.SIGCONT)
        await version_reaches(one, 1)


@pytest.mark.slow
async def test_a_rollback_stays_until_the_next_explicit_reoptimization(database):
    async with Agent(definition(search={"steps": 0}), database) as agent:
        await feed(agent, WORLD, 0, 500)
        await version_reaches(agent, 1)
        with pytest.raises(InputError, match=r"policy 7 was never in service.*\[0, 1\]"):
            await agent.rollback(7)
        await agent.rollback(0)
        _, given = await feed(agent, WORLD, 500, 1500)
        await asyncio.sleep(0.6)
        status = await agent.status()
        assert (status.policy.version, status.pinned) == (0, True) and np.ptp(chances(given)) == 0
        assert (await agent.reoptimize()).version == 2 and not (await agent.status()).pinned


async def test_a_rollback_during_a_run_wins(sqlite):
    async with Agent(definition(search={"steps": 0}), sqlite, worker=False) as agent:
        await feed(agent, WORLD, 0, 500)
        attempt = asyncio.create_task(agent.reoptimize())
        frozen = await until(lambda: worker_process(agent))
        frozen.send_signal(signal.SIGSTOP)
        await agent.rollback(0)
        frozen.send_signal(signal.SIGCONT)
        assert not (await attempt).served and (await agent.status()).pinned
    stored = await sql(sqlite, "SELECT * FROM dia_policies WHERE version = 1")
    assert not stored[0]["served"] and "rolled back" in stored[0]["reason"]


class Broken(Multiplicative):
    def first_loss(self, first, batch):
        print("noise on standard output")
        raise ArithmeticError("no good")


@pytest.mark.slow
async def test_a_failing_estimator_is_reported_and_the_log_names_no_code(sqlite):
    async with Agent(definition(estimator=Broken()), sqlite, worker=False) as agent:
        await feed(agent, WORLD, 0, 100)
        with pytest.raises(WorkerError, match="ArithmeticError: no good"):
            await agent.reoptimize()
        status = await agent.status()
    assert status.policy.version == 0 and "no good" in status.worker_error
    assert b"Broken" not in Path(sqlite.removeprefix("sqlite:///")).read_bytes()


@pytest.mark.slow
async def test_a_large_log_is_analyzed_in_the_worker_with_the_same_result(sqlite, monkeypatch):
    async with Agent(definition(), sqlite, worker=False) as agent:
        await feed(agent, WORLD, 0, 300)
        here = await agent.estimate(level=0.9)
        monkeypatch.setattr("dia_agent._base.limits.LARGE_LOG", 100)
        polls = await asyncio.gather(*(agent.estimate(level=0.9) for _ in range(20)))
        there = polls[0]
        assert len(set(map(id, polls))) <= 2  # One that was running, and one that all others share.
        assert worker_process(agent) and there.to_dict() == here.to_dict()


@pytest.mark.slow
def test_an_unguarded_script_runs_once_and_never_loads_torch(tmp_path):
    output = script(
        tmp_path,
        """
        import sys
        import uvloop
        from dia_agent import Agent, worlds

        print("started")
        world = worlds.civ(3)

        async def main():
            async with Agent(world.experiment(estimator="neural"), "sqlite:///log.db") as agent:
                for user in range(300):
                    given = await agent.assign(user, {"x1": user % 2})
                    took = given.instrument == "nudge-2"
                    await agent.record(user, took, 2 * took + user % 7 / 7)
                print("scipy" in sys.modules, (await agent.reoptimize()).served)
                print(round((await agent.estimate()).effect_at({"x1": 1})), "torch" in sys.modules)

        uvloop.run(main())
        """,
    )
    assert output.split("\n") == ["started", "False True", "2 False", ""]


@pytest.mark.slow
async def test_the_worker_ends_when_its_parent_is_killed(sqlite):
    import psutil

    source = f"""
import asyncio, functools, time
from dia_agent import Agent, worlds
async def main():
    async with Agent(worlds.iv().experiment(), {sqlite!r}) as agent:
        print(await agent._parts.process.call(__import__("os").getpid), flush=True)
        await agent._parts.process.call(functools.partial(time.sleep, 100))
asyncio.run(main())
"""
    parent = await asyncio.create_subprocess_exec(
        sys.executable, "-c", source, stdout=asyncio.subprocess.PIPE
    )
    child = psutil.Process(int(await parent.stdout.readline()))
    await asyncio.sleep(0.2)
    os.kill(parent.pid, signal.SIGKILL)
    await until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE, 20)
    await parent.wait()


def test_a_worker_whose_parent_has_gone_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as nobody:
        command = [sys.executable, "-m", "dia_agent._runtime.worker"]
        ended = subprocess.run(command, input=b"", stdout=nobody, stderr=subprocess.PIPE)
    assert (ended.returncode, ended.stderr) == (1, b"")
