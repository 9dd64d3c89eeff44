"""What the search minimizes: an estimator to refit on subsamples, and its reference values."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ..._models.data.linear_algebra import square_root
from ..._models.data.samples import Samples, spaced
from ..._models.estimators.fitted import Fitted
from ..._models.estimators.tensors import tensor
from ..._models.policy.information import at
from ..judge import Sandwich
from ..linearization import Linearization
from ..problem import Problem
from .black_box import BlackBox
from .closed_form import ClosedForm
from .gradients import Refit

# Posterior draws of the misfit that each subsample is fitted to, side by side.
_MISFITS = 8


class Objective(Protocol):
    reference: Tensor | None
    """(M,) values that stand in for the truth; None for the subsamples' own mean."""
    least_rows: int
    enrolled: int
    """How many of the enrolled users a subsample stands for, beside those to come."""

    def refit(self, propensities: Tensor, size: float) -> Refit:
        """The estimator for subsamples of this size, under (n or 1, K) probabilities."""


class SharedFirstStage:
    """One Newton step of the second stage from the fit to all data, which is exact if it is linear.

    A subsample stands for the users to come, and those enrolled enter as fixed sums. Its outcomes
    are the modelled misfit and noise: a search on each row's own residual would learn which rows
    were lucky. Bias and variance are scaled to weigh as they will at the end, not as in k rows.
    """

    enrolled = 0

    def __init__(self, model: Linearization, sandwich: Sandwich, pool: Samples) -> None:
        self._cells = cells = model.cells(pool.covariates)
        self._remaining = sandwich.remaining
        past, target = sandwich.so_far, sandwich.target
        some = spaced(len(target.misfit), _MISFITS)
        misfits = np.zeros((*cells.gradients.shape[:2], 1))
        if sandwich.misfit_draws is not None:
            misfits = model.misfit.on_grid(sandwich.misfit_draws[some], cells.x)
        share, past_noise = len(some) ** -0.5, square_root(past.squares)
        self._responses = np.concatenate([cells.gradients, share * misfits], axis=2)
        self._own_responses = (at(cells.doses, pool.instrument)[:, None] @ self._responses)[:, 0]
        self._instruments, self._weights = tensor(cells.instruments), tensor(cells.weights)
        self._own_instruments = tensor(at(cells.instruments, pool.instrument))
        self._own_weights = tensor(at(cells.weights, pool.instrument))[:, None]
        self._deviation = tensor(np.sqrt(at(cells.variance, pool.instrument)))
        self._readout, self._past_slope = tensor(target.readout), tensor(past.slope.mean(axis=0))
        self._past_moment = tensor(np.column_stack([share * past.bias[:, some], past_noise]))
        self.reference: Tensor | None = tensor(share * target.misfit[some].ravel())
        self.least_rows = 12 + 2 * len(past_noise)

    def refit(self, propensities: Tensor, size: float) -> Refit:
        cells, width = self._cells, len(self._past_slope)
        weights = propensities * self._weights
        weights = weights / weights.sum(dim=1, keepdim=True).clamp(min=1e-300)
        within = self._own_instruments - (weights[:, None] @ self._instruments)[:, 0]
        # A user's mean response cancels against `within` over the draw of the instrument. In a
        # finite pool it would not, so it is taken out of the rows and meets the anchor alone.
        usual = (propensities.detach().numpy()[:, None] @ cells.doses @ self._responses)[:, 0]
        responses = tensor(self._own_responses - usual)
        anchor = np.broadcast_to(cells.anchor, (len(usual), width))
        anchored = tensor(anchor.T @ usual * (self._remaining / len(usual)))
        stands_for = self._remaining / size
        return ClosedForm(
            instruments=stands_for * (self._own_weights * within + tensor(cells.anchor)),
            regressors=responses[:, :width],
            outcome=pad(responses[:, width:], (0, width)),
            readout=self._readout,
            other_slope=self._past_slope + anchored[:, :width],
            other_moment=self._past_moment + pad(anchored[:, width:], (0, width)),
            deviation=self._deviation / stands_for**0.5,
        )


class BothStages:
    """The experiment's estimator with both stages refitted on the real rows, as in the paper."""

    least_rows = 64

    def __init__(self, problem: Problem, pool: Samples) -> None:
        experiment, self.enrolled = problem.experiment, len(problem.enrolled)
        fitted = Fitted.fit(experiment.estimator, experiment.effect_modifiers, pool)
        stages, predict = fitted.stages, fitted.stages.estimator.predict
        if problem.population is None:
            x = fitted.data.covariates[spaced(len(pool), 128)]
            low, high = (tensor(fitted.treatment(np.full(len(x), a))) for a in fitted.step)

            def target(second: Tensor) -> Tensor:
                return (predict(second, x, high) - predict(second, x, low)).mean()[None]

        else:
            users, treatments = problem.population
            x, treatment = tensor(fitted.columns(users)), tensor(fitted.treatment(treatments))

            def target(second: Tensor) -> Tensor:
                scaled: Tensor = predict(second, x, treatment) / len(x) ** 0.5
                return scaled

        self.reference = None if experiment.target == "variance" else target(stages.second)
        self._box = BlackBox(stages, fitted.data, target)

    def refit(self, propensities: Tensor, size: float) -> Refit:
        return self._box
