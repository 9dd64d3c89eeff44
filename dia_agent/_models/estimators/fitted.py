"""An estimator fitted to samples, with the scaling between the data's units and its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._estimator import Batch, Estimator
from ..counterfactual import FittedCounterfactual, Scaling, outcome_network
from ..linear_columns import LinearColumns
from ..samples import Array, Samples, spread
from .built_in import DeepIV, Logistic, TwoStageLeastSquares
from .tensors import tensor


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


def fit_stages(
    estimator: Estimator, data: Batch, columns: list[str], iterations: int = 150
) -> tuple[Tensor, Tensor]:
    """Both stages' parameters on all of `data`, from the estimator's own start (eqn:moments)."""
    with torch.random.fork_rng(devices=[]):  # The same data must give the same fit.
        torch.manual_seed(0)
        first, second = estimator.initial(columns, data.instrument.shape[1])

    def minimized(name: str, losses: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
        if start.ndim != 1:
            raise InputError(
                f"the estimator's initial() gave a tensor of shape {tuple(start.shape)}: "
                "flatten each stage's parameters into one dimension"
            )
        point = start.detach().double().clone().requires_grad_()
        if (shape := losses(point).shape) != data.outcome.shape:
            raise InputError(
                f"the estimator's {name}() gave the shape {tuple(shape)} for "
                f"{len(data.outcome)} rows: return one loss a row, not their mean"
            )
        optimizer = torch.optim.LBFGS(
            [point], max_iter=iterations, history_size=12, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimizer.zero_grad()
            total = losses(point).sum() + estimator.ridge / 2 * point.square().sum()
            mean = total / len(data.outcome)
            mean.backward()
            return mean

        optimizer.step(closure)
        return point.detach()

    first = minimized("first_loss", lambda p: estimator.first_loss(p, data), first)
    return first, minimized("second_loss", lambda p: estimator.second_loss(p, first, data), second)


def _predict(estimator: Estimator, second: Array, covariates: Array, treatment: Array) -> Array:
    with torch.no_grad():
        return estimator.predict(tensor(second), tensor(covariates), tensor(treatment)).numpy()
