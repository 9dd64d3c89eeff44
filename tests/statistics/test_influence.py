"""Influence against refits: finite differences for exactness, leave-one-out for its purpose."""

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
from dia_agent._design.search.solvers import Solver, conjugate_gradients
from dia_agent._models.estimators.built_in import DeepIV, Logistic, TwoStageLeastSquares
from dia_agent._models.estimators.fitted import fit_stages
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


def box(estimator, batch, points=1, solver=DENSE):
    x = torch.linspace(-1, 1, points, dtype=torch.float64)[:, None]

    def target(second):
        return estimator.predict(second, x, torch.ones(points, dtype=torch.float64))

    rough = fit_stages(estimator, batch, ["x"], iterations=1000)
    return BlackBox(estimator, batch, *rough, target, steps=5, solver=solver)


def closed_form(batch):
    one, x = torch.ones(N, 1, dtype=torch.float64), batch.covariates
    push = batch.instrument @ torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64)
    readout = torch.tensor([[0.0, 0.0, 1.0]], dtype=torch.float64)
    regressors = torch.cat([one, x, batch.treatment[:, None]], 1)
    return ClosedForm(torch.cat([one, x, push], 1), regressors, batch.outcome, readout)


REFITS = {
    "closed form": lambda: closed_form(data()),
    "2sls": lambda: box(TwoStageLeastSquares([0]), data()),
    "2sls, continuous": lambda: box(TwoStageLeastSquares([]), data(binary=False)),
    "logistic": lambda: box(Logistic([0]), data()),
    "neural": lambda: box(DeepIV(True), data()),
    "neural, continuous": lambda: box(DeepIV(False), data(binary=False)),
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


@pytest.mark.parametrize("estimator", [Logistic([0]), DeepIV(True)])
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
    assert fit_stages(TwoStageLeastSquares([]), batch, ["x"])[1].numpy() == pytest.approx(
        expected, abs=1e-3
    )


def test_a_loss_that_is_already_averaged_is_explained():
    class Averaged(Multiplicative):
        def first_loss(self, first, batch):
            return super().first_loss(first, batch).mean()

    with pytest.raises(InputError, match=r"first_loss.*one loss a row"):
        fit_stages(Averaged(), data(), ["x"])
