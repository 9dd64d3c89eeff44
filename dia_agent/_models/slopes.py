"""How each instrument's uptake varies with the covariates.

    A - its recent level = basis(x) . (shared + own[z]) + noise,    own[z, j] ~ N(0, prior[j])

The prior of each group of columns is learned across instruments, so a covariate that matters to
none costs almost nothing. Only the slopes are kept, since `pooling` fits the intercepts better.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .drift import detrended
from .samples import Array, spread
from .shrinkage import FIRST_PRIOR, updated_prior

# More than `shrinkage` takes, since the shared part and the noise move with the priors.
_ITERATIONS = 16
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
        scale = spread(treatment)
        response = detrended(treatment) / scale
        columns = _screened(basis, instrument, response, instruments)
        grams = _grams(np.column_stack([basis[:, columns], response]), instrument, instruments)
        groups = np.unique(groups[columns], return_inverse=True)[1]
        coefficients, covariance, noise = _hierarchy(grams, groups)
        return cls(
            columns=columns,
            coefficients=scale * coefficients[:, 1:],
            covariance=scale**2 * covariance[:, 1:, 1:],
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


def _grams(columns: Array, instrument: Array, instruments: int) -> Array:
    """(K, m, m): the Gram matrix of each instrument's rows."""
    ordered = columns[np.argsort(instrument.astype(np.int16), kind="stable")]
    ends = np.bincount(instrument, minlength=instruments).cumsum()
    return np.array([part.T @ part for part in np.split(ordered, ends[:-1])])


def _hierarchy(grams: Array, groups: Array) -> tuple[Array, Array, float]:
    gram, moment, square = grams[:, :-1, :-1], grams[:, :-1, -1], grams[:, -1, -1]
    prior = shared_prior = np.full(len(groups), FIRST_PRIOR)
    noise = 1.0
    for _ in range(_ITERATIONS):
        shared_prior = np.append(1.0, shared_prior[1:])
        covariance = np.linalg.inv(gram / noise + np.diag(1 / prior))
        gain = covariance @ gram / noise
        alone = np.einsum("kij,kj->ki", covariance, moment / noise)
        # The shared part, with each instrument's own part integrated out.
        shared_precision = gain.sum(axis=0) / prior[:, None] + np.diag(1 / shared_prior)
        shared_covariance = np.linalg.inv(shared_precision)
        shared = shared_covariance @ (alone.sum(axis=0) / prior)
        own = alone - gain @ shared
        total = shared + own

        absorbed = ((gain @ shared_covariance) * gain).sum(axis=2) / prior
        dof = (gain.diagonal(axis1=1, axis2=2) - absorbed).clip(0).sum(axis=0)
        prior = updated_prior((own**2).sum(axis=0), dof, groups)
        prior[0] = max(prior[0], _LEAST_INTERCEPT_PRIOR)
        shared_dof = 1 - shared_covariance.diagonal() / shared_prior
        shared_prior = updated_prior(shared**2, shared_dof, groups)

        fitted = np.einsum("ki,kij,kj->", total, gram, total)
        residual = max(square.sum() - 2 * (total * moment).sum() + fitted, 0)
        noise = float((residual + 1) / (max(gram[:, 0, 0].sum() - dof.sum(), 0) + 1))
    return total, covariance, noise
