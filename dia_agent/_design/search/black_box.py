"""Any two-stage estimator: its refits and its influence (eqn:inff2), by autodiff.

Shapes: B subsamples of k rows, M target values, R directions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._definition.estimator import Batch
from ..._models.estimators.solvers import Solver, pull_back
from ..._models.estimators.stages import Stages
from .gradients import Fit


@dataclass(frozen=True)
class BlackBox:
    """Refits an estimator on subsamples by Newton steps from its fit to all data."""

    stages: Stages
    data: Batch
    target: Callable[[Tensor], Tensor]
    """From the second stage's parameters to the (M,) values whose error counts."""
    steps: int = 2
    solver: Solver = field(default_factory=Solver)

    def __call__(self, rows: Tensor, weights: Tensor) -> Fit:
        stages, batch = self.stages, Batch(*(column[rows] for column in self.data))
        weights = weights.detach().clone().requires_grad_()

        def total(losses: Tensor, parameters: Tensor, ridge: Tensor | float) -> Tensor:
            return (weights * losses).sum(dim=1) + (ridge / 2 * parameters.square()).sum(dim=1)

        def first_loss(first: Tensor) -> Tensor:
            losses = torch.vmap(stages.estimator.first_loss)(first, batch)
            return total(losses, first, stages.estimator.ridge)

        def second_loss(second: Tensor) -> Tensor:
            losses = torch.vmap(stages.estimator.second_loss)(second, first, batch)
            return total(losses, second, stages.penalty)

        first = self.solver.minimize(first_loss, stages.first.repeat(len(rows), 1), self.steps)
        second = self.solver.minimize(second_loss, stages.second.repeat(len(rows), 1), self.steps)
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
