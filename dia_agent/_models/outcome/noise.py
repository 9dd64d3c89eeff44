"""The residual variance, relative to its mean.

    log variance = basis(x) . by_user + log v(x, z)
    log v(x, z) = by_lift * (p(x, z) - the mean of p(x, .))

A nudge reaches the outcome only through the treatment, so its noise follows its uptake.

Only v, which compares a user's instruments with one another, enters the weights and the design.
With the first part too, quiet users would count for more than noisy ones, whose effects are often
the largest. The noise at the time is left out for the same reason.

Every part is shrunk in step with how erratic the squared residuals are, and the whole is bounded,
so long-tailed outcomes lead to nearly equal weights rather than to wild ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.samples import Array, spread
from ..first_stage.shrinkage import regress

# On the log scale: variances within 7.4 times their mean either way. That spans the paper's worlds,
# and keeps a few outliers from starving an arm.
_BOUND = 2.0
# With fewer rows even the overall variance is uncertain by a fifth.
_LEAST_ROWS = 60


@dataclass(frozen=True)
class Noise:
    by_user: Array
    by_lift: float = 0.0

    @classmethod
    def fit(cls, basis: Array, groups: Array, lift: Array, residual: Array) -> Noise:
        """`lift` is p at each row's own instrument, less its mean under the row's policy."""
        squares = residual**2
        if len(squares) < _LEAST_ROWS or not squares.any():
            return cls(np.zeros(basis.shape[1]))
        squares /= squares.mean()
        centre, scale = lift.mean(), spread(lift)
        columns = np.column_stack([basis, (lift - centre) / scale])
        gram, groups = columns.T @ columns, np.append(groups, groups.max() + 1)
        fitted = np.zeros(len(squares))
        for _ in range(3):  # Fisher scoring for a gamma regression with a log link.
            coefficients = regress(columns, gram, fitted + squares * np.exp(-fitted) - 1, groups)
            fitted = (columns @ coefficients).clip(-_BOUND, _BOUND)
        by_lift = coefficients[-1] / scale
        return cls(coefficients[:-1], by_lift)

    def variance(self, uptake: Array) -> Array:
        """v, in the shape of `uptake`: (n or 1, K)."""
        logarithm = self.by_lift * (uptake - uptake.mean(axis=1, keepdims=True))
        variance: Array = np.exp(logarithm.clip(-_BOUND, _BOUND, out=logarithm), out=logarithm)
        return variance

    def user_deviation(self, basis: Array) -> Array:
        """(n,): the part of the standard deviation that no instrument changes."""
        deviation: Array = np.exp((basis @ self.by_user).clip(-_BOUND, _BOUND) / 2)
        return deviation
