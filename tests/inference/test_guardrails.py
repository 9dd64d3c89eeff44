from itertools import product

import numpy as np
import pytest

from benchmarks.living import guarded, samples_of
from dia_agent._inference.effects.guardrails import _BETS, GuardrailSums
from dia_agent._results.guardrail import guardrail_findings


def test_the_wealth_of_every_bet_has_a_mean_of_at_most_1_by_brute_force():
    rng = np.random.default_rng(0)
    odds, metric = rng.uniform(0.02, 0.6, 8), rng.standard_normal(8)
    chances, mean = np.column_stack([1 - odds, odds]), np.zeros(len(_BETS))
    for drawn in map(np.array, product((0, 1), repeat=8)):
        sums = GuardrailSums.of_residuals(samples_of(chances, drawn, metric), metric)
        mean += np.where(drawn, odds, 1 - odds).prod() * np.exp(
            _BETS * sums.score[1] - sums.cost[1]
        )
    assert (mean <= 1).all() and mean[-1] == pytest.approx(1, abs=1e-4)


def test_one_event_among_a_rare_nudge_s_few_users_is_no_alarm():
    chances = np.tile([0.9997, 0.0003], (10_000, 1))
    drawn, metric = np.zeros((2, 10_000), int)
    drawn[[4000, 5000, 6000]] = 1
    metric[[5000, *range(1, 10_000, 300)]] = 1
    (result,) = guarded(chances, drawn, metric)
    assert result.mean == pytest.approx(1 / 3) and not result.harms and result.interval[0] <= 0


def test_a_nudge_that_is_favoured_while_the_rate_rises_is_not_blamed():
    rng, late = np.random.default_rng(0), np.arange(40_000) >= 20_000
    odds = np.where(late, 0.5, 0.02)
    drawn, metric = 1 * (rng.random(40_000) < odds), rng.random(40_000) < np.where(late, 0.05, 0.01)
    assert metric[drawn == 1].mean() > 1.7 * metric[drawn == 0].mean()
    (result,) = guarded(np.column_stack([1 - odds, odds]), drawn, metric)
    assert not result.harms and abs(result.difference) < 0.006


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 1e12)])
def test_harm_has_a_direction_and_no_unit(scale, shift):
    rng = np.random.default_rng(0)
    drawn, chances = rng.integers(2, size=4000), np.full((4000, 2), 0.5)
    metric = shift + scale * (rng.standard_normal(4000) - 0.3 * drawn)
    (rise,), (fall,) = (guarded(chances, drawn, metric, rise_harms=way) for way in (True, False))
    assert fall.harms and not rise.harms
    low, high = np.array(fall.interval) / scale
    assert -0.5 < low < -0.3 < high < -0.1


def test_a_metric_that_never_varied_says_nothing():
    (result,) = guarded(np.full((99, 2), 0.5), np.arange(99) % 2, np.full(99, 0.1))
    assert not result.harms and result.interval == (-np.inf, np.inf)


@pytest.mark.parametrize("whale", [50_000, -50_000])
def test_one_extreme_value_does_not_silence_an_alarm(whale):
    rng = np.random.default_rng(0)
    drawn, chances = rng.integers(2, size=6000), np.full((6000, 2), 0.5)
    refunds = rng.uniform(10, 30, 6000) * (rng.random(6000) < 0.05 + 0.1 * drawn)
    (before,) = guarded(chances, drawn, refunds)
    refunds[np.flatnonzero(drawn == 0)[100]] = whale
    (after,) = guarded(chances, drawn, refunds)
    assert before.harms and after.harms and (before.capped, after.capped) == (0, 1)
    assert after.difference == pytest.approx(before.difference, rel=0.05)


def test_the_detectable_harm_is_caught_about_four_times_in_five():
    rng, chances, caught = np.random.default_rng(0), np.tile([0.8, 0.2], (2000, 1)), []
    for _ in range(100):
        drawn, metric = 1 * (rng.random(2000) < 0.2), rng.standard_normal(2000)
        (quiet,) = guarded(chances, drawn, metric)
        caught.append(guarded(chances, drawn, metric + quiet.detectable * drawn)[0].harms)
    assert 0.7 <= np.mean(caught) <= 0.92
    (finding,) = guardrail_findings([quiet], "trial")
    assert finding.code == "harm_unseen" and f"{quiet.detectable:.2g} unseen" in finding.message
