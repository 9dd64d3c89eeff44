"""The judge against independent answers, and the designs that it leads to."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from benchmarks.curves import POINTS, POWERS, Unlike, at_doses, cubic_error
from benchmarks.worlds import Threshold
from dia_agent import simulate, worlds
from dia_agent._design import redesign as redesigning
from dia_agent._design.doses import DoseGrid
from dia_agent._design.judge import DesignCriterion
from dia_agent._design.linearization import Linearization
from dia_agent._design.proposal import Proposal
from dia_agent._design.search.descent import Search
from dia_agent._design.search.network import PolicyNetwork
from dia_agent._models.data.basis import INTERCEPT
from dia_agent._models.policy.policy import Policy
from examples.custom_estimator import Multiplicative
from examples.dose_response import Polynomial

CUBIC = worlds.cubic()


@pytest.fixture
def problem_of(monkeypatch):
    """What the first redesign of a run is given."""

    def first(world, **fields):
        problems = []

        def kept(problem, *_):
            problems.append(problem)
            return Proposal(None, serve=False, reason="", samples=0)

        monkeypatch.setattr(redesigning, "_best", kept)
        simulate(world, world.experiment(**fields))
        return problems[0]

    return first


def fixed(shares):
    logits = np.log(np.asarray(shares) + 1e-9)
    return Policy.linear(INTERCEPT, np.array([[*logits, *logits, 0]]), 1e-6)


def judge_of(problem):
    return DesignCriterion.of(problem, Linearization.fit(problem), np.random.default_rng(0))


def shares_of(run, world, first=0):
    return np.array([run.data[f"p_{name}"][first:].mean() for name in world.instruments])


@pytest.mark.parametrize("world", [worlds.iv(5), worlds.segments(5)])
def test_for_2sls_and_the_effect_the_sandwich_is_the_criterion(problem_of, world):
    problem = problem_of(world, budget=4000, batch_size=3000)
    uptake = problem.nuisance.uptake
    certain = replace(uptake, covariance=0 * uptake.covariance)
    problem = replace(problem, nuisance=replace(problem.nuisance, uptake=certain))
    model = replace(
        Linearization.fit(problem),
        noise=replace(problem.nuisance.noise, by_user=0 * problem.nuisance.noise.by_user),
        noise_level=problem.nuisance.noise_level,
    )
    judge = DesignCriterion.of(problem, model, np.random.default_rng(0))
    for shares in ([0.2] * 5, [0, 0, 0, 0.7, 0.3], [1, 0, 0, 0, 0]):
        sandwich = replace(judge, criterion=None).error(fixed(shares))
        criterion = replace(judge, sandwich=None).error(fixed(shares))
        assert sandwich == pytest.approx(criterion, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("shares", [[1] * 16, [1] * 4 + [0] * 12, [1, 0, 0, 1] + [0] * 12])
def test_the_error_of_a_custom_estimator_is_that_of_brute_force(problem_of, shares):
    """Cubic 2SLS with a level for each batch, by numpy, on new data from the world."""
    shares, rng, errors = np.array(shares) / sum(shares), np.random.default_rng(0), []
    period = np.repeat([2 / 3, -1 / 3], [2000, 4000])
    for _ in range(600):
        z = np.append(rng.integers(16, size=2000), rng.choice(16, 4000, p=shares))
        dose, outcome = CUBIC.respond({}, z, rng)
        instruments = np.column_stack([POWERS[z], period])
        regressors = np.column_stack([dose**0, dose, dose * dose, dose * dose * dose, period])
        fit = np.linalg.solve(instruments.T @ regressors, outcome @ instruments)
        errors.append(np.mean((POINTS @ (fit[:4] - [0, 1, -0.6, 0.3])) ** 2))
    problem = problem_of(
        CUBIC, estimator=Polynomial(), target="variance", budget=6000, batch_size=2000
    )
    assert judge_of(problem).error(fixed(shares)) == pytest.approx(np.mean(errors), rel=0.15)


def test_the_bias_of_a_line_through_a_curve_is_that_of_least_squares(problem_of):
    judge = judge_of(problem_of(CUBIC, budget=10**5, batch_size=20_000))
    truth = np.array([0, 1, -0.6, 0.3])
    for shares in (np.full(16, 1 / 16), np.array([0.5, 0, 0, 0.5] + [0] * 12)):
        weights = np.sqrt(0.2 / 16 + 0.8 * shares)
        line = np.linalg.lstsq(POWERS[:, :2] * weights[:, None], POWERS @ truth * weights)[0]
        expected = np.mean((POINTS[:, :2] @ line - POINTS @ truth) ** 2)
        assert judge.error(fixed(shares)) == pytest.approx(expected, rel=0.1)


def test_a_first_stage_that_ignores_the_covariates_gets_no_credit_for_them(problem_of):
    """In `civ` a nudge raises the uptake of half of the users as far as it lowers the others'."""
    errors = [
        replace(judge_of(problem_of(worlds.civ(3), estimator=one, budget=1500)), criterion=None)
        for one in ("logistic", Multiplicative())
    ]
    assert errors[1].error(fixed([0, 1, 1])) > 3 * errors[0].error(fixed([0, 1, 1]))


def test_the_grid_of_doses_keeps_each_instrument_s_mean_and_the_spread():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=4000)
    means = np.array([[1.0, 3.0]])
    dose = means[0, z] + 0.5 * rng.uniform(-1.7, 1.7, 4000)
    grid = DoseGrid.fit(dose, means[0, z])
    (chances,) = grid.probabilities(means)
    assert chances @ grid.points == pytest.approx([1, 3], abs=0.01)
    assert np.sqrt(chances @ grid.points**2 - [1, 9]) == pytest.approx([0.5, 0.5], abs=0.05)
    assert grid.slopes(means)[0] @ grid.points == pytest.approx([1, 1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 5000], ids=["with outcomes", "before any outcome"])
def test_the_search_designs_for_a_cubic(delay):
    (run,) = simulate(CUBIC, CUBIC.experiment(estimator=Polynomial(), batch_size=1000), delay=delay)
    least = minimize(lambda w: cubic_error(0.2 / 16 + 0.8 * w**2 / (w @ w)), np.ones(16)).fun
    assert cubic_error(np.full(16, 1 / 16)) / least == pytest.approx(2.23, abs=0.02)
    assert cubic_error(shares_of(run, CUBIC)) / least < (1.3 if delay else 1.1)
    assert all("from the search" in one.reason for one in run._proposals if one.serve)


@pytest.mark.slow
def test_a_line_through_a_curve_is_not_drawn_between_its_ends():
    errors = {}
    for allocation in ("adaptive", "uniform"):
        (run,) = simulate(CUBIC, CUBIC.experiment(batch_size=2000), allocation=allocation)
        gaps = [run.estimate.predict({}, a) - CUBIC.outcome_at({}, a) for a in POINTS[:, 1]]
        errors[allocation] = np.mean(np.square(gaps))
    assert errors["adaptive"] < errors["uniform"]


@pytest.mark.slow
def test_the_design_follows_the_population():
    fields = {"estimator": Polynomial(), "population": at_doses(0.7, 1.5), "budget": 2000}
    (run,) = simulate(CUBIC, CUBIC.experiment(**fields))
    assert shares_of(run, CUBIC, 1000)[2:4].sum() > 0.7

    world = Unlike()
    treated = [{"covariates": {"x": 0.9}, "treatment": 1}]
    fields = {"target": "prediction", "population": treated, "effect_modifiers": ["x"]}
    (run,) = simulate(world, world.experiment(**fields, budget=3000, batch_size=2000))
    assert run.data["p_nudge-2"][2000:][run.data["x"][2000:] > 0.5].mean() > 0.6


@pytest.mark.slow
def test_the_search_s_policy_keeps_to_the_limits():
    limits = {"max_shares": {"nudge-2": 0.1}, "costs": {"nudge-4": 1}, "cost_budget": 250}
    (run,) = simulate(CUBIC, CUBIC.experiment(estimator=Polynomial(), budget=3000, **limits))
    assert run.data["p_nudge-2"].max() <= 0.1 + 1e-9 and run.spent <= 250
    assert cubic_error(shares_of(run, CUBIC)) < 0.75 * cubic_error(np.full(16, 1 / 16))


@pytest.mark.slow
def test_with_weak_nudges_another_estimator_keeps_the_exploring_closed_form():
    world = worlds.field([0.3, 0.32, 0.33, 0.31, 0.34], 12_000)
    (run,) = simulate(world, world.experiment(estimator="logistic", batch_size=4000))
    assert [one.reason for one in run._proposals] == ["from the warm start"] * 2


def test_an_estimator_that_is_not_finite_leaves_the_design_and_the_effect_standing():
    class Broken(Multiplicative):
        def predict(self, second, covariates, treatment):
            return torch.log(-1 - second[0] ** 2 * treatment)

    world = Threshold(0.1, 0.5, 0.9)
    (run,) = simulate(world, world.experiment(estimator=Broken(), budget=2000))
    assert "own fit was not finite" in run._proposals[0].reason and run._proposals[0].serve
    assert run.estimate.effect == pytest.approx(1, abs=0.3)
    assert np.isnan(run.estimate.predict({}, 1))
    assert run.estimate.predict_interval({}, 1) == (-np.inf, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "fields"),
    [
        (worlds.segments(4), {}),
        (Unlike(), {"target": "prediction", "effect_modifiers": ["x"], "estimator": "logistic"}),
        (worlds.curve(np.square, [-1, 0, 0.5, 1.5]), {}),
    ],
    ids=["effect", "variance and anchor", "bias"],
)
def test_the_search_s_gradient_is_the_judge_s(problem_of, world, fields):
    """Subsamples and influence on one side, finite differences of the sandwich on the other."""
    problem, rng = (
        problem_of(world, **fields, budget=6000, batch_size=4000),
        np.random.default_rng(0),
    )
    model = Linearization.fit(problem)
    judge = replace(DesignCriterion.of(problem, model, rng), criterion=None)
    search, count = Search(model, judge, rng), len(world.instruments)
    network = PolicyNetwork.near(fixed(np.arange(1, count + 1) ** 2), problem, rng)
    for _ in range(60):
        search._surrogate(network(search._basis, search._allowed)).backward()
    policy, differences = network.policy(), []
    for step in 1e-4 * np.eye(2 * count + 1):
        up, down = (
            judge.error(
                replace(policy, direct=np.vstack([policy.direct[0] + s, policy.direct[1:]]))
            )
            for s in (step, -step)
        )
        differences.append(up - down)
    ours = network.bias.grad[0].numpy()
    assert ours @ differences / np.linalg.norm(ours) / np.linalg.norm(differences) > 0.95
