"""The checks both ways, and the estimand, on the outcomes and lists that real teams have."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.looks import samples_of
from benchmarks.products import HiddenGroups, Planned, Product
from benchmarks.verdict import COUPONS, with_staff
from dia_agent import analyze, simulate, worlds
from dia_agent._inference.diagnostics.homogeneity import shared_noise
from dia_agent._inference.infer import infer


def runs(world, count=1, **fields):
    return simulate(world, world.experiment(**fields), runs=count)


def codes(estimate):
    return {one.code for one in estimate.findings}


def logged(rng, shares, count):
    """Instruments drawn with these shares, and the columns that say so."""
    instrument = rng.choice(len(shares), count, p=shares)
    return instrument, {"instrument": instrument} | {
        f"p_{z}": np.full(count, p) for z, p in enumerate(shares)
    }


@pytest.mark.parametrize(("direct", "least", "most"), [(0, 0, 0), (0.02, 10, 10)])
def test_small_arms_without_a_rare_outcome_neither_disagree_nor_hide_one_that_does(
    direct, least, most
):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(10):
        z, data = logged(rng, [0.45, 0.3, 0.22, *[0.003] * 10], 20_000)
        taken = rng.random(len(z)) < 0.1 + 0.1 * (z > 0)
        outcome = rng.random(len(z)) < 0.005 + 0.005 * taken + direct * (z == 2)
        found = analyze(data | {"treatment": taken, "outcome": outcome}, probabilities="p_")
        alarms += "nudges_disagree" in codes(found)
    assert least <= alarms <= most


def test_impossible_data_are_distrusted_and_nothing_is_clipped():
    (run,) = runs(Planned(COUPONS, 0.12, 0.1, direct=0.07), budget=30_000, batch_size=10_000)
    found = run.estimate
    assert "impossible_data" in codes(found) and found.diagnostics.inequality_p < 1e-6
    assert found.baseline_interval[1] < 0 and found.effect > 1
    assert found.effect_at({}) == pytest.approx(found.effect) and " from " not in found.headline
    assert found.headline.startswith("Do not trust this yet. The treatment raises")


def test_a_rate_that_is_truly_zero_is_possible():
    """Only the treated ever convert, and the untreated cell has no events at all."""
    for run in runs(Planned((0.25, 0.5), 0.05, 0.2), 5, budget=4000, batch_size=4000):
        assert run.estimate.diagnostics.inequality_p > 0.1


class Channels(worlds.World):
    """Email moves 6% of the users, who gain 2, and push another 12%, who gain 0.3."""

    instruments = ("email", "push")

    def respond(self, users, instrument, rng):
        kind = rng.choice(4, len(instrument), p=[0.06, 0.12, 0.2, 0.62])
        taken = (kind == instrument) | (kind == 2)
        return 1.0 * taken, rng.normal(taken * np.array([2, 0.3, 1, 1])[kind])

    def effect(self, users):
        return 0.87


def test_without_a_control_it_says_what_it_compares_and_sees_the_wrong_sign():
    (run,) = runs(Channels(), budget=40_000, batch_size=40_000)
    assert {"no_control", "impossible_data"} <= codes(run.estimate)
    assert "compares 'push' with 'email', and assumes" in run.estimate.headline


@pytest.mark.parametrize(("lowest", "is_replaced"), [(0.05, True), (0.4, False)])
def test_a_nudge_in_the_control_s_place_is_named(lowest, is_replaced):
    (run,) = runs(worlds.field([0.3, lowest, 0.6], 4000), search={"steps": 0})
    assert ("control_replaced" in codes(run.estimate)) == is_replaced
    assert ("compares 'nudge-2' with 'nudge-1'" in run.estimate.headline) == is_replaced


def test_on_a_sorted_list_the_effect_is_the_list_s_mean():
    """The first wave tells a third as much as the others, and has five times their effect."""

    class Sorted(Planned):
        def respond(self, users, instrument, rng):
            taken = rng.random(len(instrument)) < self.uptake[instrument]
            return 1.0 * taken, self.effect(users) * (taken + 0.3 * rng.normal(size=len(taken)))

        def effect(self, users):
            return np.where(users["arrival"] < 10_000, 5.0, 1.0)

    (run,) = runs(Sorted((0.1, 0.12, 0.14, 0.16, 0.7), 0, 0), budget=30_000, batch_size=10_000)
    assert run.estimate.effect == pytest.approx(7 / 3, rel=0.05)
    assert "users_change" in codes(run.estimate) and "nudges_disagree" not in codes(run.estimate)


def test_a_baseline_that_only_drifts_costs_no_precision():
    world = Product("normal", 2)
    (run,) = runs(world, batch_size=8000)
    samples = samples_of(run, world.experiment())
    drifting = infer(replace(samples, outcome=samples.outcome + np.linspace(0, 5, len(samples))))
    assert "users_change" not in codes(drifting)
    assert drifting.std_error == pytest.approx(run.estimate.std_error, rel=0.02)


@pytest.mark.parametrize("seed", [0, 20, 32])
def test_users_of_no_weight_change_nothing(seed):
    assert not with_staff(seed)["changed"]


@pytest.mark.slow
def test_equal_nudges_share_the_estimate_and_their_disagreement_is_seen():
    found = [run.estimate for run in runs(HiddenGroups(), 8, budget=30_000)]
    weights = np.array([[one.weight for one in run.diagnostics.instruments] for run in found])
    assert weights.sum(axis=1) == pytest.approx(1) and abs(weights[:, 1:] - 1 / 3).mean() < 0.1
    assert sum("nudges_disagree" in codes(one) for one in found) >= 6


def test_the_weights_are_the_nudges_parts_in_the_estimate():
    rng = np.random.default_rng(0)
    z, data = logged(rng, [0.5, 0.1, 0.4], 40_000)
    taken = rng.random(len(z)) < 0.6 * (z > 0)
    data |= {"treatment": taken, "outcome": taken * z + 0.01 * rng.normal(size=len(z))}
    found = analyze(data, probabilities="p_", control=0)
    _, first, second = (one.weight for one in found.diagnostics.instruments)
    assert found.effect == pytest.approx(first + 2 * second, abs=0.01)
    assert second == pytest.approx(0.8, abs=0.02)


def test_a_small_side_that_has_had_no_rare_outcome_is_not_conclusive():
    """Twelve conversions, all among the 95% without the nudge, are no surprise."""
    rng = np.random.default_rng(0)
    z, data = logged(rng, [0.95, 0.05], 6000)
    outcome = np.zeros(len(z))
    outcome[rng.choice(np.flatnonzero(z == 0), 12)] = 1
    found = analyze(data | {"treatment": z, "outcome": outcome}, probabilities="p_")
    assert found.sequential_interval == (-np.inf, np.inf)


def test_a_small_side_that_has_had_many_is_conclusive():
    rng = np.random.default_rng(0)
    z, data = logged(rng, [0.95, 0.05], 6000)
    data |= {"treatment": z, "outcome": rng.random(len(z)) < 0.0005 + 0.2 * z}
    assert 0 < analyze(data, probabilities="p_").sequential_interval[0] < 0.2


def test_the_average_over_all_users_leaves_out_those_who_could_not_be_nudged():
    rng = np.random.default_rng(0)
    z, data = logged(rng, [0.5, 0.5], 3000)
    is_staff = np.arange(3000) % 20 == 7
    z[is_staff], data["p_0"][is_staff], data["p_1"][is_staff] = 0, 1, 0
    x, taken = np.where(is_staff, 10, rng.normal(size=3000)), rng.random(3000) < 0.1 + 0.7 * z
    data |= {
        "arrival": np.arange(3000),
        "x": x,
        "treatment": taken,
        "outcome": rng.normal((1 + x) * taken),
    }
    found, without = (
        analyze(some, probabilities="p_", effect_modifiers=["x"], order="arrival")
        for some in (data, {name: column[~is_staff] for name, column in data.items()})
    )
    assert found.interval == pytest.approx(without.interval) and "could be nudged" in found.among


@pytest.mark.parametrize("rate", [0.002, 0.02, 0.99])
def test_a_steady_rare_outcome_is_no_sorted_list(rate):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(40):
        alarms += (
            shared_noise(1.0 * (rng.random(20_000) < rate), rng.integers(2, size=20_000)) < 0.002
        )
    assert alarms <= 1
    rates = min(rate, 1 - rate) * np.linspace(0, 2, 100_000)
    assert shared_noise(1.0 * (rng.random(100_000) < rates), rng.integers(2, size=100_000)) < 0.002
