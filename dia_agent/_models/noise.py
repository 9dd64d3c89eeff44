"""The residual variance v(x, z), relative to its mean.

    log v = basis(x) . by_user + by_uptake * p(x, z) + by_instrument[z]

Every part is shrunk in step with how erratic the squared residuals are, and the whole is bounded,
so long-tailed outcomes lead to nearly equal weights rather than to wild ones. The overall level is
left out on purpose: it would give most weight to the time before the first large outcome.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .samples import Array, spread
from .shrinkage import regress

# On the log scale: variances within 7.4 times their mean either way. That spans the paper's worlds,
# and keeps a few outliers from starving an arm.
_BOUND = 2.0
# With fewer rows even the overall variance is uncertain by a fifth.
_LEAST_ROWS = 60


@dataclass(frozen=True)
class Noise:
    by_user: Array
    by_uptake: float
    by_instrument: Array

    @classmethod
    def fit(
        cls,
        basis: Array,
        groups: Array,
        uptake: Array,
        instrument: Array,
        residual: Array,
        instruments: int,
    ) -> Noise:
        """`uptake` is p at each row's own instrument."""
        squares = residual**2
        if len(squares) < _LEAST_ROWS or not squares.any():
            return cls(np.zeros(basis.shape[1]), 0.0, np.zeros(instruments))
        squares /= squares.mean()
        centre, scale = uptake.mean(), spread(uptake)
        columns = np.column_stack([basis, (uptake - centre) / scale])
        gram, groups = columns.T @ columns, np.append(groups, groups.max() + 1)
        fitted = np.zeros(len(squares))
        for _ in range(3):  # Fisher scoring for a gamma regression with a log link.
            coefficients = regress(columns, gram, fitted + squares * np.exp(-fitted) - 1, groups)
            fitted = (columns @ coefficients).clip(-_BOUND, _BOUND)
        by_user, by_uptake = coefficients[:-1], coefficients[-1] / scale
        by_user[0] -= by_uptake * centre
        left = squares * np.exp(-fitted)
        return cls(by_user, by_uptake, _by_instrument(left / left.mean(), instrument, instruments))

    def variance(self, basis: Array, uptake: Array) -> Array:
        """(n, K) for `uptake` of (n or 1, K); (1, K) when there are no covariates."""
        user = self.by_user[:1] if basis.shape[1] == 1 else basis @ self.by_user
        logarithm = self.by_uptake * uptake + self.by_instrument + user[:, None]
        variance: Array = np.exp(logarithm.clip(-_BOUND, _BOUND, out=logarithm), out=logarithm)
        return variance


def _by_instrument(ratio: Array, instrument: Array, instruments: int) -> Array:
    counts = np.bincount(instrument, minlength=instruments)
    excess = np.bincount(instrument, ratio - 1, instruments)
    seen = np.count_nonzero(counts)
    chance = ratio.var()
    # Only differences well beyond chance count: its mean plus two standard deviations.
    beyond = (excess**2 / np.maximum(counts, 1)).sum() - chance * (seen + 2 * np.sqrt(2 * seen))
    if beyond <= 0 or chance == 0:
        return np.zeros(instruments)
    logarithm: Array = np.log1p(excess / (counts + chance * len(ratio) / beyond))
    return logarithm
