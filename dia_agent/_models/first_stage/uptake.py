"""The first stage p(x, z) = E[A | x, z], with its uncertainty.

    p(x, z) = level + strength[z] * responsiveness(x) + inputs(x) . slopes[z]

`reach` and `slopes` fit the functions of x. What they leave gives each instrument's strength,
allowing for drift (`drift`), and the instruments then learn from each other (`pooling`).
Predictions are for the latest period.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..data.nudges import Nudges
from ..data.samples import Array, Samples, chunks
from ..data.table import Table
from ..policy.information import at, weighted_sum
from .drift import steady_means
from .pooling import pool
from .slopes import Inputs, Slopes
from .sufficient_statistics import SufficientStatistics

# Of the treatment's variance. Even instruments that fix the treatment are not taken as known at
# once.
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Uptake:
    inputs: Inputs
    coefficients: Array
    """(K, m)"""
    covariance: Array
    """(K, m, m)"""

    @classmethod
    def fit(cls, tally: SufficientStatistics, slopes: Slopes, nudges: Nudges) -> Uptake:
        counts, sums = tally.counts, tally.treatment
        arm_counts, count = counts.sum(axis=0), counts.sum()
        seen = np.maximum(arm_counts, 1)
        centre = sums.sum() / count
        variance = tally.squares.sum() / count - centre**2
        if variance <= 0:  # Without a scale, the prior says nothing either.
            level = np.zeros((len(seen), len(slopes.responsiveness)))
            level[:, 0] = tally.origin + centre
            return cls(slopes.inputs, level, np.zeros((*level.shape, len(level.T))))
        scale = math.sqrt(variance)
        noise = slopes.noise
        if noise is None:  # The variance within instruments, with one more row of the overall one.
            within = tally.squares.sum() - (sums.sum(axis=0) ** 2 / seen).sum()
            noise = (within + scale**2) / (count - np.count_nonzero(arm_counts) + 1)
        noise = max(noise / scale**2, _LEAST_NOISE)

        means = steady_means(counts, (sums - centre * counts) / scale, noise)
        pooled = pool(means, arm_counts / noise, nudges)
        strengths, responsiveness = centre + scale * pooled.mean, slopes.responsiveness
        coefficients = np.insert(slopes.coefficients, 0, tally.origin, axis=1)
        coefficients += np.outer(strengths, responsiveness)

        covariance = np.pad(slopes.covariance, ((0, 0), (1, 0), (1, 0)))
        covariance += np.multiply.outer(scale**2 * pooled.variance, np.outer(*[responsiveness] * 2))
        return cls(slopes.inputs, coefficients, covariance)

    def mean(self, basis: Array) -> Array:
        """(n, K), or (1, K) when no covariate is used."""
        return np.transpose(self.coefficients @ self.inputs(basis).T)

    def lift(self, samples: Samples, basis: Array | Table) -> Array:
        """(n,): p at each row's own instrument, less its mean under that row's policy.

        Only the draw decides it, so neither time nor the covariates can confound it.
        """
        assert samples.probabilities is not None
        lift = np.empty(len(samples))
        for rows in chunks(0, len(samples), len(samples.instruments)):
            table = self.mean(basis[rows])
            usual = weighted_sum(samples.probabilities(rows), table)
            lift[rows] = at(table, samples.instrument[rows]) - usual
        return lift

    def uncertainty(self, basis: Array) -> Array:
        """(K,): each instrument's posterior standard deviation, averaged over these users."""
        used = self.inputs(basis)
        deviation: Array = np.sqrt(np.einsum("kij,ij->k", self.covariance, used.T @ used))
        return deviation / math.sqrt(len(used))

    def widest_gap(self, basis: Array) -> float:
        """About the mean of these users' highest uptake less their lowest."""
        means, variances = self.mean(basis), self.uncertainty(basis) ** 2
        of_gap = variances[means.argmax(axis=1)] + variances[means.argmin(axis=1)]
        # Half, since the two have errors in common, such as that of the level.
        return math.sqrt(np.ptp(means, axis=1).mean() ** 2 + of_gap.mean() / 2)

    def along(self, exposure: Array) -> Uptake:
        """E[p S] / sqrt(E[S^2]), for S = sum(exposure * coefficients) and (K, m) `exposure`.

        It is the mean once the sign of S is known. Until then it keeps to the exposure's direction.
        """
        expected = float((exposure * self.coefficients).sum())
        covariation = np.einsum("kij,kj->ki", self.covariance, exposure)
        size = math.sqrt(expected**2 + max((exposure * covariation).sum(), 0))
        if not size:
            return self
        return replace(self, coefficients=(expected * self.coefficients + covariation) / size)

    def draws(self, basis: Array, count: int, rng: np.random.Generator) -> Array:
        """(count, n or 1, K) posterior draws, in antithetic pairs."""
        values, vectors = np.linalg.eigh(self.covariance)
        normal = rng.standard_normal((count // 2, *values.shape)) * np.sqrt(values.clip(0))
        offset = np.einsum("kij,dkj->dki", vectors, normal)
        drawn = self.coefficients + np.concatenate([offset, -offset])
        result: Array = self.inputs(basis) @ drawn.transpose(0, 2, 1)
        return result
