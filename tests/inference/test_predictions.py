"""`predict`, `effect_at`, their intervals and the curve."""

import math
import pickle

import numpy as np
import pytest
import torch
from linearmodels.iv import IV2SLS

from benchmarks.curves import CASES, Converts, Drifting, judged
from benchmarks.worlds import Curved, Threshold
from dia_agent import Estimator, InputError, analyze, simulate, worlds
from dia_agent._models.outcome.network import Doses, Network
from examples.dose_response import Polynomial
from tests.helpers import probability_columns

ROLES = "instrument", "treatment", "outcome"
NO_SEARCH = {"steps": 0}


class Line(Estimator):
    """2SLS that ignores the covariates."""

    name, ridge = "own", 1e-8

    def initial(self, columns, instruments):
        return torch.zeros(instruments), torch.zeros(2)

    def first_loss(self, first, batch):
        return (batch.treatment - batch.instrument @ first) ** 2

    def second_loss(self, second, first, batch):
        return (batch.outcome - self.predict(second, None, batch.instrument @ first)) ** 2

    def predict(self, second, covariates, treatment):
        return second[0] + second[1] * treatment


def logged(world, chances_of, count=6000):
    """A log whose (users, K) chances are a function of the users."""
    rng = np.random.default_rng(0)
    users = {**world.users(count, rng), "arrival": np.arange(count)}
    table = chances_of(users)
    z = (table.cumsum(axis=1) < rng.random((count, 1))).sum(axis=1)
    treatment, outcome = world.respond(users, z, rng)
    columns = dict(zip(probability_columns(world).values(), table.T, strict=True))
    names = np.array(world.instruments)[z]
    return {**users, **columns, "instrument": names, "treatment": treatment, "outcome": outcome}


def two_arms(first):
    return np.column_stack([first, 1 - first])


@pytest.mark.parametrize("cluster", [None, "village"])
@pytest.mark.parametrize("estimator", ["2sls", "logistic", Line()], ids=["2sls", "logistic", "own"])
def test_the_intervals_of_a_line_are_those_of_linearmodels(estimator, cluster):
    data = logged(Threshold(0.1, 0.9), lambda users: two_arms(np.full(6000, 0.5)))
    data["village"] = data["arrival"] // 20
    data["outcome"] += np.sin(data["village"])
    options = {"cov_type": "clustered", "clusters": data["village"]} if cluster else {}
    pushed = 1.0 * (data["instrument"] == "nudge-1")
    theirs = IV2SLS(data["outcome"], np.ones(6000), data["treatment"], pushed).fit(**options)
    result = analyze(data, *ROLES, estimator=estimator, cluster=cluster)
    for ours, row in (
        (result.predict_interval({}, 0), [1, 0]),
        (result.predict_interval({}, 1), [1, 1]),
        (result.effect_interval_at({}), [0, 1]),
    ):
        error = math.sqrt(row @ theirs.cov.to_numpy() @ row)
        assert np.mean(ours) == pytest.approx(theirs.params @ row, abs=0.1 * error)
        assert np.ptp(ours) == pytest.approx(2 * 1.96 * error, rel=0.02)


@pytest.mark.parametrize(
    "estimator", ["logistic", "neural", Line()], ids=lambda one: getattr(one, "name", one)
)
def test_drift_is_not_credited_to_the_treatment(estimator):
    world = Drifting(Threshold(0.2, 0.8))
    data = logged(world, lambda users: two_arms(np.where(users["arrival"] < 2500, 0.9, 0.1)), 5000)
    assert analyze(data, *ROLES, estimator=estimator).effect_at({}) > 2  # Pooled, it would be.
    result = analyze(data, *ROLES, (), probability_columns(world), estimator=estimator)
    low, high = result.effect_interval_at({})
    assert low < 1 < high < low + 0.8
    assert result.predict({}, 0) == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(
    "estimator", ["logistic", "neural", Line()], ids=lambda one: getattr(one, "name", one)
)
def test_a_baseline_that_the_model_misses_is_not_credited_to_the_treatment(estimator):
    class Bowl(Threshold):
        covariates, users, baseline = Curved.covariates, Curved.users, Curved.baseline

    world = Bowl(0.2, 0.8)
    data = logged(world, lambda users: two_arms(np.where(abs(users["x"]) < 1, 0.8, 0.2)))
    assert analyze(data, *ROLES, ["x"]).effect > 3
    result = analyze(data, *ROLES, ["x"], probability_columns(world), estimator=estimator)
    assert result.effect_at({"x": 0}) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(
    "estimator", ["logistic", "neural", Line()], ids=["logistic", "neural", "own"]
)
def test_eligibility_is_not_credited_to_the_treatment(estimator):
    def only_app_users_get_the_push(users):
        return np.where((users["arrival"] % 2 == 0)[:, None], [0.3, 0.2, 0.5], [0.6, 0.4, 0])

    world = Threshold(0.1, 0.3, 0.9)
    data = logged(world, only_app_users_get_the_push)
    data["outcome"] += 2 * (data["arrival"] % 2 == 0)
    result = analyze(data, *ROLES, (), probability_columns(world), estimator=estimator)
    low, high = result.effect_interval_at({})
    assert low < 1 < high < low + 0.5


def test_logistic_predicts_from_its_own_first_stage():
    """In `civ` the nudges move nobody on average, which only slopes of their own can see."""
    world = worlds.civ(3)
    data = logged(world, lambda users: np.full((6000, 3), 1 / 3))
    linear, logistic = (
        analyze(data, *ROLES, ["x1", "x2"], estimator=e) for e in ("2sls", "logistic")
    )
    assert linear.effect == logistic.effect
    assert abs(logistic.effect_at({}) - world.effect({})) < 0.15 < abs(linear.effect_at({}))


@pytest.mark.slow
@pytest.mark.parametrize(("case", "most"), [("tripadvisor", 0.85), ("cubic", 0.15)])
def test_the_network_beats_the_line_where_the_truth_is_not_one(case, most):
    make, points, modifiers = CASES[case]
    world, errors = make(), {}
    for estimator in ("2sls", "neural"):
        experiment = world.experiment(
            estimator=estimator, effect_modifiers=modifiers, budget=10_000
        )
        (run,) = simulate(world, experiment, allocation="uniform")
        errors[estimator] = np.mean(np.square(judged(world, run.estimate, points)["errors"]))
    assert errors["neural"] < most * errors["2sls"]


@pytest.mark.parametrize("estimator", ["2sls", "logistic", "neural"])
def test_a_chance_stays_between_0_and_1(estimator):
    world = Converts()
    experiment = world.experiment(estimator=estimator, effect_modifiers=["x"], search=NO_SEARCH)
    result = simulate(world, experiment)[0].estimate
    for x in (-3, -1, 0, 1, 3):
        low, high = result.predict_interval({"x": x}, 1)
        assert 0 <= low <= result.predict({"x": x}, 1) <= high <= 1
    if estimator == "neural":
        assert result.predict({"x": 0.9}, 0) == pytest.approx(0.905, abs=0.04)
        assert result.predict({"x": 0.9}, 1) == pytest.approx(0.977, abs=0.03)


@pytest.mark.parametrize(
    "estimator", ["2sls", "neural", Line()], ids=lambda one: getattr(one, "name", one)
)
def test_useless_nudges_give_unbounded_intervals(estimator):
    data = logged(Threshold(0.4, 0.4), lambda users: two_arms(np.full(500, 0.5)), 500)
    result = analyze(data, *ROLES, estimator=estimator)
    assert result.predict_interval({}, 1) == result.effect_interval_at({}) == (-math.inf, math.inf)


def test_what_two_doses_cannot_tell_of_a_cubic_has_a_wide_interval():
    world = worlds.curve(lambda dose: dose**2, [-1, 1])
    data = logged(world, lambda users: two_arms(np.full(6000, 0.5)))
    low, high = analyze(data, *ROLES, estimator=Polynomial()).predict_interval({}, 0)
    assert low < 0 < high and high - low > 5


def test_the_curve_is_the_prediction_across_the_doses():
    world = worlds.cubic()
    (run,) = simulate(world, world.experiment(estimator=Polynomial()), allocation="uniform")
    result = pickle.loads(pickle.dumps(run.estimate))
    assert len(result.rows("curve")) == len(result.to_dict()["curve"]) == 25
    for point in result.curve:
        assert point.outcome == result.predict({}, point.treatment)
        error = np.ptp(point.interval) / 3.92
        assert abs(point.outcome - world.outcome_at({}, point.treatment)) < 3 * error < 0.5
    assert analyze(run.data, *ROLES).curve == ()


def test_a_second_stage_that_contradicts_the_effect_is_warned_of():
    class Halved(Line):
        def predict(self, second, covariates, treatment):
            return second[0] + second[1].tanh() / 4 * treatment

    data = logged(Threshold(0.1, 0.9), lambda users: two_arms(np.full(6000, 0.5)))
    assert not analyze(data, *ROLES, estimator=Line()).warnings
    (warning,) = analyze(data, *ROLES, estimator=Halved()).warnings
    assert "average effect of 0.25" in warning


@pytest.mark.parametrize("bounded", [False, True])
def test_the_network_s_gradient_is_that_of_finite_differences(bounded):
    rng = np.random.default_rng(0)
    x, nodes = rng.standard_normal((30, 2)), rng.standard_normal((3, 30))
    network = Network.additive(x, nodes[0], bounded=bounded).with_pairs(x, nodes[0], [0, 1, 2])
    weights, doses = 0.1 * rng.standard_normal(network.size), Doses(nodes, np.full((3, 30), 1 / 3))
    differences = [
        network.expected(weights + step, x, doses) - network.expected(weights - step, x, doses)
        for step in 1e-6 * np.eye(network.size)
    ]
    expected = np.transpose(differences) / 2e-6
    assert network.gradient(weights, x, doses) == pytest.approx(expected, abs=1e-7)


def test_a_curve_needs_two_doses():
    with pytest.raises(InputError, match="every dose is 1: give two that differ"):
        worlds.curve(np.sin, [1, 1])


@pytest.mark.parametrize("estimator", ["logistic", "neural"])
def test_many_weak_nudges_do_not_pull_the_built_in_fits_toward_the_confounded_gap(estimator):
    world = Threshold(*np.linspace(0.35, 0.65, 300))
    data = logged(world, lambda users: np.full((12_000, 300), 1 / 300), 12_000)
    own = analyze(data, *ROLES, estimator=Line())
    assert own.effect_interval_at({})[0] > 1 and "biases your estimator" in own.warnings[0]
    low, high = analyze(data, *ROLES, estimator=estimator).effect_interval_at({})
    assert low < 1 < high < low + 1
