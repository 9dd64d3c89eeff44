"""The residual variance, relative to its mean.

    log variance = basis(x) . by_user + log v(x, z)
    log v(x, z) = level + by_lift * (p(x, z) - the mean of p(x, .)) + by_instrument[z]

Only v, which compares a user's instruments with one another, enters the weights and the design.
With the first part too, quiet users would count for more than noisy ones, whose effects are often
the largest. The noise at the time is left out for the same reason.

Every part is shrunk in step with how erratic the squared residuals are, and the whole is bounded,
so long-tailed outcomes lead to nearly equal weights rather than to wild ones.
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
    by_lift: float
    by_instrument: Array
    """With the level in it."""

    @classmethod
    def even(cls, width: int, instruments: int) -> Noise:
        return cls(np.zeros(width), 0.0, np.zeros(instruments))

    @classmethod
    def fit(
        cls,
        basis: Array,
        groups: Array,
        lift: Array,
        instrument: Array,
        residual: Array,
        instruments: int,
    ) -> Noise:
        """`lift` is p at each row's own instrument, less its mean over the instruments."""
        squares = residual**2
        if len(squares) < _LEAST_ROWS or not squares.any():
            return cls.even(basis.shape[1], instruments)
        squares /= squares.mean()
        centre, scale = lift.mean(), spread(lift)
        columns = np.column_stack([basis, (lift - centre) / scale])
        gram, groups = columns.T @ columns, np.append(groups, groups.max() + 1)
        fitted = np.zeros(len(squares))
        for _ in range(3):  # Fisher scoring for a gamma regression with a log link.
            coefficients = regress(columns, gram, fitted + squares * np.exp(-fitted) - 1, groups)
            fitted = (columns @ coefficients).clip(-_BOUND, _BOUND)
        by_lift = coefficients[-1] / scale
        left = squares * np.exp(-fitted)
        by_instrument = _by_instrument(left / left.mean(), instrument, instruments)
        own = (by_lift * lift + by_instrument[instrument]).clip(-2 * _BOUND, 2 * _BOUND)
        return cls(coefficients[:-1], by_lift, by_instrument - np.log(np.exp(own).mean()))

    def variance(self, uptake: Array) -> Array:
        """v, in the shape of `uptake`: (n or 1, K)."""
        logarithm = self.by_lift * (uptake - uptake.mean(axis=1, keepdims=True))
        logarithm += self.by_instrument
        variance: Array = np.exp(logarithm.clip(-_BOUND, _BOUND, out=logarithm), out=logarithm)
        return variance

    def user_deviation(self, basis: Array) -> Array:
        """(n,): the part of the standard deviation that no instrument changes."""
        deviation: Array = np.exp((basis @ self.by_user).clip(-_BOUND, _BOUND) / 2)
        return deviation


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
