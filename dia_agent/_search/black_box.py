"""Any two-stage estimator: its fit (eqn:moments) and its influence (eqn:inff2), by autodiff.

Shapes: B subsamples of k rows, M target values, R directions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._errors import InputError
from .._estimator import Batch, Estimator
from .gradients import Fit
from .solvers import Solver, pull_back


def fit_stages(
    estimator: Estimator, data: Batch, columns: list[str], iterations: int = 150
) -> tuple[Tensor, Tensor]:
    """Both stages' parameters on all of `data`, from the estimator's own start."""
    with torch.random.fork_rng(devices=[]):  # The same data must give the same fit.
        torch.manual_seed(0)
        first, second = estimator.initial(columns, data.instrument.shape[1])

    def minimized(name: str, losses: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
        if start.ndim != 1:
            raise InputError(
                f"the estimator's initial() gave a tensor of shape {tuple(start.shape)}: "
                "flatten each stage's parameters into one dimension"
            )
        point = start.detach().double().clone().requires_grad_()
        if (shape := losses(point).shape) != data.outcome.shape:
            raise InputError(
                f"the estimator's {name}() gave the shape {tuple(shape)} for "
                f"{len(data.outcome)} rows: return one loss a row, not their mean"
            )
        optimizer = torch.optim.LBFGS(
            [point], max_iter=iterations, history_size=12, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimizer.zero_grad()
            total = losses(point).sum() + estimator.ridge / 2 * point.square().sum()
            mean = total / len(data.outcome)
            mean.backward()
            return mean

        optimizer.step(closure)
        return point.detach()

    first = minimized("first_loss", lambda p: estimator.first_loss(p, data), first)
    return first, minimized("second_loss", lambda p: estimator.second_loss(p, first, data), second)


@dataclass(frozen=True)
class BlackBox:
    """Refits an estimator on subsamples by Newton steps from its fit to all data."""

    estimator: Estimator
    data: Batch
    first: Tensor
    second: Tensor
    target: Callable[[Tensor], Tensor]
    """From the second stage's parameters to the (M,) values whose error counts."""
    steps: int = 2
    solver: Solver = field(default_factory=Solver)

    def __call__(self, rows: Tensor, weights: Tensor) -> Fit:
        batch = Batch(*(column[rows] for column in self.data))
        weights = weights.detach().clone().requires_grad_()

        def total(losses: Tensor, parameters: Tensor) -> Tensor:
            penalty = self.estimator.ridge / 2 * parameters.square().sum(dim=1)
            return (weights * losses).sum(dim=1) + penalty

        def first_loss(first: Tensor) -> Tensor:
            return total(torch.vmap(self.estimator.first_loss)(first, batch), first)

        def second_loss(second: Tensor) -> Tensor:
            return total(torch.vmap(self.estimator.second_loss)(second, first, batch), second)

        first = self.solver.minimize(first_loss, self.first.repeat(len(rows), 1), self.steps)
        second = self.solver.minimize(second_loss, self.second.repeat(len(rows), 1), self.steps)
        first.requires_grad_()
        values = torch.vmap(self.target)(second.requires_grad_())

        def influence(directions: Tensor) -> Tensor:
            """eqn:inff2, solved from the left: two solves a subsample, then dot products."""
            (q,) = torch.autograd.grad(first_loss(first).sum(), first, create_graph=True)
            (m,) = torch.autograd.grad(second_loss(second).sum(), second, create_graph=True)
            through_second = self.solver.inverse(m, second)(pull_back(values, second, directions))
            through_first = self.solver.inverse(q, first)(pull_back(m, first, through_second))
            return pull_back(q, weights, through_first) - pull_back(m, weights, through_second)

        return Fit(values.detach(), influence)
