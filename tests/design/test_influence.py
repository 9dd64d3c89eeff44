"""Influence against refits: finite differences for exactness, leave-one-out for its purpose."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from linearmodels.iv import IV2SLS

from dia_agent import Batch, InputError
from dia_agent._design.search.black_box import BlackBox
from dia_agent._design.search.closed_form import ClosedForm
from dia_agent._design.search.gradients import (
    influence_baseline,
    leave_one_out_baseline,
    proxy_error,
)
from dia_agent._models.estimators.built_in import DeepIV, Logistic, TwoStageLeastSquares
from dia_agent._models.estimators.solvers import Solver, conjugate_gradients
from dia_agent._models.estimators.stages import Stages
from dia_agent._models.estimators.tangent import Tangent
from dia_agent._models.outcome.network import Network
from examples.custom_estimator import Multiplicative

N = 160
ROWS, ONES = torch.arange(N)[None], torch.ones(1, N, dtype=torch.float64)
DENSE = Solver(damping=0, dense_up_to=1000)


def data(binary=True):
    rng = np.random.default_rng(0)
    x, z, u = rng.standard_normal((N, 1)), rng.integers(3, size=N), rng.standard_normal(N)
    a = 1.5 * (z - 1) + 0.3 * x[:, 0] + 0.5 * u + 0.5 * rng.standard_normal(N)
    a = 1.0 * (a > 0) if binary else a / 2
    y = 2 + a * (1 + 0.3 * x[:, 0]) + 0.5 * x[:, 0] + 0.4 * u
    return Batch(*(torch.tensor(column) for column in (x, np.eye(3)[z], a, y)))


def fitted(estimator, batch):
    stages = Stages.start(estimator, batch, ["x"])
    for _ in range(6):  # Finite differences need a tighter optimum than an estimate does.
        stages = stages.with_first(batch)
    return stages.with_second(batch)


def neural(binary):
    x, _, treatment, _ = (column.numpy() for column in data(binary))
    return DeepIV(binary, Network.additive(x, treatment, bounded=False))


def box(estimator, batch, points=1, solver=DENSE):
    stages = fitted(estimator, batch)
    x = torch.linspace(-1, 1, points, dtype=torch.float64)[:, None]

    def target(second):
        return stages.estimator.predict(second, x, torch.ones(points, dtype=torch.float64))

    return BlackBox(stages, batch, target, steps=5, solver=solver)


def closed_form(batch):
    one, x = torch.ones(N, 1, dtype=torch.float64), batch.covariates
    push = batch.instrument @ torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64)
    readout = torch.tensor([[0.0, 0.0, 1.0]], dtype=torch.float64)
    regressors = torch.cat([one, x, batch.treatment[:, None]], 1)
    return ClosedForm(torch.cat([one, x, push], 1), regressors, batch.outcome[:, None], readout)


REFITS = {
    "closed form": lambda: closed_form(data()),
    "2sls": lambda: box(TwoStageLeastSquares([0]), data()),
    "2sls, continuous": lambda: box(TwoStageLeastSquares([]), data(binary=False)),
    "logistic": lambda: box(Logistic([0]), data()),
    "neural": lambda: box(neural(True), data()),
    "neural, continuous": lambda: box(neural(False), data(binary=False)),
    "the user's own": lambda: box(Multiplicative(), data()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFITS)
def test_influence_agrees_with_refits(name):
    refit = REFITS[name]()
    fit = refit(ROWS, ONES)
    moves = fit.influence(torch.ones(1, 1, 1, dtype=torch.float64))[0, 0]

    some = torch.arange(0, N, 8)
    bumps = torch.eye(N, dtype=torch.float64)[some]

    def values(weights):
        return refit(ROWS.expand(len(some), -1), weights).values[:, 0]

    derivative = (values(ONES + 1e-3 * bumps) - values(ONES - 1e-3 * bumps)) / 2e-3
    assert (moves[some] - derivative).abs().max() < 2e-3 * derivative.abs().max()
    left_out = fit.values[0, 0] - values(ONES - bumps)
    assert np.corrcoef(moves[some], left_out)[0, 1] > 0.97
    assert (moves[some] - left_out).norm() < 0.3 * left_out.norm()


def test_the_second_order_term_carries_the_error_at_its_minimum():
    refit = closed_form(data())
    fit = refit(ROWS, ONES)
    reference = fit.values[0]  # The first-order term vanishes here.
    predicted = influence_baseline(fit, reference, torch.Generator())
    actual = leave_one_out_baseline(refit, ROWS, ONES, reference)
    assert (predicted - actual).norm() < 0.15 * actual.norm()


def test_random_probes_estimate_the_second_order_term_without_bias():
    refit = box(Logistic([0]), data(), points=400)
    fit = refit(ROWS, ONES)
    reference, rng = fit.values[0] + 0.01, torch.Generator().manual_seed(0)
    exact = influence_baseline(fit, reference, rng, probes=400) - proxy_error(fit.values, reference)
    probed = influence_baseline(fit, reference, rng, probes=399) - proxy_error(
        fit.values, reference
    )
    assert 0 < (probed - exact).norm() < 0.2 * exact.norm()


@pytest.mark.parametrize("estimator", [Logistic([0]), neural(True)])
def test_conjugate_gradients_agree_with_dense_solves(estimator):
    directions = torch.randn(2, 1, 3, generator=torch.Generator().manual_seed(0)).double()
    dense, iterative = (
        box(estimator, data(), 3, solver)(ROWS, ONES).influence(directions)
        for solver in (DENSE, Solver(damping=0, iterations=200, dense_up_to=0))
    )
    assert (dense - iterative).norm() < 1e-4 * dense.norm()


def test_conjugate_gradients_stop_at_negative_curvature():
    signs = torch.tensor([[2.0, 4.0], [-1.0, -1.0]], dtype=torch.float64)
    solution = conjugate_gradients(lambda v: signs * v, torch.ones_like(signs), 5)
    assert solution.flatten().tolist() == pytest.approx([0.5, 0.25, 0, 0])


def test_the_moment_conditions_of_2sls_give_textbook_2sls():
    batch = data()
    x, z, a, y = (column.numpy() for column in batch)
    expected = IV2SLS(y, np.column_stack([np.ones(N), x]), a, z[:, 1:]).fit().params
    assert fitted(TwoStageLeastSquares([]), batch).second.numpy() == pytest.approx(
        expected, abs=1e-3
    )


def test_a_loss_that_is_already_averaged_is_explained():
    class Averaged(Multiplicative):
        def first_loss(self, first, batch):
            return super().first_loss(first, batch).mean()

    with pytest.raises(InputError, match=r"first_loss.*one loss a row"):
        fitted(Averaged(), data())


def test_noise_that_is_integrated_out_gives_the_mean_error_of_drawn_noise_and_its_influence():
    plain, rng = closed_form(data()), torch.Generator().manual_seed(0)
    deviation = 0.5 + torch.rand(N, generator=rng, dtype=torch.float64)
    noise = deviation[:, None] * torch.randn(N, 20_000, generator=rng, dtype=torch.float64)
    drawn = replace(plain, outcome=plain.outcome + noise)(ROWS, ONES).values
    exact = replace(plain, deviation=deviation)
    fit = exact(ROWS, ONES)
    assert float(fit.values[0, 0]) == pytest.approx(float(drawn.mean()), rel=0.01)
    assert float(fit.values[0, 1:].square().sum()) == pytest.approx(float(drawn.var()), rel=0.03)

    direction = torch.randn(1, 1, N + 1, generator=rng, dtype=torch.float64)
    bumps = 1e-5 * torch.eye(N, dtype=torch.float64)
    up, down = (exact(ROWS.expand(N, -1), ONES + sign * bumps).values for sign in (1, -1))
    derivative = (up - down) @ direction[0, 0] / 2e-5
    assert fit.influence(direction)[0, 0].numpy() == pytest.approx(derivative.numpy(), abs=1e-7)


@pytest.mark.parametrize("estimator", [Multiplicative(), Logistic([0])])
def test_the_tangent_s_scores_are_the_influence_that_refits_show(estimator):
    batch, nothing = data(), torch.zeros(N, dtype=torch.float64)
    refit = box(estimator, batch)
    tangent = Tangent(refit.stages)
    hessian = tangent.hessian(batch, nothing) + tangent.penalty
    point = torch.tensor([[-1.0]], dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    ours = tangent.scores(batch, nothing) @ np.linalg.solve(hessian, tangent.regressors(*point)[0])
    bumps = 1e-3 * torch.eye(N, dtype=torch.float64)[:10]
    up, down = (refit(ROWS.expand(10, -1), ONES + sign * bumps).values[:, 0] for sign in (1, -1))
    assert ours[:10] == pytest.approx(((up - down) / 2e-3).numpy(), rel=0.01, abs=1e-5)
