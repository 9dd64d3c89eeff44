"""Textbook two-stage least squares with an intercept and the HC0 sandwich.

    regressors R = [X, A * M],    instruments W = [X, dummies(Z) * M]

X is the intercept and the covariates, M the intercept and the effect modifiers. M is centred, so
the first effect coefficient is the average effect. Only Gram matrices of the dummies are formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .._models.samples import Array, spread
from .intervals import Score


@dataclass(frozen=True)
class Textbook:
    slopes: Array
    """Of the effect on M."""
    residual: Array
    effects: Array
    """(n,) M . slopes"""
    weights: Array
    """(n, m): for each slope, its fitted regressor less what the others explain."""
    treatments: Array
    """(n, m): the same combination of the actual regressors."""
    first_stage_f: float
    excluded: int
    """How many instruments there are beyond X."""

    @classmethod
    def fit(
        cls, x: Array, modifiers: Array, instrument: Array, treatment: Array, outcome: Array
    ) -> Textbook | None:
        """None when the data do not identify the effect."""
        count, width = modifiers.shape
        if count <= x.shape[1] + width:
            return None
        scale = spread(treatment)
        endogenous = modifiers * ((treatment - treatment.mean()) / scale)[:, None]
        positions = instrument[:, None] * width + np.arange(width)
        dummies = sparse.csr_array(
            (modifiers.ravel(), positions.ravel(), np.arange(count + 1) * width)
        )

        # Partial X out of everything else (Frisch, Waugh and Lovell).
        factor = linalg.cho_factor(x.T @ x + 1e-13 * count * np.eye(x.shape[1]))
        endogenous -= x @ linalg.cho_solve(factor, x.T @ endogenous)
        centred = outcome - outcome.mean()
        centred -= x @ linalg.cho_solve(factor, x.T @ centred)
        cross = np.column_stack([dummies.T @ column for column in x.T])
        explained = linalg.cho_solve(factor, cross.T)
        gram = (dummies.T @ dummies).toarray()
        size = np.sqrt(gram.diagonal().clip(1e-300))
        values, vectors = np.linalg.eigh((gram - cross @ explained) / size / size[:, None])
        kept = values > 1e-9
        whitener = vectors[:, kept] / size[:, None] / np.sqrt(values[kept])
        moment = whitener.T @ (dummies.T @ endogenous)
        strength = moment.T @ moment
        excluded, freedom = int(kept.sum()), count - x.shape[1] - int(kept.sum())
        if excluded < width or freedom < 1 or np.linalg.eigvalsh(strength)[0] < 1e-13 * count:
            return None

        first = whitener @ moment
        fitted = dummies @ first - x @ (explained @ first)
        inverse = np.linalg.solve(strength, np.eye(width))
        slopes = inverse @ (centred @ fitted)
        alone = inverse / inverse.diagonal() * scale
        unexplained = max(endogenous[:, 0] @ endogenous[:, 0] - strength[0, 0], 1e-12 * count)
        return cls(
            slopes / scale,
            centred - endogenous @ slopes,
            modifiers @ slopes / scale,
            fitted @ alone,
            endogenous @ alone,
            float(strength[0, 0] / excluded / (unexplained / freedom)),
            excluded,
        )

    def slope(self, index: int) -> Score:
        """The score of one coefficient; that of index 0 is the (average) effect."""
        treatment = self.treatments[:, index]
        outcome = self.residual + self.slopes[index] * treatment
        return Score(self.weights[:, index], outcome, treatment)

    def within(self, members: Array) -> Score:
        """The score of the effect among the users of these rows."""
        weight, treatment, residual = (
            values[members] - values[members].mean()
            for values in (self.weights[:, 0], self.treatments[:, 0], self.residual)
        )
        return Score(weight, residual + self.effects[members].mean() * treatment, treatment)
