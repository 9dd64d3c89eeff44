"""The learner of whom the nudges reach: its mathematics, and what it finds and leaves alone."""

import json
import logging
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.people import WORLDS
from dia_agent._data.columns import to_covariates
from dia_agent._models.data.basis import Basis
from dia_agent._models.data.nudges import Nudges
from dia_agent._models.data.rules import Condition, Rules
from dia_agent._models.data.samples import Covariates, Samples
from dia_agent._models.first_stage import compliance_heterogeneity as reach
from dia_agent._models.first_stage import single_effects, trees
from dia_agent._models.first_stage.single_effects import Candidates, SingleEffects
from dia_agent._models.first_stage.sufficient_statistics import SufficientStatistics
from dia_agent._models.first_stage.uptake import Uptake
from dia_agent._models.outcome.nuisance import Features, fit_slopes
from dia_agent._models.policy.policy import Policy


def test_one_effect_has_the_posterior_that_brute_force_gives(monkeypatch):
    monkeypatch.setattr(single_effects, "_LEAST_PROBABILITY", 0)
    rng, count, log_odds = np.random.default_rng(0), 80, np.array([-1.0, -2, -0.5])
    columns = rng.standard_normal((count, 3)) + 2 * rng.standard_normal((count, 1))
    response = 0.2 * columns[:, 1] + rng.standard_normal(count)
    gram = columns.T @ columns
    candidates = Candidates(
        response @ columns, gram.diagonal(), gram.__getitem__, np.full(3, count), np.ones(3)
    )
    fit = SingleEffects(candidates).grown(log_odds, most=1)

    null = stats.norm.logpdf(response).sum()
    total, mean, sizes = 1.0, np.zeros(3), single_effects._SIZES.ravel()
    for j, column in enumerate(columns.T):
        for prior in sizes**2 / np.mean(column**2):
            covariance = np.eye(count) + prior * np.outer(column, column)
            likelihood = stats.multivariate_normal(cov=covariance).logpdf(response)
            odds = np.exp(log_odds[j] + likelihood - null) / len(sizes)
            total += odds
            mean[j] += odds * prior * column @ np.linalg.solve(covariance, response)
    assert fit.coefficients == pytest.approx(mean / total)
    assert fit.log_evidence == pytest.approx(np.log(total / (1 + np.exp(log_odds).sum())))


def test_the_candidates_are_those_of_the_whole_design_matrix():
    rng, count = np.random.default_rng(1), 3000
    basis = np.column_stack([np.ones(count), rng.standard_normal((count, 2))])
    rules = Rules([(Condition(1, 0.3, True), Condition(2, 0, False)), (Condition(2, 1, True),)])
    group, response = rng.integers(3, size=count), rng.standard_normal(count) + basis[:, 1] ** 2
    roles = np.array([[1, 1, 1], [-1, 0.2, 1.3], [0, 1, 0]])
    found = reach._candidates(
        reach._sums(basis.__getitem__, rules, group, response, np.zeros(3)), roles, 3
    )

    terms = np.column_stack([basis, (basis[:, 1] > 0.3) & (basis[:, 2] <= 0), basis[:, 2] > 1])
    design = np.hstack([role[group, None] * terms for role in roles])
    fixed = np.column_stack([np.eye(3)[group], basis[:, 1:]])
    design -= fixed @ np.linalg.lstsq(fixed, design, rcond=None)[0]
    used = np.flatnonzero(found.rows)
    assert used.tolist() == [3, 4, 6, 7, 8, 9, 11, 12, 13, 14]
    gram = (design.T @ design)[np.ix_(used, used)]
    assert found.products(used)[:, used] == pytest.approx(gram, abs=0.5)
    assert found.squares[used] == pytest.approx(gram.diagonal(), abs=0.5)
    assert found.moment[used] == pytest.approx((response @ design)[used], abs=0.5)
    last = np.where(group == 1, terms[:, -1] - terms[group == 1, -1].mean(), 0)
    assert found.noise[-1] == pytest.approx(np.average(response**2, weights=last**2), rel=1e-4)


def test_rounding_over_many_rows_does_not_break_collinear_dummies():
    rng, count = np.random.default_rng(0), 16_384
    dummies = (np.eye(12)[rng.integers(12, size=count)] - 1 / 12) / 0.2763
    basis, group = np.column_stack([np.ones(count), dummies]), np.zeros(count, int)
    sums = reach._sums(basis.__getitem__, Rules([]), group, rng.normal(size=count), np.zeros(13))
    for sign in (-1, 1):  # A million rows, rounded either way.
        grams = 64 * sums.grams * (1 + sign * 1e-5 * np.eye(14))
        found = reach._candidates(reach._Sums(grams, 64 * sums.noises), np.ones((1, 1)), 13)
        assert np.isfinite(found.moment).all() and not found.rows.any()


def fitted(name, count, seed=0):
    """The model of uptake after a fixed split, and its lifts beside the true ones."""
    world, rng = WORLDS[name], np.random.default_rng(seed)
    users, names = world.users(count, rng), tuple(world.instruments)
    z = rng.integers(1, len(names), count) * (rng.random(count) < 0.5)
    covariates = to_covariates(users, world.experiment().covariates, count)
    samples = Samples(names, z, *world.respond(users, z, rng), covariates, None, Nudges(0))
    features = Features.fit(covariates)
    x = features(covariates)
    slopes = fit_slopes(samples, x.__getitem__, features)
    model = Uptake.fit(
        SufficientStatistics.beyond(slopes, samples, x.__getitem__), slopes, samples.nudges
    )
    table = model.mean(x)
    return model, table, table[:, 1:] - table[:, :1], world.uptake(users)


def explained(found, truth):
    return np.corrcoef(found, truth)[0, 1] ** 2


def test_who_responds_is_learned_once_for_all_nudges():
    _, _, lifts, truth = fitted("app", 25_000)
    # The best sum of slopes explains two thirds, and each of the ten nudges has only 1,250 users.
    assert explained(lifts.mean(axis=1), truth[:, 1] - truth[:, 0]) > 0.75


def test_each_nudge_s_own_users_are_learned():
    _, _, lifts, truth = fitted("channels", 20_000)
    assert all(explained(lifts[:, z], truth[:, z + 1] - truth[:, 0]) > 0.75 for z in (0, 1))


def test_a_threshold_in_the_uptake_without_a_nudge_is_learned():
    _, table, _, truth = fitted("pockets", 5_000)
    assert explained(table[:, 0], truth[:, 0]) > 0.97


@pytest.mark.parametrize("usual", [0.01, 0.2])
def test_covariates_that_say_nothing_leave_the_lifts_alike(monkeypatch, usual):
    world = replace(WORLDS["alike"], usual=lambda users: np.full(len(users["age"]), usual))
    monkeypatch.setitem(WORLDS, "alike", world)
    lifts = [fitted("alike", 8_000, seed)[2] for seed in range(5)]
    kept = [one.mean(axis=0) ** 2 / (one**2).mean(axis=0) for one in lifts]
    assert np.mean(kept) > 0.96


def test_trees_predict_an_interaction_and_are_left_out_on_noise_with_long_tails():
    rng = np.random.default_rng(0)
    x, inputs = rng.standard_normal((6000, 3)), np.arange(3)
    signal = np.sign(x[:, 0] - 0.5) * x[:, 1]
    model = trees.Boosted.fit(x[:3000], inputs, signal[:3000] + rng.standard_normal(3000))
    assert explained(model(x[3000:]), signal[3000:]) > 0.8
    for _ in range(5):
        revenue = (rng.random(6000) < 0.03) * rng.lognormal(0, 2, 6000)
        assert trees.Boosted.fit(x, inputs, revenue - revenue.mean()) is None


def test_without_lightgbm_the_slopes_remain_and_the_log_says_what_to_do(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    trees._lightgbm.cache_clear()
    try:
        with caplog.at_level(logging.WARNING, "dia_agent"):
            _, _, lifts, truth = fitted("app", 25_000)
    finally:
        trees._lightgbm.cache_clear()
    assert explained(lifts.mean(axis=1), truth[:, 1] - truth[:, 0]) > 0.3
    assert caplog.text.count("libgomp1") == 1


def test_sums_that_are_not_finite_leave_the_slopes(monkeypatch):
    sound = reach._sums

    def spoilt(*arguments):
        sums = sound(*arguments)
        sums.noises[0, 0, 3] = np.nan
        return sums

    monkeypatch.setattr(reach, "_sums", spoilt)
    with np.errstate(invalid="ignore"):
        _, table, lifts, truth = fitted("app", 25_000)
    assert np.isfinite(table).all()
    assert explained(lifts.mean(axis=1), truth[:, 1] - truth[:, 0]) > 0.3


def test_a_stored_policy_with_rules_and_eligibility_keeps_its_formula():
    """The basis is 1, the rank of x, the flag of instrument 1, and one learned column."""
    learned = {"columns": [2], "rules": [[[1, 0.0, True], [2, 0.5, True]]], "weights": [[0.5], [2]]}
    basis = {"ranks": [["x", [0, 10], [-1, 1]]], "levels": [], "eligible": [1], "learned": learned}
    basis |= {"left": [0, 1, 6], "right": [0] * 3, "centre": [0] * 3, "scale": [1] * 3}
    direct = np.zeros((4, 7))
    direct[3, [2, 5]] = 1
    numbers = {"basis": basis | {"groups": [0, 1, 2]}, "floor": 0.0, "direct": direct.tolist()}
    policy = Policy.from_numbers(numbers | {"hidden": [[]] * 4, "output": []})
    policy = Policy.from_numbers(json.loads(json.dumps(policy.to_numbers())))
    users = Covariates({"x": np.array([8.0, 2, 8])}, 3)
    eligible = np.array([[1, 1, 1], [1, 1, 1], [1, 0, 1]], bool)
    odds = np.exp([2.5, 0.5, 0])
    assert policy.probabilities(users, eligible)[:, 2] == pytest.approx(
        odds / (odds + np.array([2, 2, 1]))
    )
    # A pause says nothing about the user.
    paused = policy.probabilities(users, eligible, np.array([True, False, True]))
    assert paused[:, 2] == pytest.approx(odds / (odds + 1))
    assert not {"eligible", "learned"} & set(Basis.fit(users).to_numbers())
