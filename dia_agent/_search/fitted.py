"""An estimator fitted to samples, with the scaling between the data's units and its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._estimator import Batch, Estimator
from .._stats.counterfactual import FittedCounterfactual, Scaling, outcome_network
from .._stats.linear_columns import LinearColumns
from .._stats.samples import Array, Samples, spread
from .black_box import fit_stages
from .estimators import DeepIV, Logistic, TwoStageLeastSquares
from .network import tensor


@dataclass(frozen=True)
class Fitted:
    estimator: Estimator
    data: Batch
    first: Tensor
    second: Tensor
    counterfactual: FittedCounterfactual

    @classmethod
    def fit(cls, choice: str | Estimator, modifiers: Sequence[str], samples: Samples) -> Fitted:
        columns = LinearColumns.fit(samples.covariates)
        binary = bool(np.isin(samples.treatment, (0, 1)).all())
        centre, scale = float(samples.treatment.mean()), spread(samples.treatment)
        treatment = outcome = Scaling()
        if isinstance(choice, Estimator):
            estimator = choice
        else:
            chosen = [i for i, term in enumerate(columns.terms) if term.covariate in modifiers]
            linear = Logistic if choice == "logistic" else TwoStageLeastSquares
            estimator = DeepIV(binary) if choice == "neural" else linear(chosen)
            outcome = Scaling(float(samples.outcome.mean()), spread(samples.outcome))
            treatment = Scaling() if binary else Scaling(centre, scale)
        data = Batch(
            tensor(columns(samples.covariates)),
            tensor(samples.instrument[:, None] == np.arange(len(samples.instruments))),
            tensor(treatment(samples.treatment)),
            tensor(outcome(samples.outcome)),
        )
        first, second = fit_stages(estimator, data, columns.names)
        function = (
            partial(outcome_network, second.numpy())
            if choice == "neural"
            else partial(_predict, estimator, second.numpy())
        )
        step = (0.0, 1.0) if binary else (centre - scale / 2, centre + scale / 2)
        counterfactual = FittedCounterfactual(function, columns, treatment, outcome, step)
        return cls(estimator, data, first, second, counterfactual)


def _predict(estimator: Estimator, second: Array, covariates: Array, treatment: Array) -> Array:
    with torch.no_grad():
        return estimator.predict(tensor(second), tensor(covariates), tensor(treatment)).numpy()
