"""The distribution of the treatment given a user and an instrument, as probabilities on a grid.

A dose is its mean p(x, z) plus a residual, whose quantiles all instruments share. A curve
between grid points is read by linear interpolation. For a binary treatment the grid is 0 and 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._models.data.samples import Array, is_binary

# Enough to follow a curve with a few bends to about a percent of its range.
_GRID_POINTS, _QUANTILES = 25, 9


@dataclass(frozen=True)
class DoseGrid:
    points: Array
    """(Q,), increasing."""
    residuals: Array
    """(quantiles,)"""

    @classmethod
    def fit(cls, treatment: Array, mean: Array) -> DoseGrid:
        """`mean` is p at each row's own instrument."""
        if is_binary(treatment):
            return cls(np.array([0.0, 1.0]), np.zeros(1))
        # Half of the points follow the rows, for a long tail, and half are even, for the gaps.
        levels = np.linspace(0, 1, _GRID_POINTS // 2 + 1)
        even = np.linspace(treatment.min(), treatment.max(), len(levels))
        return cls(np.union1d(np.quantile(treatment, levels), even), _quantiles(treatment - mean))

    def probabilities(self, uptake: Array) -> Array:
        """(n, K, Q) for (n, K) means."""
        table = np.zeros((uptake.size, len(self.points)))
        cells = np.arange(uptake.size)
        for residual in self.residuals:
            place = np.interp((uptake + residual).ravel(), self.points, np.arange(len(self.points)))
            below = place.astype(int).clip(max=len(self.points) - 2)
            table[cells, below] += 1 - (place - below)
            table[cells, below + 1] += place - below
        table /= len(self.residuals)
        return table.reshape(*uptake.shape, -1)

    def slopes(self, uptake: Array) -> Array:
        """(n, K, Q) derivatives of the probabilities by the mean."""
        if len(self.points) == 2:
            return np.broadcast_to(np.array([-1, 1]) / np.ptp(self.points), (*uptake.shape, 2))
        step = np.diff(self.points).mean() / 2
        slopes: Array = (self.probabilities(uptake + step) - self.probabilities(uptake - step)) / (
            2 * step
        )
        return slopes


def _quantiles(residual: Array) -> Array:
    """The means of equally large slices, stretched to keep the variance, and centred."""
    slices = np.array_split(np.sort(residual), min(_QUANTILES, len(residual)))
    means = np.array([part.mean() for part in slices])
    centred: Array = (means - means.mean()) * residual.std() / (means.std() or 1)
    return centred
