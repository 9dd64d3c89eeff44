"""The first stage p(x, z) = E[A | x, z], with its uncertainty.

    A = [basis(x), period] . (shared + own[z]) + noise[z],    own[z, j] ~ N(0, size[z] * prior[j])

The prior of each group of columns is learned across instruments, so a covariate that matters to
none costs almost nothing. `size` lets a few instruments stand far out from the many that do little.
Without the periods, a drift in uptake would be credited to the instruments in favour at the time.
Predictions are for the latest period.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .samples import Array, spread
from .shrinkage import FIRST_PRIOR, updated_prior

# More than `shrinkage` takes, since the instruments' sizes and noises move with the priors.
_ITERATIONS = 16
# Each period is one more column of a fit that costs K m^3, and needs rows to show a step.
_MOST_PERIODS, _ROWS_A_PERIOD = 8, 200
# Of the Student's t that `size` amounts to: the heaviest whole tail with a finite skewness.
_TAIL_FREEDOM = 4.0
# An instrument's own variance counts for half once it has this many rows.
_NOISE_PRIOR_ROWS = 20.0
# Instruments are never taken to be exactly alike, or there would be no contrast to test.
_LEAST_INTERCEPT_PRIOR = 1e-3


@dataclass(frozen=True)
class Uptake:
    columns: Array
    """The m columns of the basis that are used."""
    coefficients: Array
    """(K, m)"""
    covariance: Array
    """(K, m, m), of each instrument's own part."""

    @classmethod
    def fit(
        cls, basis: Array, groups: Array, instrument: Array, treatment: Array, instruments: int
    ) -> Uptake:
        """Rows are in order of arrival."""
        centre, scale = treatment.mean(), spread(treatment)
        response = (treatment - centre) / scale
        columns = _screened(basis, instrument, response, instruments)
        periods = _periods(len(response))
        groups = np.append(groups[columns], np.full(periods.shape[1], groups.max() + 1))
        grams = _grams(
            np.column_stack([basis[:, columns], periods, response]), instrument, instruments
        )
        coefficients, covariance = _hierarchy(grams, np.unique(groups, return_inverse=True)[1])
        latest = scale * np.eye(len(groups), len(columns))
        latest[len(columns) :, 0] = scale * periods[-1]
        coefficients = coefficients @ latest
        coefficients[:, 0] += centre
        return cls(columns, coefficients, latest.T @ covariance @ latest)

    def mean(self, basis: Array) -> Array:
        """(n, K), or (1, K) when no covariate is used."""
        return np.transpose(self.coefficients @ self._used(basis).T)

    def uncertainty(self, basis: Array) -> Array:
        """(K,): each instrument's posterior standard deviation, averaged over these users."""
        used = self._used(basis)
        deviation: Array = np.sqrt(np.einsum("kij,ij->k", self.covariance, used.T @ used))
        return deviation / math.sqrt(len(used))

    def draws(self, basis: Array, count: int, rng: np.random.Generator) -> Array:
        """(count, n or 1, K) posterior draws, in antithetic pairs."""
        values, vectors = np.linalg.eigh(self.covariance)
        normal = rng.standard_normal((count // 2, *values.shape)) * np.sqrt(values.clip(0))
        offset = np.einsum("kij,dkj->dki", vectors, normal)
        drawn = self.coefficients + np.concatenate([offset, -offset])
        result: Array = self._used(basis) @ drawn.transpose(0, 2, 1)
        return result

    def _used(self, basis: Array) -> Array:
        return np.ones((1, 1)) if len(self.columns) == 1 else basis[:, self.columns]


def _screened(basis: Array, instrument: Array, response: Array, instruments: int) -> Array:
    """The intercept and the columns that bear most on uptake: a fit costs K m^3."""
    most = min(round((5e6 / instruments) ** (1 / 3)), 64, 1 + len(response) // 12)
    if basis.shape[1] <= most:
        return np.arange(basis.shape[1])
    counts = np.maximum(np.bincount(instrument, minlength=instruments), 1)
    within = response - (np.bincount(instrument, response, instruments) / counts)[instrument]
    evidence = [
        (np.bincount(instrument, column * within, instruments) ** 2 / counts).sum()
        for column in basis.T[1:]
    ]
    return np.append(0, 1 + np.sort(np.argsort(evidence)[::-1][: most - 1]))


def _periods(count: int) -> Array:
    """(n, periods - 1) centred steps: the level walks from one period to the next."""
    periods = int(np.clip(count // _ROWS_A_PERIOD, 1, _MOST_PERIODS))
    starts = np.arange(1, periods) / periods
    return (np.arange(count)[:, None] >= count * starts) - (1 - starts)


def _grams(columns: Array, instrument: Array, instruments: int) -> Array:
    """(K, m, m): the Gram matrix of each instrument's rows."""
    ordered = columns[np.argsort(instrument.astype(np.int16), kind="stable")]
    ends = np.bincount(instrument, minlength=instruments).cumsum()
    return np.array([part.T @ part for part in np.split(ordered, ends[:-1])])


def _hierarchy(grams: Array, groups: Array) -> tuple[Array, Array]:
    gram, moment, square = grams[:, :-1, :-1], grams[:, :-1, -1], grams[:, -1, -1]
    counts, identity = gram[:, 0, 0], np.eye(len(groups))
    prior = shared_prior = np.full(len(groups), FIRST_PRIOR)
    size, noise = np.ones(len(grams)), np.ones(len(grams))
    for _ in range(_ITERATIONS):
        shared_prior = np.append(1.0, shared_prior[1:])
        own_prior = size[:, None] * prior
        precision = gram / noise[:, None, None]
        covariance = np.linalg.inv(precision + identity / own_prior[:, None])
        gain = covariance @ precision
        alone = np.einsum("kij,kj->ki", covariance, moment / noise[:, None])
        # The shared part, with each instrument's own part integrated out.
        shared_covariance = np.linalg.inv(
            (gain / own_prior[:, :, None]).sum(axis=0) + identity / shared_prior
        )
        shared = shared_covariance @ (alone / own_prior).sum(axis=0)
        own = alone - gain @ shared
        total = shared + own

        absorbed = ((gain @ shared_covariance) * gain).sum(axis=2) / own_prior
        freedom = (gain.diagonal(axis1=1, axis2=2) - absorbed).clip(0)
        prior = updated_prior((own**2 / size[:, None]).sum(axis=0), freedom.sum(axis=0), groups)
        prior[0] = max(prior[0], _LEAST_INTERCEPT_PRIOR)
        shared_freedom = 1 - shared_covariance.diagonal() / shared_prior
        shared_prior = updated_prior(shared**2, shared_freedom, groups)
        size = (_TAIL_FREEDOM + (own**2 / prior).sum(axis=1)) / (_TAIL_FREEDOM + freedom.sum(1))

        fitted = np.einsum("ki,kij,kj->k", total, gram, total)
        residual = (square - 2 * (total * moment).sum(axis=1) + fitted).clip(0)
        left = (counts - freedom.sum(axis=1)).clip(0)
        pooled = (residual.sum() + 1) / (left.sum() + 1)
        noise = (residual + _NOISE_PRIOR_ROWS * pooled) / (left + _NOISE_PRIOR_ROWS)
    return total, covariance
