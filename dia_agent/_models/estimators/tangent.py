"""An estimator's derivatives at its fit, along R directions of the second stage's P parameters.

With moments q and m, the gradients of the two losses, row i moves the second stage by (eqn:inff2)

    -(dm/d second)^-1 (m_i - (dm/d first) (dq/d first)^-1 q_i).

If the first stage is flexible, the bracket is -J_i (Y_i - f(x_i, A_i)), where J = -dm/dY. So the
estimator acts as an instrumental-variables fit, with the instruments J and the regressors df/d
second.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._definition.estimator import Batch
from ..data.linear_algebra import finite
from ..data.samples import Array, chunks
from .solvers import Solver, pull_back
from .stages import Stages
from .tensors import tensor

# The first stage's Hessian is formed up to this size, and beyond it solved by conjugate gradients.
_FIRST_STAGE = Solver(damping=0, iterations=50, dense_up_to=256)


@dataclass(frozen=True)
class Tangent:
    stages: Stages
    directions: Array | None = None
    """(P, R); None for all P parameters."""

    @property
    def penalty(self) -> Array:
        """(R, R)"""
        ridge = self.stages.penalty.numpy()
        if self.directions is None:
            return np.diag(ridge)
        penalty: Array = self.directions.T @ (ridge[:, None] * self.directions)
        return penalty

    def regressors(self, x: Tensor, treatment: Tensor) -> Array:
        """(n, R) derivatives of the prediction."""
        return self._by_row(self.stages.estimator.predict, x, treatment)

    def instruments(self, batch: Batch) -> Array:
        """(n, R): J."""
        return self._by_row(lambda second, *row: self.stages.relief(second, Batch(*row)), *batch)

    def hessian(self, batch: Batch, offset: Tensor) -> Array:
        """(R, R): dm/d second, without the penalty."""
        total = np.zeros_like(self.penalty)
        for rows in chunks(0, len(offset), len(total)):
            second = self.stages.second.clone().requires_grad_()
            loss = self.stages.losses(second, _part(batch, rows), offset[rows]).sum()
            (m,) = torch.autograd.grad(loss, second, create_graph=True)
            total += self._along(pull_back(m, second, self._vectors()))
        return finite(total)

    def scores(self, batch: Batch, offset: Tensor) -> Array:
        """(n, R): minus the bracket above, for any first stage."""
        stages, estimator = self.stages, self.stages.estimator
        first = stages.first.clone().requires_grad_()
        second = stages.second.clone().requires_grad_()
        loss = estimator.second_loss(second, first, batch).sum()
        (m,) = torch.autograd.grad(loss, second, create_graph=True)
        through_first = pull_back(m, first, self._vectors())

        one = stages.first[None].clone().requires_grad_()
        loss = estimator.first_loss(one[0], batch).sum() + estimator.ridge / 2 * one.square().sum()
        (q,) = torch.autograd.grad(loss.sum(), one, create_graph=True)
        solved = _FIRST_STAGE.inverse(q, one)(through_first[:, None])[:, 0].detach()

        def first_loss(first: Tensor, *row: Tensor) -> Tensor:
            return estimator.first_loss(first, Batch(*row))

        def second_loss(second: Tensor, shift: Tensor, *row: Tensor) -> Tensor:
            return stages.losses(second, Batch(*row), shift)

        correction = _gradients(first_loss, stages.first, batch, lambda q: (q @ solved.T).numpy())
        scores: Array = correction - self._by_row(second_loss, offset, *batch)
        return scores

    def _by_row(self, function: Callable[..., Tensor], *columns: Tensor) -> Array:
        return _gradients(function, self.stages.second, columns, self._along)

    def _vectors(self) -> Tensor:
        """(R, P)"""
        size = len(self.stages.second)
        return tensor(np.eye(size) if self.directions is None else self.directions.T)

    def _along(self, gradients: Tensor) -> Array:
        values = gradients.detach().numpy()
        return values if self.directions is None else values @ self.directions


def _gradients(
    function: Callable[..., Tensor],
    point: Tensor,
    columns: tuple[Tensor, ...],
    reduced: Callable[[Tensor], Array],
) -> Array:
    """Each row's gradient of `function(point, *columns)`, passed through `reduced` in chunks."""

    def of_row(parameters: Tensor, *row: Tensor) -> Tensor:
        return function(parameters, *(value[None] for value in row))[0]

    by_row = torch.vmap(torch.func.grad(of_row), in_dims=(None, *[0] * len(columns)))
    parts = chunks(0, len(columns[0]), max(len(point) // 8, 1))
    gradients = [reduced(by_row(point, *(column[rows] for column in columns))) for rows in parts]
    return finite(np.concatenate(gradients))


def _part(batch: Batch, rows: slice) -> Batch:
    return Batch(*(column[rows] for column in batch))
