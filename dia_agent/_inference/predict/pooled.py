"""The linear model and textbook 2SLS of many users, from the products of their columns.

The coefficients are exact. Their robust errors would take fourth moments, so examples give those.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import sparse

from ..._models.data.linear_columns import LinearColumns
from ..._models.data.samples import Array, Samples, chunks
from ..._models.outcome.counterfactual import LinearCounterfactual
from ..intervals.inversion import Totals, wald_interval
from ..result.parts import Effect
from ..score.scores import Scores
from ..sums import LATEST
from .predictions import Regressors, covariance_of


@dataclass(frozen=True)
class Products:
    """Of the columns [x, m * treatment, outcome - usual], over complete users."""

    usual: Annotated[float, LATEST]
    gram: Array
    by_arm: Array
    """(K, columns): their sums. The first column is 1."""
    modifiers: Array
    """The sums of m."""

    @classmethod
    def of(
        cls, samples: Samples, columns: LinearColumns, modifiers: LinearColumns, usual: float
    ) -> Products:
        width, arms = len(columns.terms) + len(modifiers.terms) + 3, len(samples.instruments)
        gram, by_arm = np.zeros((width, width)), np.zeros((arms, width))
        m = modifiers(samples.covariates, intercept=True)
        for rows in chunks(0, len(samples), width):
            x, z = columns(samples.covariates[rows], intercept=True), samples.instrument[rows]
            treated = m[rows] * samples.treatment[rows, None]
            own = np.column_stack([x, treated, samples.outcome[rows] - usual])
            gram += own.T @ own
            by_arm += (
                sparse.csr_array((np.ones(len(z)), (z, np.arange(len(z)))), (arms, len(z))) @ own
            )
        return cls(usual, gram, by_arm, m.sum(axis=0))

    def linear_fit(
        self, samples: Samples, regressors: Regressors, scores: Scores, whole: Sequence[Totals]
    ) -> tuple[LinearCounterfactual, Array]:
        """And the examples' residuals. `whole` are the effect and its slopes, over all users."""
        x, m, width = regressors.x, regressors.m, regressors.x.shape[1]
        roots, share = np.nan_to_num([one.effect for one in whole]), len(samples) / self.gram[0, 0]
        # The effect is that of the mean user, who need not be the one on whom m is centred.
        recentring = np.eye(len(roots))
        recentring[0, 1:] = -self.modifiers[1:] / self.modifiers[0]
        slopes, inverse = (
            recentring @ roots,
            np.linalg.pinv(self.gram[:width, :width], hermitian=True),
        )
        baseline = inverse @ (self.gram[:width, -1] - self.gram[:width, width:-1] @ slopes)
        baseline[0] += self.usual
        residual = samples.outcome - (m @ slopes) * samples.treatment - x @ baseline
        influence = np.zeros((len(roots), len(samples)))
        for row, score, own in zip(influence, (scores.average, *scores.slopes), whole, strict=True):
            if math.isfinite(own.effect):
                terms = score.terms(own.effect)[0] * np.sign(own.slope)
                row[:] = terms * own.std_error / (math.sqrt(share * terms @ terms) or math.inf)
        covariance = covariance_of(
            samples, regressors, recentring @ influence, residual, inverse / share
        )
        parts = regressors.columns, regressors.modifiers, baseline, slopes
        return LinearCounterfactual(*parts, {}, share * covariance), residual

    def textbook(self, samples: Samples, regressors: Regressors, level: float) -> Effect:
        """Of the average effect alone, without modifiers."""
        width, count, users = regressors.x.shape[1], self.gram[0, 0], self.by_arm[:, :1].clip(1)
        used = [*range(width + 1), -1]
        gram, means = self.gram[used][:, used], self.by_arm[:, used] / users
        within = gram - (means * users).T @ means
        # The treatment and the outcome on x, and then the treatment on x and the instruments.
        on_x = np.linalg.pinv(gram[:width, :width], hermitian=True) @ gram[:width, width:]
        on_all = np.zeros((width, 2))
        on_all[1:] = np.linalg.pinv(within[1:width, 1:width], 1e-10, True) @ within[1:width, width:]
        beyond_x = gram[width, width:] - gram[width, :width] @ on_x
        slope, moment = beyond_x - (within[width, width:] - within[width, :width] @ on_all)
        effect, error = math.nan, math.inf
        if slope > 1e-10 * gram[width, width]:
            effect, x = float(moment / slope), regressors.x
            by_arm = means[:, width] - means[:, :width] @ on_all[:, 0]
            fitted = by_arm[samples.instrument] + x @ (on_all - on_x)[:, 0]
            residual = samples.outcome - self.usual - effect * samples.treatment
            residual -= x @ (on_x[:, 1] - effect * on_x[:, 0])
            error = float(
                np.linalg.norm(fitted * residual) * math.sqrt(count / len(samples)) / slope
            )
        return Effect(
            "textbook 2SLS", effect, error, wald_interval(effect, error, level), int(count)
        )
