"""The design on small lifts: the control, the schedule, slow outcomes, limits and features."""

import numpy as np
import pytest
from scipy import optimize

from benchmarks import field
from dia_agent import InputError, analyze, simulate, worlds
from dia_agent._design.schedule import next_redesign
from dia_agent._design.settled import settled_rows
from dia_agent._design.thompson import probability_of_best
from dia_agent._models.data.nudges import Nudges
from dia_agent._models.first_stage import pooling
from dia_agent._models.policy.information import information
from dia_agent._models.policy.policy import mixed


def runs(world, count=1, allocation="adaptive", delay=0, **fields):
    experiment = world.experiment(search={"steps": 0}, **fields)
    return simulate(world, experiment, allocation=allocation, runs=count, delay=delay)


def chances(run, world):
    return np.array([run.data[f"p_{name}"] for name in world.instruments]).T


def mean_share(world, count, **options):
    found = runs(world, count, **options)
    return np.mean([field.measured(world, one.estimate.n, one.estimate)["share"] for one in found])


def test_the_posterior_is_that_of_sampling_from_the_prior():
    rng, count = np.random.default_rng(0), 1_000_000
    nudges = Nudges.of("cwxyz", "c", dict(zip("wxyz", [[0], [1], [2], [4]], strict=True)))
    kind = rng.choice(len(pooling._LIFTS), count, p=pooling._LIFT_WEIGHTS)
    lift = rng.normal(pooling._LIFTS[kind], np.sqrt(pooling._LIFT_VARIANCES[kind]))
    tau = rng.choice(pooling._TAUS, count)
    rho = rng.choice(pooling._RHOS, count)
    usual = pooling._SPREAD_OVER_LIFT * pooling._LIFTS[kind] + 1e-9

    def leaning(spread):
        return np.exp(-((np.log(spread / usual) / pooling._SPREAD_LOG_SD) ** 2) / 2) + 1e-300

    weight = leaning(np.hypot(tau, rho)) / np.mean([leaning(one) for one in pooling._TAUS], axis=0)
    is_outlier = rng.random((count, 4)) < pooling._OUTLIER_CHANCE
    own = rng.standard_normal((count, 4)) * np.where(is_outlier, 5, 1) * tau[:, None]
    own += np.outer(rho * rng.standard_normal(count), nudges.features[1:, 0])
    uptake = np.column_stack([-lift, own]) + rng.uniform(-0.6, 0.6, (count, 1))
    means, precisions = np.array([-0.2, 0.0, 0.1, 0.0, 0.3]), np.array([100.0, 50, 50, 0, 30])
    weight = np.where(pooling._LIFTS[kind] > 0, weight, 1)
    weight *= np.exp(-((uptake - means) ** 2 @ precisions) / 2)
    mean = np.average(uptake, axis=0, weights=weight)
    deviation = np.sqrt(np.average((uptake - mean) ** 2, axis=0, weights=weight))
    found = pooling.pool(means, precisions, nudges)
    assert found.mean == pytest.approx(mean, abs=0.01)
    assert np.sqrt(found.variance) == pytest.approx(deviation, rel=0.2)


def test_the_chances_of_being_best_are_those_of_draws():
    means, spread = np.array([[0.0, 0.5, -1.0, 0.4, -9.0]]), np.array([1.0, 0.2, 2.0, 0.3, 1.0])
    draws = np.random.default_rng(0).normal(means, spread, (200_000, 5))
    expected = np.bincount(draws.argmax(axis=1), minlength=5) / len(draws)
    assert probability_of_best(means, spread)[0] == pytest.approx(expected, abs=0.015)


def test_the_first_policy_gives_the_control_half_and_is_otherwise_uniform():
    world = worlds.field([0.3, 0.3, 0.4, 0.5, 0.6], 100)
    assert chances(runs(world)[0], world)[0] == pytest.approx([0.5, *[0.125] * 4], abs=1e-12)
    assert (chances(runs(world, control=None, batch_size=100)[0], world) == 0.2).all()


def test_the_schedule_starts_early_and_grows_rarer():
    experiment, points = worlds.flu().experiment(), [0]
    while points[-1] < experiment.budget:
        points.append(next_redesign(experiment, points[-1]))
    assert points[1] == 2000 and (np.diff(points[1:], 2) > 0).all() and len(points) < 40
    assert next_redesign(worlds.flu().experiment(budget=10**9), 0) == 2000
    assert next_redesign(worlds.flu().experiment(batch_size=500), 700) == 1200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "count", "least"), [(worlds.flu(), 5, 0.5), (worlds.effort(), 12, 0.72)]
)
def test_the_design_beats_the_fixed_split(world, count, least):
    assert mean_share(world, count) > least > mean_share(world, count, allocation="fixed")


@pytest.mark.slow
def test_the_reported_gain_over_the_fixed_split_is_the_real_one():
    world = worlds.field([0.1, 0.3, 0.3, 0.3, 0.7], 10_000)
    ours, fixed = (
        [run.estimate for run in runs(world, 4, allocation=name)] for name in ("adaptive", "fixed")
    )
    assert fixed[0].method == "textbook 2SLS" and len(fixed[0].diagnostics.instruments) == 2
    columns = "instrument", "treatment", "outcome"
    dummies = [
        analyze({name: run.data[name] for name in columns})
        for run in runs(world, 4, allocation="fixed")
    ]
    totals = [sum(one.std_error**-2 for one in some) for some in (ours, fixed, dummies)]
    real = totals[0] / max(totals[1:])
    reported = np.mean([one.diagnostics.gain_over_fixed for one in ours])
    assert reported == pytest.approx(real, rel=0.15) and ours[0].diagnostics.reference == "none"
    with pytest.raises(InputError, match="needs a control"):
        simulate(worlds.iv(), allocation="fixed")


def test_with_a_single_nudge_the_estimate_is_the_fixed_split_s():
    (run,) = runs(worlds.field([0.3, 0.34], 30_000))
    result = run.estimate
    assert result.std_error == pytest.approx(result.textbook.std_error, rel=0.03)


def test_a_nudge_that_lowers_uptake_takes_the_control_s_place():
    world = worlds.field([0.3, 0.2, 0.32, 0.34, 0.4], 20_000)
    for run in runs(world, 3):
        assert chances(run, world)[-1, [1, 4]].sum() > 0.9


def test_tied_nudges_both_keep_traffic():
    world = worlds.field([0.1, 0.1, 0.5, 0.5], 20_000)
    lesser = [chances(run, world).mean(axis=0)[2:].min() for run in runs(world, 10)]
    assert sum(share > 0.025 for share in lesser) >= 8


def test_the_design_learns_without_any_outcome():
    world = worlds.iv(20)
    (run,) = runs(world, delay=5000, batch_size=None)
    assert run.efficiency > 0.8 and run._proposals[-1].error_after is None
    assert run.estimate.interval[0] < run.truth < run.estimate.interval[1]


def test_early_takers_are_left_out_until_the_others_have_reported():
    rng = np.random.default_rng(0)
    treatment = 1.0 * (rng.random(5000) < 0.3)
    treatment[rng.random(5000) < 0.1] = np.nan  # Some never report.
    assert len(settled_rows(treatment)) > 0.995 * np.count_nonzero(~np.isnan(treatment))
    treatment[3000:][treatment[3000:] == 0] = np.nan
    assert settled_rows(treatment)[-1] == pytest.approx(3000, abs=20)


@pytest.mark.parametrize("seed", range(5))
def test_caps_hold_for_every_user_and_pass_the_excess_within_the_role(seed):
    rng = np.random.default_rng(seed)
    outputs, allowed = 30 * rng.standard_normal((200, 11)), rng.random((200, 5)) < 0.7
    allowed[:, 0], caps = True, np.array([1, 0.2, 0.05, 0.001, 1])
    found = mixed(outputs, allowed, 0.01, caps)
    assert (found <= caps * allowed).all() and found.sum(axis=1) == pytest.approx(1)
    assert mixed(outputs, allowed, 0.01, np.ones(5)) == pytest.approx(
        mixed(outputs, allowed, 0.01, None)
    )
    ranked = np.array([[0, 90, 60, 0, 30, 90, 0, 0, 0, 0, 0.0]])
    assert mixed(ranked, np.ones((1, 5), bool), 0, caps)[0] == pytest.approx(
        [0.5, 0.2, 0.05, 0, 0.25]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("uptake", "costs", "allowance", "caps"),
    [
        ([0.1, 0.45, 0.5], [0, 0, 0.05], 0.001, [1, 1, 1]),
        ([0.1, 0.15, 0.6], [0, 0, 0.05], 0.005, [1, 1, 1]),
        ([0.1, 0.3, 0.45, 0.6], [0, 0.01, 0.03, 0.1], 0.008, [1, 1, 1, 1]),
        ([0.1, 0.2, 0.4, 0.6], [0, 0, 0, 0], None, [1, 1, 1, 0.1]),
        ([0.1, 0.2, 0.4, 0.6], [0, 0, 0.02, 0.05], 0.006, [1, 1, 0.3, 0.05]),
    ],
)
def test_the_design_is_near_the_optimum_within_the_limits(uptake, costs, allowance, caps):
    world = worlds.field(uptake, 20_000)
    limits = {
        "costs": dict(zip(world.instruments, costs, strict=True)),
        "cost_budget": allowance and allowance * 20_000,
        "max_shares": dict(zip(world.instruments, caps, strict=True)),
    }
    best = optimize.minimize(
        lambda shares: -100 * information(shares, *world.moments({}))[0],
        np.full(len(uptake), 0.01),
        bounds=[(0, cap) for cap in caps],
        constraints=[
            optimize.LinearConstraint(np.ones(len(uptake)), 1, 1),
            optimize.LinearConstraint(costs, ub=allowance or 1),
        ],
    )
    (run,) = runs(world, **limits)
    table = chances(run, world)
    assert information(table, *world.moments({})).mean() > 0.9 * -best.fun / 100
    assert (table <= caps).all() and run.spent <= (limits["cost_budget"] or 0)
    assert run.estimate.interval[0] < 1 < run.estimate.interval[1]


@pytest.mark.slow
def test_limits_hold_with_covariates_and_in_every_allocation():
    world = worlds.segments(4)
    limits = {"costs": {"nudge-1": 0.1}, "cost_budget": 10, "max_shares": {"nudge-2": 0.1}}
    for allocation in ("adaptive", "uniform", "oracle", "direct"):
        (run,) = runs(world, allocation=allocation, budget=2000, batch_size=500, **limits)
        assert run.spent == pytest.approx(0.1 * (run.data["instrument"] == "nudge-1").sum())
        assert 8 < run.spent <= 10 and run.data["p_nudge-2"].max() <= 0.1


@pytest.mark.slow
def test_features_tell_of_nudges_that_few_have_got_whatever_their_units():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((300, 6))
    world = worlds.field([0.2, *(0.3 + 0.03 * features[:, :3].sum(axis=1))], 4000)

    def given(values):
        return dict(zip(world.instruments[1:], values, strict=True))

    with_them = mean_share(world, 3, features=given(features))
    assert with_them > 1.3 * mean_share(world, 3)
    rescaled = given(features * [1e6, 1, 1, 1e-6, 1, 1] + 7)
    assert mean_share(world, 3, features=rescaled) == pytest.approx(with_them, rel=0.02)
    embedding = features @ rng.standard_normal((6, 384)) + rng.standard_normal((300, 384))
    assert mean_share(world, 3, features=given(embedding)) > 0.8 * with_them


def test_analyze_takes_the_control():
    world = worlds.effort()
    (run,) = runs(world)
    result = analyze(run.data, probabilities="p_", control="none")
    assert result.interval == pytest.approx(run.estimate.interval)
    best = analyze(run.data, probabilities="p_", control="nudge-11").diagnostics
    assert best.instruments[0].intent_to_treat == pytest.approx(-0.5, abs=0.2)
    assert (best.control, best.instruments[11].intent_to_treat) == ("nudge-11", 0)
    with pytest.raises(InputError, match="control is 'nothing'"):
        analyze(run.data, control="nothing")


def test_the_prior_has_no_units_of_its_own_while_nobody_has_taken_the_treatment():
    data = dict(runs(worlds.field([0.02, 0.12], 4000))[0].data)
    data["treatment"][:30] = 0
    plain, tiny = (
        analyze(data | {"treatment": scale * data["treatment"]}, probabilities="p_", control="none")
        for scale in (1, 1e-6)
    )
    assert 1e-6 * tiny.effect == pytest.approx(plain.effect)
