"""Whose effect the headline is, and the checks that qualify it."""

import math

import numpy as np
import pytest

from benchmarks import studies
from benchmarks.worlds import CASES, FIVE, Purchases, Threshold, ZeroTier
from dia_agent import Agent, analyze, simulate, worlds

from ..helpers import feed

NO_SEARCH = {"search": {"steps": 0}}


def logged(world, budget=5000, allocation="adaptive", seed=0, **fields):
    experiment = world.experiment(budget=budget, **NO_SEARCH | fields)
    return simulate(world, experiment, allocation=allocation, seed=seed)[0]


@pytest.mark.parametrize("name", ["spending", "conversion", "zero-tier"])
@pytest.mark.parametrize("batch_size", [10_000, 100_000], ids=["adaptive", "fixed"])
def test_quiet_users_count_no_more_than_noisy_ones(name, batch_size):
    run = logged(CASES[name][0](), 100_000, batch_size=batch_size)
    assert abs(run.estimate.effect - run.truth) < 2.5 * run.estimate.std_error < 0.6 * run.truth


def test_a_stratum_with_a_small_chance_of_the_nudge_counts_in_full():
    rng = np.random.default_rng(0)
    is_rare = rng.random(60_000) < 0.5
    chance = np.where(is_rare, 0.08, 0.5)
    z = 1 * (rng.random(60_000) < chance)
    a = rng.random(60_000) < 0.1 + 0.6 * z
    y = a * (1 + 2 * is_rare) + rng.standard_normal(60_000)
    data = {"z": z, "a": a, "y": y, "rare": is_rare, "p_0": 1 - chance, "p_1": chance}
    result = analyze(data, "z", "a", "y", ["rare"], "p_")
    assert result.effect == pytest.approx(2, abs=0.08)
    assert result.textbook.effect == pytest.approx(1.45, abs=0.08)  # It weighs by p (1 - p).


def test_a_segment_that_cannot_be_measured_still_shows_a_disagreement():
    result = logged(ZeroTier(*FIVE)).estimate
    assert math.isnan(result.segments[0].effect)
    assert "The effect differs with 'tier'" in result.warnings[0]


def test_the_headline_says_among_whom():
    assert "among the users whom 'nudge-4' moves." in str(logged(Threshold(*FIVE)).estimate)
    assert logged(worlds.segments()).estimate.among == "the users whom the nudges move"
    with_modifiers = logged(worlds.segments(), 2000, effect_modifiers=["segment"])
    assert with_modifiers.estimate.among == "all enrolled users"


def test_each_nudge_has_the_effect_of_its_own_users_against_the_lowest_uptake():
    rng = np.random.default_rng(0)
    z, rank = rng.integers(3, size=30_000), rng.random(30_000)
    in_first, in_second = (rank > 0.1) & (rank < 0.4), rank > 0.7
    a = (rank < 0.1) | (in_first & (z == 0)) | (in_second & (z == 2))
    y = a * np.where(in_first, 1.2, 0.7) + rng.standard_normal(30_000)
    result = analyze({"z": z, "a": a, "y": y}, "z", "a", "y")
    assert result.diagnostics.reference == "1" and "nudges disagree" in result.warnings[0]
    for nudge, arm in zip(result.nudges, (0, 2), strict=True):
        pair = np.isin(z, (arm, 1))
        alone = analyze({"z": z[pair], "a": a[pair], "y": y[pair]}, "z", "a", "y")
        assert (nudge.effect, nudge.std_error) == pytest.approx((alone.effect, alone.std_error))
        assert nudge.interval == pytest.approx(alone.interval, abs=2e-3)


def test_the_direct_effect_that_erases_the_result_does_so():
    data = logged(Threshold(0.1, 0.15, 0.2, 0.45, 0.5), 20_000, batch_size=4000).data
    result = analyze(data, probabilities="p_")
    direct = result.diagnostics.direct_effect

    def without(size):
        outcome = data["outcome"] - size * (data["instrument"] == direct.nudge)
        return analyze({**data, "outcome": outcome}, probabilities="p_")

    assert without(direct.erases).effect == pytest.approx(0, abs=result.std_error)
    assert without(direct.makes_unclear).interval[0] == pytest.approx(0, abs=result.std_error)
    assert "has no power against a direct effect of 'nudge-4'" in result.notes[1]
    assert result.warnings == ()


def test_the_check_for_disagreement_has_the_power_that_it_states():
    caught = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        z = rng.integers(3, size=6000)
        a = rng.random(6000) < np.array([0.1, 0.6, 0.8])[z]
        data = {"instrument": z, "treatment": a, "outcome": a + rng.standard_normal(6000)}
        data["outcome"] += analyze(data).diagnostics.direct_effect.detectable * (z == 2)
        caught.append("nudges disagree" in str(analyze(data)))
    assert 0.65 <= np.mean(caught) <= 0.95
    assert "has no power: it needs three" in str(logged(Threshold(0.1, 0.9), 1000).estimate)


def test_a_fading_effect_is_shown_by_period_and_not_blamed_on_the_baseline():
    class Fading(Threshold):
        def effect(self, users):
            return np.exp(-users["arrival"] / 2500)

    results = [logged(Fading(*FIVE), seed=seed).estimate for seed in range(6)]
    assert not any("The baseline outcome drifts" in str(result) for result in results)
    assert sum("by period" in " ".join(result.warnings) for result in results) >= 3
    by_period = np.mean([[one.effect for one in result.periods] for result in results], axis=0)
    assert by_period == pytest.approx(np.exp(-np.arange(500, 5000, 1000) / 2500), abs=0.2)


def test_a_covariate_from_after_the_nudge_is_named_with_the_effect_without_it():
    data = dict(logged(Threshold(*FIVE), allocation="uniform").data)
    noise = np.random.default_rng(1).standard_normal(5000)
    data |= {
        "early": data["outcome"] - data["treatment"] + noise,
        "late": data["treatment"] + noise,
    }
    clean = analyze(data, covariates=["early"], probabilities="p_")
    assert clean.warnings == () and clean.diagnostics.balance_p > 0.01
    warning = analyze(data, covariates=["early", "late"], probabilities="p_").warnings[0]
    assert "'late' is out of balance" in warning and f"the effect is {clean.effect:.3g}" in warning


@pytest.mark.slow
def test_stopping_at_the_target_precision_covers_with_long_tailed_revenue():
    stops = [studies.stopped_at(Purchases(*FIVE), 8, 10_000, seed) for seed in range(12)]
    assert sum(result.interval[0] < truth < result.interval[1] for result, truth in stops) >= 11
    assert min(result.n for result, _ in stops) > 800


def test_short_tails_are_not_held_back_and_a_few_purchases_are():
    result = logged(Threshold(*FIVE)).estimate
    assert result.precision == pytest.approx(np.ptp(result.interval) / 2, rel=0.01)
    early = logged(Purchases(0.1, 0.9), 300).estimate
    assert early.precision < 1000 and early.users_needed(1000) > 200


@pytest.mark.slow
async def test_users_needed_follows_the_policy_in_service(sqlite):
    world = Threshold(*FIVE)
    experiment = world.experiment(seed=0, budget=10_000, target_precision=0.17, **NO_SEARCH)
    async with Agent(experiment, sqlite, worker=False) as agent:
        await feed(agent, world, 0, 2000)
        if_uniform = (await agent.status()).users_needed
        await agent.reoptimize()
        needed = (await agent.status()).users_needed
        await feed(agent, world, 2000, 2000 + needed)
        assert (await agent.status()).precision == pytest.approx(0.17, rel=0.12)
    assert needed < 0.6 * if_uniform
