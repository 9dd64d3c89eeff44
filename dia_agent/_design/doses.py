"""The distribution of the treatment given a user and an instrument, as chances on a grid.

A dose is its mean p(x, z) plus a residual, whose quantiles each instrument has of its own. A curve
between grid points is read by linear interpolation. For a binary treatment the grid is 0 and 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._models.samples import Array, is_binary

# Enough to follow a curve with a few bends to about a percent of its range.
_GRID_POINTS, _QUANTILES = 25, 9
# An instrument's own residuals count for half once it has this many rows.
_PRIOR_ROWS = 20


@dataclass(frozen=True)
class DoseGrid:
    points: Array
    """(Q,), increasing."""
    residuals: Array
    """(K, quantiles)"""

    @classmethod
    def fit(cls, treatment: Array, mean: Array, instrument: Array, instruments: int) -> DoseGrid:
        """`mean` is p at each row's own instrument."""
        if is_binary(treatment):
            return cls(np.array([0.0, 1.0]), np.zeros((instruments, 1)))
        residual = treatment - mean
        pooled = _quantiles(residual)
        residuals = np.tile(pooled, (instruments, 1))
        for z in np.flatnonzero(np.bincount(instrument) >= _QUANTILES):
            own = residual[instrument == z]
            residuals[z] += (_quantiles(own) - pooled) * len(own) / (len(own) + _PRIOR_ROWS)
        # Half of the points follow the rows, for a long tail, and half are even, for the gaps.
        levels = np.linspace(0, 1, _GRID_POINTS // 2 + 1)
        even = np.linspace(treatment.min(), treatment.max(), len(levels))
        return cls(np.union1d(np.quantile(treatment, levels), even), residuals)

    def chances(self, uptake: Array) -> Array:
        """(n, K, Q) for (n, K) means."""
        table = np.zeros((uptake.size, len(self.points)))
        cells = np.arange(uptake.size)
        for residual in self.residuals.T:
            place = np.interp((uptake + residual).ravel(), self.points, np.arange(len(self.points)))
            below = place.astype(int).clip(max=len(self.points) - 2)
            table[cells, below] += 1 - (place - below)
            table[cells, below + 1] += place - below
        table /= self.residuals.shape[1]
        return table.reshape(*uptake.shape, -1)

    def nodes(self, uptake: Array, instrument: Array) -> tuple[Array, Array]:
        """(n, nodes) doses and their chances, for each row's own mean and instrument."""
        doses = (uptake[:, None] + self.residuals[instrument]).clip(*self.points[[0, -1]])
        if len(self.points) > 2:
            return doses, np.full(doses.shape, 1 / doses.shape[1])
        high = (doses.mean(axis=1) - self.points[0]) / np.ptp(self.points)
        return np.tile(self.points, (len(doses), 1)), np.column_stack([1 - high, high])

    def slopes(self, uptake: Array) -> Array:
        """(n, K, Q) derivatives of the chances by the mean."""
        if len(self.points) == 2:
            return np.broadcast_to(np.array([-1, 1]) / np.ptp(self.points), (*uptake.shape, 2))
        step = np.diff(self.points).mean() / 2
        slopes: Array = (self.chances(uptake + step) - self.chances(uptake - step)) / (2 * step)
        return slopes


def _quantiles(residual: Array) -> Array:
    """The means of equally large slices, stretched to keep the variance, and centred."""
    slices = np.array_split(np.sort(residual), min(_QUANTILES, len(residual)))
    means = np.array([part.mean() for part in slices])
    centred: Array = (means - means.mean()) * residual.std() / (means.std() or 1)
    return centred
