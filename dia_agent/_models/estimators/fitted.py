"""An estimator fitted to samples, with the scaling between the data's units and its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ..._definition.estimator import Batch, Estimator
from ..data.linear_columns import LinearColumns
from ..data.samples import Array, Covariates, Samples, is_binary, spread
from ..outcome.counterfactual import FittedCounterfactual, Scaling, linear_outcome
from ..outcome.network import Network
from .built_in import DeepIV, Logistic, TwoStageLeastSquares
from .stages import Stages
from .tensors import tensor

# Stands in for outcomes while there are none: inside the range of any likelihood.
_NO_OUTCOMES = (0.25, 0.75)


@dataclass(frozen=True)
class Fitted:
    stages: Stages
    data: Batch
    columns: LinearColumns
    treatment: Scaling
    outcome: Scaling
    step: tuple[float, float]
    """The effect is the slope between these two treatments, in the data's units."""

    @classmethod
    def fit(cls, choice: str | Estimator, modifiers: Sequence[str], samples: Samples) -> Fitted:
        """To complete samples.

        If they have no outcomes at all, the second stage stays at its start.
        """
        has_outcomes = not np.isnan(samples.outcome).all()
        if not has_outcomes:
            samples = replace(samples, outcome=np.resize(_NO_OUTCOMES, len(samples)))
        columns, binary = LinearColumns.fit(samples.covariates), is_binary(samples.treatment)
        centre, scale = float(samples.treatment.mean()), spread(samples.treatment)
        is_bounded = choice == "neural" and is_binary(samples.outcome)
        treatment = outcome = Scaling()
        if not isinstance(choice, Estimator):
            treatment = Scaling() if binary else Scaling(centre, scale)
            if not is_bounded:
                outcome = Scaling(float(samples.outcome.mean()), spread(samples.outcome))
        x, doses = columns(samples.covariates), treatment(samples.treatment)
        one_hot = samples.instrument[:, None] == np.arange(len(samples.instruments))
        data = Batch(*map(tensor, (x, one_hot, doses, outcome(samples.outcome))))

        if isinstance(choice, Estimator):
            estimator = choice
        elif choice == "neural":
            estimator = DeepIV(binary, Network.additive(x, doses, bounded=is_bounded))
        else:
            chosen = [i for i, term in enumerate(columns.terms) if term.covariate in modifiers]
            estimator = (Logistic if choice == "logistic" else TwoStageLeastSquares)(chosen)
        stages = Stages.start(estimator, data, columns.names).with_first(data)
        stages = stages.with_second(data) if has_outcomes else stages
        step = (0.0, 1.0) if binary else (centre - scale / 2, centre + scale / 2)
        return cls(stages, data, columns, treatment, outcome, step)

    def predict(self, users: Covariates, treatment: Array) -> Array:
        """Each user's outcome at their own entry of `treatment`, in the data's units."""
        second, x = self.stages.second.numpy(), self.columns(users)
        return self.outcome.undone(self._function()(second, x, self.treatment(treatment)))

    def counterfactual(self, deviations: Array) -> FittedCounterfactual:
        return FittedCounterfactual(
            function=self._function(),
            parameters=self.stages.second.numpy(),
            deviations=deviations,
            columns=self.columns,
            treatment=self.treatment,
            outcome=self.outcome,
            step=self.step,
        )

    def _function(self) -> Callable[[Array, Array, Array], Array]:
        """For a built-in estimator in numpy alone, since the serving process calls it."""
        estimator = self.stages.estimator
        if isinstance(estimator, DeepIV):
            return estimator.network
        if isinstance(estimator, TwoStageLeastSquares):
            return partial(linear_outcome, estimator.modifiers)
        return partial(_predict, estimator)


def _predict(estimator: Estimator, second: Array, covariates: Array, treatment: Array) -> Array:
    with torch.no_grad():
        return estimator.predict(tensor(second), tensor(covariates), tensor(treatment)).numpy()
