"""Two-stage least squares in closed form, on all subsamples at once.

The first stage is fitted once on all data and shared, since k rows cannot see many instruments.
With instruments W, regressors R and outcome y, and no first-stage term left in eqn:inff2:

    theta = (W'R)^-1 W'y,    d theta / d weight_i = (W'R)^-1 W_i (y_i - R_i theta)
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .gradients import Fit


@dataclass(frozen=True)
class ClosedForm:
    instruments: Tensor
    """(n, q)"""
    regressors: Tensor
    """(n, q)"""
    outcome: Tensor
    readout: Tensor
    """(M, q): values = readout @ theta."""

    def __call__(self, rows: Tensor, weights: Tensor) -> Fit:
        instruments, regressors = self.instruments[rows], self.regressors[rows]
        outcome = self.outcome[rows][:, :, None]
        weighted = (instruments * weights[:, :, None]).mT
        # A subsample may lack a rare category; the tiny ridge then sets its coefficient to zero.
        slope = weighted @ regressors + 1e-9 * torch.eye(self.readout.shape[1])
        factors = torch.linalg.lu_factor_ex(slope)[:2]
        theta = torch.linalg.lu_solve(*factors, weighted @ outcome)
        residual = outcome - regressors @ theta

        def influence(directions: Tensor) -> Tensor:
            gradients = (directions @ self.readout).permute(1, 2, 0)
            left: Tensor = torch.linalg.lu_solve(*factors, gradients, adjoint=True)
            moves: Tensor = (instruments @ left) * residual
            return moves.permute(2, 0, 1)

        return Fit(theta[:, :, 0] @ self.readout.T, influence)
