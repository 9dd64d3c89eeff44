"""What the search refits on each subsample, and the values whose error it measures."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..._models.estimators.fitted import Fitted
from ..._models.estimators.tensors import tensor
from ..._models.information import at
from ..._models.linear_columns import LinearColumns
from ..._models.nuisance import detrended
from ..._models.samples import Samples, spaced, spread
from ..problem import Problem
from .black_box import BlackBox
from .closed_form import ClosedForm
from .gradients import Refit


class Objective(Protocol):
    reference: Tensor
    """(M,) values from all data, which stand in for the truth."""
    least_rows: int

    def refit(self, chances: Tensor) -> Refit:
        """The estimator to apply when the candidate policy has these (n or 1, K) chances."""


class SharedFirstStage:
    """Closed-form 2SLS whose instrument is centred under the candidate policy.

    That centring makes it the estimator that is reported. A pooled regression would also credit
    contrasts between batches or between users, from which the reported one learns nothing.
    """

    def __init__(self, problem: Problem, pool: Samples) -> None:
        x = problem.features(pool.covariates)
        uptake, variance = problem.nuisance.tables(x)
        scale = spread(pool.treatment)
        self._precision = tensor(1 / variance)
        self._weighted_uptake = tensor(uptake / variance / scale)
        self._own_uptake = tensor(at(uptake, pool.instrument) / scale)
        self._own_precision = tensor(1 / at(variance, pool.instrument))
        self._treatment = tensor(pool.treatment / scale)

        # Subsamples fit the residual of the full-data fit, so the reference is zero.
        residual = pool.outcome - (x @ problem.nuisance.effect) * pool.treatment
        residual = detrended(residual - x @ problem.nuisance.baseline)
        # Or the search would gain by learning nothing from noisy users, who must count in full.
        residual /= problem.nuisance.noise.user_deviation(x)
        self._outcome = tensor(residual / spread(residual))
        modifiers = LinearColumns.fit(pool.covariates.only(problem.experiment.effect_modifiers))
        self._modifiers = tensor(modifiers(pool.covariates, intercept=True))
        self._controls = self._modifiers[:, :0]
        self._readout = self._modifiers.mean(dim=0, keepdim=True)
        if problem.population is not None:
            users, treatments = problem.population
            columns = LinearColumns.fit(pool.covariates)
            self._controls = tensor(columns(pool.covariates, intercept=True))
            treated = modifiers(users, intercept=True) * treatments[:, None] / scale
            points = np.column_stack([columns(users, intercept=True), treated])
            # R of a QR factorization has the same squared norms as the points, in fewer rows.
            self._readout = tensor(np.linalg.qr(points / len(points) ** 0.5).R)
        self.reference = self._outcome.new_zeros(len(self._readout))
        self.least_rows = 12 + 4 * self._readout.shape[1]

    def refit(self, chances: Tensor) -> Refit:
        total = (chances * self._precision).sum(dim=1).clamp(min=1e-300)
        centre = (chances * self._weighted_uptake).sum(dim=1) / total
        weight = (self._own_uptake - centre) * self._own_precision
        treatment = self._treatment if self._controls.shape[1] else self._treatment - centre
        return ClosedForm(
            torch.cat([self._controls, self._modifiers * weight[:, None]], dim=1),
            torch.cat([self._controls, self._modifiers * treatment[:, None]], dim=1),
            self._outcome,
            self._readout,
        )


class BothStages:
    """The experiment's estimator with both stages refitted, as in the paper."""

    def __init__(self, problem: Problem, pool: Samples) -> None:
        experiment = problem.experiment
        fitted = Fitted.fit(experiment.estimator, experiment.effect_modifiers, pool)
        model, predict = fitted.counterfactual, fitted.estimator.predict
        if problem.population is None:
            x = fitted.data.covariates[spaced(len(pool), 128)]
            low, high = (tensor(model.treatment(np.full(len(x), a))) for a in model.step)

            def target(second: Tensor) -> Tensor:
                return (predict(second, x, high) - predict(second, x, low)).mean()[None]

        else:
            users, treatments = problem.population
            x, treatment = tensor(model.columns(users)), tensor(model.treatment(treatments))

            def target(second: Tensor) -> Tensor:
                scaled: Tensor = predict(second, x, treatment) / len(x) ** 0.5
                return scaled

        self.reference = target(fitted.second)
        self.least_rows = 64
        self._box = BlackBox(fitted.estimator, fitted.data, fitted.first, fitted.second, target)

    def refit(self, chances: Tensor) -> Refit:
        return self._box
