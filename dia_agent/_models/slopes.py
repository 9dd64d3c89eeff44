"""How each instrument's uptake varies with the covariates.

    A = [basis(x), period] . (shared + own[z]) + noise[z],    own[z, j] ~ N(0, size[z] * prior[j])

The prior of each group of columns is learned across instruments, so a covariate that matters to
none costs almost nothing. `size` lets a few instruments stand far out from the many that do little.
Without the periods, a drift in uptake would be credited to the instruments in favour at the time.
Only the slopes are kept, since `pooling` does better with the intercepts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .samples import Array, spread
from .shrinkage import FIRST_PRIOR, updated_prior
from .tally import period_count

# More than `shrinkage` takes, since the instruments' sizes and noises move with the priors.
_ITERATIONS = 16
# Of the Student's t that `size` amounts to: the heaviest whole tail with a finite skewness.
_TAIL_FREEDOM = 4.0
# An instrument's own variance counts for half once it has this many rows.
_NOISE_PRIOR_ROWS = 20.0
# Instruments are never taken to be exactly alike, or there would be no contrast to test.
_LEAST_INTERCEPT_PRIOR = 1e-3


@dataclass(frozen=True)
class Slopes:
    columns: Array
    """The m columns of the basis that are used. The first is the intercept."""
    coefficients: Array
    """(K, m - 1)"""
    covariance: Array
    """(K, m - 1, m - 1), of each instrument's own part."""
    noise: float | None
    """The variance of the treatment that is left; None if there are no slopes."""

    @classmethod
    def none(cls, instruments: int) -> Slopes:
        return cls(
            np.zeros(1, int), np.zeros((instruments, 0)), np.zeros((instruments, 0, 0)), None
        )

    @classmethod
    def fit(
        cls, basis: Array, groups: Array, instrument: Array, treatment: Array, instruments: int
    ) -> Slopes:
        """Rows are in order of arrival."""
        centre, scale = treatment.mean(), spread(treatment)
        response = (treatment - centre) / scale
        columns = _screened(basis, instrument, response, instruments)
        periods = _periods(len(response))
        groups = np.append(groups[columns], np.full(periods.shape[1], groups.max() + 1))
        grams = _grams(
            np.column_stack([basis[:, columns], periods, response]), instrument, instruments
        )
        groups = np.unique(groups, return_inverse=True)[1]
        coefficients, covariance, noise = _hierarchy(grams, groups)
        kept = slice(1, len(columns))
        return cls(
            columns=columns,
            coefficients=scale * coefficients[:, kept],
            covariance=scale**2 * covariance[:, kept, kept],
            noise=scale**2 * noise,
        )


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
    periods = period_count(count)
    starts = np.arange(1, periods) / periods
    return (np.arange(count)[:, None] >= count * starts) - (1 - starts)


def _grams(columns: Array, instrument: Array, instruments: int) -> Array:
    """(K, m, m): the Gram matrix of each instrument's rows."""
    ordered = columns[np.argsort(instrument.astype(np.int16), kind="stable")]
    ends = np.bincount(instrument, minlength=instruments).cumsum()
    return np.array([part.T @ part for part in np.split(ordered, ends[:-1])])


def _hierarchy(grams: Array, groups: Array) -> tuple[Array, Array, float]:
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
    return total, covariance, float(pooled)
