"""Both stages' parameters, by minimizing an estimator's losses (eqn:moments)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._base.errors import InputError
from ..._definition.estimator import Batch, Estimator
from ..data.samples import Array
from ..outcome.network import Doses
from ..outcome.relevance import fit_network
from .built_in import DeepIV
from .solvers import Solver
from .tensors import tensor

# Of L-BFGS. They bring a small network to within a fraction of its standard errors.
_ITERATIONS = 150
# A second stage up to this size ends with Newton steps, which no scale of its terms can slow.
_MOST_NEWTON, _NEWTON_STEPS = 64, 3
# An estimator without a ridge still needs a bound on what the data leave open.
_LEAST_RIDGE = 1e-9


@dataclass(frozen=True)
class Stages:
    estimator: Estimator
    first: Tensor
    second: Tensor
    penalty: Tensor
    """(P,): the second stage's ridge on each parameter."""
    outcomes: tuple[float, float]
    """A low and a high one. The losses are only ever given outcomes that they can take."""

    @classmethod
    def start(cls, estimator: Estimator, data: Batch, columns: list[str]) -> Stages:
        """At the estimator's initial parameters, which are checked on `data`."""
        with torch.random.fork_rng(devices=[]):  # The same data must give the same fit.
            torch.manual_seed(0)
            first, second = estimator.initial(columns, data.instrument.shape[1])
        for start in (first, second):
            if start.ndim != 1:
                raise InputError(
                    f"the estimator's initial() gave a tensor of shape {tuple(start.shape)}: "
                    "flatten each stage's parameters into one dimension"
                )
        first, second = first.detach().double(), second.detach().double()
        _check_losses("first_loss", estimator.first_loss(first, data), data)
        _check_losses("second_loss", estimator.second_loss(second, first, data), data)
        penalty = torch.full_like(second, max(estimator.ridge, _LEAST_RIDGE))
        return cls(estimator, first, second, penalty, _low_and_high(data.outcome.numpy()))

    def with_first(self, data: Batch) -> Stages:
        def loss(first: Tensor) -> Tensor:
            losses = self.estimator.first_loss(first, data)
            return losses.sum() + self.estimator.ridge / 2 * first.square().sum()

        return replace(self, first=_minimized(loss, self.first, len(data.outcome)))

    def with_second(self, data: Batch, offset: Tensor | None = None) -> Stages:
        """Fitted to the outcome less `offset`."""
        if isinstance(self.estimator, DeepIV):
            return self._with_network(self.estimator, data, offset)

        def loss(second: Tensor) -> Tensor:
            return self.losses(second, data, offset).sum() + self.penalty @ second.square() / 2

        second = _minimized(loss, self.second, len(data.outcome))
        if len(second) <= _MOST_NEWTON:
            solver = Solver(damping=0, dense_up_to=_MOST_NEWTON)
            second = solver.minimize(lambda one: loss(one[0])[None], second[None], _NEWTON_STEPS)[0]
        return replace(self, second=second)

    def losses(self, second: Tensor, batch: Batch, offset: Tensor | None) -> Tensor:
        """For squares and the usual likelihoods, exactly those of the outcome less `offset`."""
        losses = self.estimator.second_loss(second, self.first, batch)
        return losses if offset is None else losses + offset * self.relief(second, batch)

    def relief(self, second: Tensor, batch: Batch) -> Tensor:
        """How much each row's loss falls for each unit of its outcome."""
        low, high = (
            self.estimator.second_loss(
                second, self.first, batch._replace(outcome=torch.full_like(batch.outcome, outcome))
            )
            for outcome in self.outcomes
        )
        return (low - high) / (self.outcomes[1] - self.outcomes[0])

    def _with_network(self, estimator: DeepIV, data: Batch, offset: Tensor | None) -> Stages:
        posterior = fit_network(
            data.covariates.numpy(),
            data.treatment.numpy(),
            Doses(*(part.numpy() for part in estimator.doses(self.first, data))),
            (data.outcome if offset is None else data.outcome - offset).numpy(),
            bounded=estimator.network.bounded,
        )
        return replace(
            self,
            estimator=replace(estimator, network=posterior.network),
            second=tensor(posterior.weights),
            penalty=tensor(posterior.noise / posterior.prior),
        )


def _check_losses(name: str, losses: Tensor, data: Batch) -> None:
    if losses.shape != data.outcome.shape:
        raise InputError(
            f"the estimator's {name}() gave the shape {tuple(losses.shape)} for "
            f"{len(data.outcome)} rows: return one loss a row, not their mean"
        )


def _low_and_high(outcome: Array) -> tuple[float, float]:
    for share in (0.1, 0):
        low, high = np.quantile(outcome, [share, 1 - share], method="nearest")
        if low < high:
            return float(low), float(high)
    return float(low), float(low) + 0.5


def _minimized(loss: Callable[[Tensor], Tensor], start: Tensor, count: float) -> Tensor:
    point = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [point], max_iter=_ITERATIONS, history_size=12, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        mean = loss(point) / count
        mean.backward()
        return mean

    if len(point):
        optimizer.step(closure)
    return point.detach()
