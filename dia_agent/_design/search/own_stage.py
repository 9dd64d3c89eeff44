"""Any estimator in torch as the design sees it, by autodiff at its fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..._definition.estimator import Batch
from ..._models.estimators.fitted import Fitted
from ..._models.estimators.tangent import Tangent
from ..._models.estimators.tensors import tensor
from ..._models.information import at
from ..._models.linear_algebra import finite
from ..._models.nuisance import fitting_rows
from ..._models.samples import Array, Covariates, Samples, chunks
from ..doses import DoseGrid
from ..problem import Problem
from ..second_stage import kept_directions

# Rows times instruments in a fit. It is only the point at which the derivatives are taken.
_MOST_ENTRIES, _LEAST_ROWS, _MOST_ROWS = 2_000_000, 2_000, 8_000
# Pairs of a user and an instrument that the first stage is refitted on, or four for each
# instrument.
_FIRST_STAGE_CELLS = 2_000


@dataclass(frozen=True)
class OwnStage:
    fitted: Fitted
    tangent: Tangent
    is_weighted = False

    @classmethod
    def fit(cls, problem: Problem, samples: Samples, grid: DoseGrid) -> OwnStage:
        experiment = problem.experiment
        most = np.clip(_MOST_ENTRIES // len(samples.instruments), _LEAST_ROWS, _MOST_ROWS)
        samples = samples.take(fitting_rows(samples.instrument, int(most)))
        if not problem.has_outcomes:
            samples = replace(samples, outcome=np.full(len(samples), np.nan))
        fitted = Fitted.fit(experiment.estimator, experiment.effect_modifiers, samples)
        stages = fitted.stages.with_first(*_expected_rows(problem, fitted, grid))
        whole = cls(fitted, Tangent(stages))
        penalty = stages.penalty.numpy() * fitted.outcome.scale**2
        # There will be this many times the rows, against the same penalty.
        growth = experiment.budget / len(samples)
        directions = kept_directions(whole.gradients, samples, penalty / growth)
        return cls(fitted, Tangent(stages, directions))

    @property
    def penalty(self) -> Array:
        return self.fitted.outcome.scale * self.tangent.penalty

    @property
    def step(self) -> tuple[float, float]:
        return self.fitted.step

    def predict(self, users: Covariates, treatment: Array) -> Array:
        return finite(self.fitted.predict(users, treatment))

    def gradients(self, users: Covariates, treatment: Array) -> Array:
        x, doses = tensor(self.fitted.columns(users)), tensor(self.fitted.treatment(treatment))
        return self.fitted.outcome.scale * self.tangent.regressors(x, doses)

    def instruments(self, users: Covariates, uptake: Array, expected: Array) -> Array:
        x, (count, width) = self.fitted.columns(users), uptake.shape
        parts = []
        for cells in chunks(0, count * width, width // 16 + 1):
            user, instrument = np.divmod(np.arange(cells.start, cells.stop), width)
            batch = _batch(self.fitted, x[user], instrument, uptake[user, instrument])
            parts.append(self.tangent.instruments(batch))
        return np.concatenate(parts).reshape(expected.shape)


def _expected_rows(problem: Problem, fitted: Fitted, grid: DoseGrid) -> tuple[Batch, Tensor]:
    """Rows without sampling noise, and their weights, which sum to the budget.

    The first stage's own fit takes the luck of rare instruments for signal. Refitted on these, it
    is what it will have become by the end: the model of uptake, as far as it can express that.
    """
    enrolled, width = problem.enrolled, len(problem.active)
    count = max(_FIRST_STAGE_CELLS, 4 * width) if enrolled.covariates.columns else width
    users = enrolled.covariates[np.arange(count) * len(enrolled) // count]
    instrument = np.arange(count) % width
    uptake = at(problem.nuisance.uptake.mean(problem.features(users)), instrument)
    doses, chances = grid.nodes(uptake, instrument)
    rows = np.repeat(np.arange(count), doses.shape[1])
    batch = _batch(fitted, fitted.columns(users)[rows], instrument[rows], doses.ravel())
    return batch, tensor(chances.ravel() * problem.experiment.budget / count)


def _batch(fitted: Fitted, x: Array, instrument: Array, treatment: Array) -> Batch:
    one_hot = instrument[:, None] == np.arange(fitted.data.instrument.shape[1])
    outcome = np.full(len(x), fitted.stages.outcomes[0])
    return Batch(*map(tensor, (x, one_hot, fitted.treatment(treatment), outcome)))
