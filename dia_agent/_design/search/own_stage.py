"""Any estimator in torch as the design sees it, by autodiff at its fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._definition.estimator import Batch
from ..._models.data.linear_algebra import finite
from ..._models.data.samples import Array, Covariates, Samples, chunks, spaced
from ..._models.estimators.fitted import Fitted
from ..._models.estimators.tangent import Tangent
from ..._models.estimators.tensors import tensor
from ..problem import Problem
from ..second_stage import kept_directions

# Rows times instruments in a fit. It is only the point at which the derivatives are taken.
_MOST_ENTRIES, _LEAST_ROWS, _MOST_ROWS = 2_000_000, 2_000, 8_000


@dataclass(frozen=True)
class OwnStage:
    fitted: Fitted
    tangent: Tangent
    is_weighted = False

    @classmethod
    def fit(cls, problem: Problem, samples: Samples) -> OwnStage:
        experiment = problem.experiment
        most = np.clip(_MOST_ENTRIES // len(samples.instruments), _LEAST_ROWS, _MOST_ROWS)
        samples = samples.take(spaced(len(samples), int(most)))
        if not problem.has_outcomes:
            samples = replace(samples, outcome=np.full(len(samples), np.nan))
        fitted = Fitted.fit(experiment.estimator, experiment.effect_modifiers, samples)
        stages = fitted.stages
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
        x, (count, arms) = self.fitted.columns(users), uptake.shape
        parts = []
        for cells in chunks(0, count * arms, arms // 16 + 1):
            user, instrument = np.divmod(np.arange(cells.start, cells.stop), arms)
            batch = _batch(self.fitted, x[user], instrument, uptake[user, instrument])
            parts.append(self.tangent.instruments(batch))
        return np.concatenate(parts).reshape(expected.shape)


def _batch(fitted: Fitted, x: Array, instrument: Array, treatment: Array) -> Batch:
    one_hot = instrument[:, None] == np.arange(fitted.data.instrument.shape[1])
    outcome = np.full(len(x), fitted.stages.outcomes[0])
    return Batch(*map(tensor, (x, one_hot, fitted.treatment(treatment), outcome)))
