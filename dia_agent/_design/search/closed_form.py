"""A linear instrumental-variables fit in closed form, on all subsamples at once.

The first stage is fitted once on all data and shared, since k rows cannot see many instruments.
With instruments W, regressors R and outcome y, and no first-stage term left in eqn:inff2:

    theta = (W'R)^-1 W'y,    d theta / d weight_i = (W'R)^-1 W_i (y_i - R_i theta)

Noise with a known deviation need not be drawn. The fit is linear, so its expected squared error is
the sum of those of k outcomes, in each of which one row has its deviation and all others have zero.

Shapes: n rows, q parameters, M values, S outcomes that are fitted side by side.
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
    """(n, S)"""
    readout: Tensor
    """(M, q): the values are readout @ theta, for each outcome in turn."""
    other_slope: Tensor | float = 0.0
    """(q, q), added to W'R for rows outside the subsample."""
    other_moment: Tensor | float = 0.0
    """(q, S), added to W'y."""
    deviation: Tensor | None = None
    """(n,), of noise beyond `outcome`. It adds k outcomes."""

    def __call__(self, rows: Tensor, weights: Tensor) -> Fit:
        instruments, regressors = self.instruments[rows], self.regressors[rows]
        outcome, weighted = self.outcome[rows], (instruments * weights[:, :, None]).mT
        inverse = torch.linalg.inv_ex(weighted @ regressors + self.other_slope).inverse
        moments, given = weighted @ outcome + self.other_moment, outcome.shape[2]
        if self.deviation is not None:
            moments = torch.cat([moments, weighted * self.deviation[rows][:, None]], dim=2)
        theta = inverse @ moments
        values = (self.readout @ theta).mT

        @torch.no_grad()
        def influence(directions: Tensor) -> Tensor:
            left = directions.reshape(-1, *values.shape) @ (self.readout @ inverse)
            through_outcome = outcome @ left[:, :, :given] - regressors @ (theta @ left)
            if self.deviation is not None:
                through_outcome += self.deviation[rows][:, :, None] * left[:, :, given:]
            moves: Tensor = (instruments * through_outcome).sum(dim=3)
            return moves

        return Fit(values.flatten(start_dim=1), influence)
