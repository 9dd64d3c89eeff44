"""Stopping early, for an effect or for futility, through a real log."""

import numpy as np
import pytest

from benchmarks.looks import followed, samples_of
from benchmarks.products import Planned, Product
from dia_agent import Agent, Reader, analyze
from dia_agent._inference.infer import infer
from dia_agent._inference.intervals.outlook import Horizon

from ..helpers import experiment

FIELDS = {"instruments": ["none", "email"], "control": "none", "batch_size": 10**6}


async def enrol(agent, start, stop, effect, silent=0):
    """One user in `silent` never reports."""
    rng, given = np.random.default_rng(start), await agent.assign_many(range(start, stop))
    taken = rng.random(len(given)) < [0.2 + 0.5 * (one.instrument == "email") for one in given]
    await agent.record_many(
        {"unit_id": user, "treatment": treatment, "outcome": outcome}
        for user, treatment, outcome in zip(
            range(start, stop), taken, rng.normal(effect * taken), strict=True
        )
        if not silent or user % silent
    )
    return (await agent.status()).verdict, await agent.estimate()


async def test_an_early_stop_says_so_and_so_does_taking_it_back(sqlite):
    async with Agent(experiment(**FIELDS), sqlite, worker=False) as agent:
        verdict, found = await enrol(agent, 0, 1000, effect=1)
        low, high = found.sequential_interval
        assert verdict.kind == "conclusive" and "tends to be too large" in verdict.reason
        assert f"sequential interval: {low:.3g} to {high:.3g}" in found.headline
        assert "tends to be too large" in found.headline
        verdict, found = await enrol(agent, 1000, 2000, effect=-1)
        assert verdict.kind == "go_on" and "taken back, because the users since" in verdict.reason
        _, found = await enrol(agent, 2000, 5000, effect=1)
        assert "95% interval" in found.headline and "too large" not in found.headline


@pytest.mark.parametrize(("effect", "is_futile"), [(0, True), (0.15, False)])
async def test_futility_is_advice_on_going_on(sqlite, effect, is_futile):
    async with Agent(experiment(**FIELDS), sqlite, worker=False) as agent:
        assert not (await enrol(agent, 0, 500, effect))[0].futile
        verdict, found = await enrol(agent, 500, 4000, effect)
    assert verdict.futile == is_futile, found
    assert not is_futile or (verdict.kind == "go_on" and "unlikely" in verdict.title)


@pytest.mark.parametrize(("enrolled", "is_tuned"), [(100, True), (1000, False)])
async def test_only_a_budget_that_no_result_has_swayed_moves_the_last_look(
    sqlite, enrolled, is_tuned
):
    async with Agent(experiment(**FIELDS), sqlite, worker=False) as agent:
        await enrol(agent, 0, enrolled, effect=0)
    async with Agent(experiment(**FIELDS, budget=2000), sqlite, worker=False, amend=True) as agent:
        _, found = await enrol(agent, enrolled, 2000, effect=0)
    ratio = np.ptp(found.sequential_interval) / np.ptp(found.interval)
    assert ratio < 1.12 if is_tuned else ratio > 1.3


async def test_the_last_look_does_not_wait_for_outcomes_that_never_come(sqlite):
    async with Agent(experiment(**FIELDS, budget=2000), sqlite, worker=False) as agent:
        verdict, found = await enrol(agent, 0, 2000, effect=0, silent=30)
    assert verdict.kind == "budget_spent" and found.n < 1950
    assert np.ptp(found.sequential_interval) < 1.12 * np.ptp(found.interval)


async def test_an_export_has_the_same_sequential_interval_and_headline(sqlite):
    async with Agent(experiment(**FIELDS), sqlite, worker=False) as agent:
        _, found = await enrol(agent, 0, 3000, effect=0.5)
    exported = analyze(Reader(sqlite).samples())
    assert exported.sequential_interval == pytest.approx(found.sequential_interval)
    assert exported.headline == found.headline


def test_past_the_budget_a_new_look_gets_only_the_reserve():
    world = Product("normal", 2, has_effect=False)
    run, _ = followed(world, world.experiment(batch_size=8000), seed=0, looks=1)
    found = infer(samples_of(run, world.experiment()), horizon=Horizon(1000))
    assert np.ptp(found.sequential_interval) > 1.8 * np.ptp(found.interval)


def test_a_direct_effect_is_not_conclusive_on_its_way_to_being_caught():
    world = Planned((0.2, 0.25), 0.12, 0.1, direct=0.03)
    _, looks = followed(world, world.experiment(budget=40_000, batch_size=40_000), seed=0, looks=20)
    kinds = [look.verdict.kind for look in looks]
    assert "conclusive" not in kinds and kinds[-1] == "do_not_trust"
    assert any("implies a rate outside" in look.verdict.reason for look in looks)


def test_the_benchmark_s_looks_are_those_of_a_fresh_analysis():
    world = Product("revenue", 10, "sorted-waves")
    run, looks = followed(world, world.experiment(), seed=0, looks=3)
    fresh = infer(samples_of(run, world.experiment()).take(slice(16_000)), horizon=Horizon(24_000))
    assert looks[1].estimate.sequential_interval == pytest.approx(
        fresh.sequential_interval, rel=1e-3
    )


async def test_users_past_the_budget_do_not_move_the_last_look(sqlite):
    async with Agent(
        experiment(**FIELDS, budget=1000, hold_period=0.001), sqlite, worker=False
    ) as agent:
        _, last = await enrol(agent, 0, 1000, effect=0, silent=2)
        _, later = await enrol(agent, 1000, 1800, effect=0, silent=2)
    assert np.ptp(last.sequential_interval) < 1.05 * np.ptp(last.interval)
    assert np.ptp(later.sequential_interval) >= 0.99 * np.ptp(last.sequential_interval)


async def test_at_a_target_precision_the_headline_has_the_verdict_s_interval(sqlite):
    async with Agent(experiment(**FIELDS, target_precision=0.3), sqlite, worker=False) as agent:
        verdict, found = await enrol(agent, 0, 1000, effect=0.15)
    assert verdict.kind == "conclusive" and found.sequential_interval[0] < 0 < found.interval[0]
    assert "raises" in found.headline and "95% interval" in found.headline


async def test_one_huge_value_does_not_silence_a_guardrail_that_is_sent_only_when_it_happens(
    sqlite,
):
    metrics = {"left": {"guardrail": True, "default": None}}
    async with Agent(experiment(**FIELDS, metrics=metrics), sqlite, worker=False) as agent:
        given, rng = await agent.assign_many(range(2000)), np.random.default_rng(0)
        leavers = [one for one in given if rng.random() < 0.01 + 0.07 * (one.instrument == "email")]
        await agent.record_many({"unit_id": one.unit_id, "metrics": {"left": 1}} for one in leavers)
        await agent.record(0, metrics={"left": 1e6})
        assert (await agent.status()).alarms
