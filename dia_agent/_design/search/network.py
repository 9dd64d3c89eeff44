"""A policy as a torch module. Its formula is the one that serves, in `_models/policy/`."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._models.data.samples import Array
from ..._models.estimators.tensors import tensor
from ..._models.policy.policy import Policy
from ..problem import Problem

# The basis is already flexible, so the layer only has to add a few interactions.
_UNITS = 8
# A start's logits are raised to within this of its best. Lower ones would have no gradient.
_DEEPEST = 4.0
# The pace of a column that no model uses, beside 1 for the one that bears most on the uptake.
_LEAST_PACE = 0.1
# All units move every output at once, so each must move far less than a direct weight.
_HIDDEN_PACE = 0.5 / _UNITS


class PolicyNetwork(torch.nn.Module):
    def __init__(self, start: Policy, pace: Array, rng: np.random.Generator) -> None:
        """From the direct weights of `start`. The hidden layer starts with no say."""
        super().__init__()
        self._basis, self._floor = start.basis, start.floor
        width, direct = start.basis.width, start.direct
        units = _UNITS if width > 1 else 0
        self._pace = tensor(pace)[:, None]
        self.bias = torch.nn.Parameter(tensor(direct[:1]))
        self.direct = torch.nn.Parameter(tensor(direct[1:]) / self._pace[1:])
        self.hidden = torch.nn.Parameter(tensor(rng.standard_normal((width, units))))
        self.output = torch.nn.Parameter(tensor(np.zeros((units, direct.shape[1]))))

    @classmethod
    def near(cls, start: Policy, problem: Problem, rng: np.random.Generator) -> PolicyNetwork:
        """On the problem's own basis, and without the start's extremes."""
        softened = problem.limits.policy(problem.basis, _softened(problem, start))
        return cls(softened, _pace(problem), rng)

    def groups(self, rate: float) -> list[dict[str, Any]]:
        return [
            {"params": [self.bias, self.direct], "lr": rate},
            {"params": [self.hidden, self.output], "lr": rate * _HIDDEN_PACE},
        ]

    def _weights(self) -> tuple[Tensor, Tensor, Tensor]:
        direct = torch.cat([self.bias, self.direct * self._pace[1:]])
        return direct, self.hidden * self._pace, self.output

    def forward(self, basis: Tensor, allowed: Tensor) -> Tensor:
        """(n or 1, K) probabilities from a basis of (n or 1, d) and a mask of (n or 1, K)."""
        outputs: Tensor = self.bias
        if len(self.direct):
            direct, hidden, output = self._weights()
            inputs = torch.cat([basis, torch.tanh(basis @ hidden)], dim=1)
            outputs = inputs @ torch.cat([direct, output])
        logits = outputs[:, :-1].reshape(len(outputs), 2, -1)
        everything = bool(allowed.all())
        if not everything:
            logits = torch.where(allowed[:, None, :], logits, -1e300)
        up, down = torch.softmax(logits, dim=2).unbind(dim=1)
        floor = self._floor
        even = floor / allowed.sum(dim=1, keepdim=True, dtype=torch.float64).clamp(min=1)
        mixed = (1 - floor) * torch.lerp(down, up, torch.sigmoid(outputs[:, -1:])) + even
        return mixed if everything and len(allowed) == 1 else mixed * allowed

    def policy(self) -> Policy:
        direct, hidden, output = (weights.detach().numpy().copy() for weights in self._weights())
        return Policy(self._basis, direct, hidden, output, self._floor)


def _softened(problem: Problem, start: Policy) -> Array:
    """(d, 2K + 1) weights whose outputs are close to the start's, without its extremes."""
    outputs = start.outputs(problem.enrolled.covariates[problem.users])
    logits = outputs[:, :-1].reshape(len(outputs), 2, -1)
    best = logits[:, :, problem.active].max(axis=2, keepdims=True)
    logits = (logits - best).clip(-_DEEPEST, 0).reshape(len(outputs), -1)
    wanted = np.column_stack([logits, outputs[:, -1].clip(-_DEEPEST, _DEEPEST)])
    basis = problem.basis(problem.enrolled.covariates[problem.users])
    ridge = np.diag(np.append(0, np.full(basis.shape[1] - 1, 0.01 * len(basis))))
    wanted = np.broadcast_to(wanted, (len(basis), wanted.shape[1]))
    return np.linalg.solve(basis.T @ basis + ridge, basis.T @ wanted)


def _pace(problem: Problem) -> Array:
    """(d,): how fast each column's weights move.

    Adam moves every weight alike, so those of columns that do not matter would gather noise. Each
    moves in step with how much the instruments' uptakes differ along it.
    """
    uptake, width = problem.nuisance.uptake, problem.basis.width
    differences = np.zeros(width)
    differences[uptake.inputs.places(width)] = uptake.coefficients.std(axis=0)
    pace: Array = np.maximum(differences / (differences.max() or 1), _LEAST_PACE / width**0.5)
    pace /= max(np.linalg.norm(pace[1:]), 1)
    return pace
