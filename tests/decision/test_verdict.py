"""One verdict, the same wherever it is asked for."""

import math
from dataclasses import replace

import pytest

from dia_agent import Agent, Reader, simulate, worlds
from dia_agent._base import cached_task as kept
from dia_agent._decision.evidence import Evidence, Gather
from dia_agent._decision.verdict import with_verdict
from dia_agent._inference.intervals.outlook import Outlook
from dia_agent._inference.result.advice import SUSPECT_RATE, advice
from dia_agent._inference.result.estimate import with_findings

from ..helpers import experiment, feed
from ..stages import DAILY_USERS, age, lessons


async def test_it_follows_an_experiment_through_its_windows(database):
    definition = await lessons(database, days=3, lift=0, budget=1200)
    async with Agent(definition, database, worker=False) as agent:

        async def verdict_after(days):
            await age(database, days)
            status, reader = await agent.status(), Reader(database)
            assert status.verdict == reader.status().verdict == reader.report(0.8).status.verdict
            assert str(status.verdict) in str(status)
            return status.verdict

        early = await verdict_after(0)
        assert early.kind == "too_early" and "The first do on" in early.reason
        assert (await agent.status()).timeline.daily_users == pytest.approx(DAILY_USERS, rel=0.02)
        waiting = await verdict_after(5.5)
        assert (waiting.kind, waiting.users, waiting.days) == ("go_on", 0, 2)
        assert (await verdict_after(2)).kind == "budget_spent"


@pytest.fixture(scope="module")
def found():
    world = worlds.iv(3)
    return simulate(world, world.experiment(search={"steps": 0}))[0].estimate


@pytest.fixture
async def judge(sqlite, found):
    async with Agent(experiment(), sqlite) as agent:
        await agent.assign("u")
        blank = await agent.status()

    def verdict(
        errors,
        *,
        checks=None,
        users=3000,
        state="running",
        lacking=0,
        paused=(),
        findings=(),
        **fields,
    ):
        """The effect lies so many standard errors from zero.

        The sequential interval reaches 3 of them, and 2.16 at an end that was planned.
        """
        definition = experiment(**fields)
        has_ended = users == definition.budget or definition.cost_budget is not None

        def interval(errors, reach):
            return (errors - reach) * found.std_error, (errors + reach) * found.std_error

        estimate = replace(
            found,
            effect=errors * found.std_error,
            interval=interval(errors, 1.96),
            sequential_interval=interval(errors, 2.16 if has_ended else 3),
            _outlook=Outlook(users, abs(errors), 1 / 5000, open_critical=3),
            _lacking=lacking,
            diagnostics=replace(found.diagnostics, **checks or {}),
        )
        estimate = with_findings(estimate, *findings, *advice(estimate.diagnostics, bounded=True))
        status = replace(
            blank,
            enrolled=users,
            complete=users,
            state=state,
            paused_instruments=paused,
            timeline=replace(blank.timeline, daily_users=100),
            budget=definition.budget,
            target_precision=definition.target_precision,
            cost_budget=definition.cost_budget,
            spent=definition.cost_budget,
        )
        evidence = Evidence(estimate, (), last_nudged=users, read_at=0)
        return with_verdict(status, definition, evidence).verdict

    return verdict


@pytest.mark.parametrize("sign", [1, -1])
def test_every_look_goes_by_the_sequential_interval(judge, sign):
    assert judge(3.1 * sign).kind == "conclusive"
    assert judge(2.5 * sign).kind == "go_on"
    assert judge(2.5 * sign, state="stopped").kind == "budget_spent"
    assert judge(2.5 * sign, users=5000).kind == "conclusive"
    assert judge(2.5 * sign, users=9000).kind == "budget_spent"
    assert judge(1.5 * sign, users=5000).kind == "budget_spent"


def test_going_on_is_for_as_long_as_the_effect_needs(judge):
    near, far = judge(2.9, budget=10**6), judge(1.5, budget=10**6)
    # Twice the standard errors take four times the information of the 5,000 users behind it.
    assert near.users < 500 and far.users == pytest.approx(15_000, rel=0.25)
    assert far.days == math.ceil(far.users / 100) and "more users and" in far.title
    assert judge(0.1).users == 2000 and judge(0.1, state="paused").days is None


def test_a_target_precision_is_the_goal(judge, found):
    assert judge(9, target_precision=found.precision / 1.1).kind == "go_on"
    assert "consider raising it" in judge(9, target_precision=found.precision / 9).reason
    assert judge(0.1, target_precision=2 * found.precision).kind == "conclusive"


def test_the_end_of_the_money_is_a_planned_end(judge):
    money = {"costs": {"banner": 1, "email": 1}, "cost_budget": 100}
    assert "money for nudges is gone" in judge(1, **money).reason
    assert "raise the cost_budget" in judge(1, **money).reason
    assert judge(2.5, **money).kind == "conclusive"


def test_an_effect_of_over_100_points_that_the_data_lean_against_is_never_conclusive(judge, found):
    errors = 1.72 / found.std_error
    assert judge(errors, users=5000).kind == "conclusive"
    verdict = judge(errors, users=5000, findings=[SUSPECT_RATE])
    assert verdict.kind == "budget_spent" and "outside 0 to 100%" in verdict.reason


def test_the_reason_is_the_real_one(judge, found):
    rare = judge(4, lacking=500, state="stopped")
    assert rare.title == "Ended without an answer" and "too few outcomes differ" in rare.reason
    assert "too few outcomes differ" in judge(4, lacking=500).reason
    idle = judge(1, paused=("banner", "email"))
    assert "resume or add a nudge" in idle.reason and idle.days is None
    missed = judge(9, users=5000, target_precision=found.precision / 2)
    assert missed.kind == "conclusive" and "short of the target" in missed.reason


async def test_a_small_log_is_analyzed_only_when_it_has_changed(sqlite, monkeypatch):
    world, calls, answer = worlds.iv(3), [], Gather.answer
    monkeypatch.setattr(Gather, "answer", lambda *given: calls.append(1) or answer(*given))
    async with Agent(world.experiment(seed=0), sqlite, worker=False) as agent:
        await feed(agent, world, 0, 500)
        before = await agent.status()
        assert await agent.status() == before and len(calls) == 1
        await agent.record(7, outcome=1000)
        assert (await agent.status()).verdict != before.verdict


async def test_a_burst_of_users_is_no_pace(sqlite):
    async with Agent(experiment(), sqlite, worker=False) as agent:
        for start in range(0, 100, 10):
            await agent.assign_many(range(start, start + 10))
        assert (await agent.status()).timeline.daily_users is None


@pytest.mark.slow
async def test_a_kept_result_gives_way_to_the_budget_and_to_time(sqlite, monkeypatch):
    monkeypatch.setattr("dia_agent._base.limits.LARGE_LOG", 100)
    world = worlds.iv(3)
    async with Agent(world.experiment(budget=1000), sqlite, worker=False, timeout=60) as agent:
        await feed(agent, world, 0, 995)
        await agent.status()
        monkeypatch.setattr(kept, "_REST", 0)  # From the next result on.
        for start in (995, 1000):
            await feed(agent, world, start, start + 5)
            assert (await agent.status()).verdict == Reader(sqlite).status().verdict


@pytest.mark.parametrize("check", ["assignment_p", "missing_p", "overidentification_p"])
def test_a_failed_check_outranks_a_clear_effect(judge, check):
    assert judge(9, checks={check: 1e-4}).kind == "do_not_trust"


@pytest.mark.slow
async def test_a_large_log_is_analyzed_seldom_and_a_broken_worker_spares_the_status(
    sqlite, monkeypatch
):
    monkeypatch.setattr("dia_agent._base.limits.LARGE_LOG", 100)
    world = worlds.iv(3)
    async with Agent(world.experiment(seed=0), sqlite, worker=False, timeout=60) as agent:
        await feed(agent, world, 0, 1000)
        first = (await agent.status()).verdict
        assert first.kind == "conclusive"
        agent._parts.process._stop()
        monkeypatch.setenv("DIA_PYTHON", "false")
        await feed(agent, world, 1000, 1005)
        assert (await agent.status()).verdict == first
        await feed(agent, world, 1005, 1100)
        status = await agent.status()
    assert (status.enrolled, status.verdict) == (1100, None)
