"""How each instrument's uptake varies with the covariates.

    A - its recent level = basis(x) . (shared + own[z]) + noise,    own[z, j] ~ N(0, prior[j])

The prior of each group of columns is learned across instruments, so a covariate that matters to
none costs almost nothing. Only the slopes are kept, since `pooling` fits the intercepts better.
What `reach` has learned is taken out of A first, and its columns follow those of the basis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rules import Learned
from ..data.samples import Array, spread
from ..policy.information import weighted_sum
from .compliance_heterogeneity import ComplianceHeterogeneity
from .drift import detrended
from .shrinkage import FIRST_PRIOR, updated_prior

# More than `shrinkage` takes, since the shared part and the noise move with the priors.
_ITERATIONS = 16
# Instruments are never taken to be exactly alike, or there would be no contrast to test.
_LEAST_INTERCEPT_PRIOR = 1e-3


@dataclass(frozen=True)
class Inputs:
    """The m columns that uptake is linear in. The first is the intercept."""

    columns: Array
    """Those of the basis."""
    learned: Learned | None = None

    def __call__(self, basis: Array) -> Array:
        """(n, m), or (1, 1) when no covariate is used."""
        if self.learned is None:
            return np.ones((1, 1)) if len(self.columns) == 1 else basis[:, self.columns]
        return np.concatenate([basis.T[self.columns], self.learned(basis).T]).T

    def places(self, width: int) -> Array:
        """In a basis of this width that ends with the learned columns."""
        learned = self.learned.width if self.learned else 0
        return np.append(self.columns, np.arange(width - learned, width))


@dataclass(frozen=True)
class Slopes:
    inputs: Inputs
    coefficients: Array
    """(K, m - 1)"""
    covariance: Array
    """(K, m - 1, m - 1), of each instrument's own part."""
    responsiveness: Array
    """(m,): coefficients of what a nudge's strength is multiplied by. Its mean square is 1."""
    noise: float | None
    """The variance of the treatment that is left; None if there are no slopes."""
    level: float | None
    """The mean treatment that they were fitted around."""

    @classmethod
    def none(cls, instruments: int) -> Slopes:
        empty = np.zeros((instruments, 0)), np.zeros((instruments, 0, 0))
        return cls(Inputs(np.zeros(1, int)), *empty, np.ones(1), None, None)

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
            inputs=Inputs(columns),
            coefficients=scale * coefficients[:, 1:],
            covariance=scale**2 * covariance[:, 1:, 1:],
            responsiveness=np.eye(len(columns))[0],
            noise=scale**2 * noise,
            level=float(treatment.mean()),
        )

    @classmethod
    def beyond(
        cls,
        reach: ComplianceHeterogeneity,
        basis: Array,
        groups: Array,
        instrument: Array,
        treatment: Array,
    ) -> Slopes:
        learned, loadings = reach.learned(basis), reach.loadings.copy()
        left = treatment - weighted_sum(learned, loadings[instrument])
        slopes = cls.fit(basis, groups, instrument, left, len(loadings))
        loadings[:, 0] = 0  # The strengths are fitted anew with every stretch of users.
        responsiveness = np.append(slopes.responsiveness, np.eye(learned.shape[1])[0])
        return replace(
            slopes,
            inputs=replace(slopes.inputs, learned=reach.learned),
            coefficients=np.column_stack([slopes.coefficients, loadings]),
            covariance=np.pad(slopes.covariance, ((0, 0), *[(0, learned.shape[1])] * 2)),
            responsiveness=responsiveness / np.sqrt(np.mean((1 + learned[:, 0]) ** 2)),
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
        # Lifts are so small that one false slope among them can cost a third of the information.
        prior = updated_prior((own**2).sum(axis=0), dof, groups, tries=groups.max() / 2)
        prior[0] = max(prior[0], _LEAST_INTERCEPT_PRIOR)
        shared_dof = 1 - shared_covariance.diagonal() / shared_prior
        shared_prior = updated_prior(shared**2, shared_dof, groups)

        fitted = np.einsum("ki,kij,kj->", total, gram, total)
        residual = max(square.sum() - 2 * (total * moment).sum() + fitted, 0)
        noise = float((residual + 1) / (max(gram[:, 0, 0].sum() - dof.sum(), 0) + 1))
    return total, covariance, noise
