"""Any two-stage estimator: its refits and its influence (eqn:inff2), by autodiff.

Shapes: B subsamples of k rows, M target values, R directions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._estimator import Batch, Estimator
from .gradients import Fit
from .solvers import Solver, pull_back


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
