"""The built-in estimators, each given by its two losses. They see standardized outcomes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from numpy.polynomial import hermite_e
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..._definition.estimator import Batch, Estimator
from ..outcome.counterfactual import linear_outcome
from ..outcome.network import Network
from .tensors import tensor

# Of the neural first stage, whose instruments share one small hidden layer.
_UNITS = 8
# Gauss-Hermite nodes for a normal dose. Five follow a ramp as narrow as the dose's own spread.
_NODES, _NODE_WEIGHTS = hermite_e.hermegauss(5)


def _zeros(size: int) -> Tensor:
    return torch.zeros(size, dtype=torch.float64)


def _with_one(columns: Tensor) -> Tensor:
    return pad(columns, (1, 0), value=1.0)


def _by_instrument(weights: Tensor, batch: Batch, columns: Tensor) -> Tensor:
    """Each row's linear model on `columns`, with the coefficients of its own instrument."""
    return ((batch.instrument @ weights.reshape(-1, columns.shape[1])) * columns).sum(dim=1)


def _left_out(
    columns: Tensor, batch: Batch, slope: Tensor, curvature: Tensor, ridge: float
) -> Tensor:
    """How each row's `_by_instrument` would change if it were fitted without that row.

    `slope` and `curvature` are those of the row's loss in it. This is one Newton step.
    """
    leverage, instrument = torch.zeros_like(slope), batch.instrument.argmax(dim=1)
    for z in instrument.unique():
        own = columns[instrument == z]
        hessian = own.T @ (own * curvature[instrument == z, None]) + ridge * torch.eye(own.shape[1])
        leverage[instrument == z] = (torch.linalg.solve(hessian, own.T).T * own).sum(dim=1)
    return leverage * slope / (1 - leverage * curvature)


def _bernoulli(logit: Tensor) -> tuple[Tensor, Tensor]:
    nodes = torch.stack([torch.zeros_like(logit), torch.ones_like(logit)])
    return nodes, torch.sigmoid(torch.stack([-logit, logit]))


def _bernoulli_left_out(
    logit: Tensor, columns: Tensor, batch: Batch, ridge: float
) -> tuple[Tensor, Tensor]:
    chance = torch.sigmoid(logit)
    slope, curvature = chance - batch.treatment, chance * (1 - chance)
    return _bernoulli(logit + _left_out(columns, batch, slope, curvature, ridge))


def _log_loss(logit: Tensor, treatment: Tensor) -> Tensor:
    return softplus(logit) - treatment * logit


@dataclass
class TwoStageLeastSquares(Estimator):
    """Uptake is linear in x, with each instrument's own intercept and slopes on the modifiers."""

    modifiers: list[int]
    """The columns that the effect is linear in."""

    def initial(self, columns: list[str], instruments: int) -> tuple[Tensor, Tensor]:
        width = 1 + len(self.modifiers)
        return _zeros(len(columns) + instruments * width), _zeros(1 + len(columns) + width)

    def uptake(self, first: Tensor, batch: Batch) -> Tensor:
        x = batch.covariates
        own = _by_instrument(first[x.shape[1] :], batch, _with_one(x[:, self.modifiers]))
        return x @ first[: x.shape[1]] + own

    def first_loss(self, first: Tensor, batch: Batch) -> Tensor:
        return (batch.treatment - self.uptake(first, batch)).square() / 2

    def second_loss(self, second: Tensor, first: Tensor, batch: Batch) -> Tensor:
        expected = self.predict(second, batch.covariates, self.uptake(first, batch))
        return torch.square(batch.outcome - expected) / 2

    def predict(self, second: Tensor, covariates: Tensor, treatment: Tensor) -> Tensor:
        predicted: Tensor = linear_outcome(self.modifiers, second, covariates, treatment)
        return predicted


@dataclass
class Logistic(TwoStageLeastSquares):
    """The paper's conditional IV: a logistic first stage, each instrument with its own slopes."""

    ridge = 0.3

    def initial(self, columns: list[str], instruments: int) -> tuple[Tensor, Tensor]:
        return _zeros(instruments * (1 + len(columns))), super().initial(columns, instruments)[1]

    def uptake(self, first: Tensor, batch: Batch) -> Tensor:
        return torch.sigmoid(_by_instrument(first, batch, _with_one(batch.covariates)))

    def first_loss(self, first: Tensor, batch: Batch) -> Tensor:
        logit = _by_instrument(first, batch, _with_one(batch.covariates))
        return _log_loss(logit, batch.treatment)

    def left_out_doses(self, first: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The (2, rows) treatments and their probabilities, each from a fit without its own row."""
        columns = _with_one(batch.covariates)
        return _bernoulli_left_out(
            _by_instrument(first, batch, columns), columns, batch, self.ridge
        )


@dataclass
class DeepIV(Estimator):
    """Hartford and others' estimator, with one hidden layer in each stage.

    The first stage is Bernoulli, or normal for a continuous treatment. The second stage's integral
    over the treatment is then exact, or a Gauss-Hermite rule, so no noise is sampled.
    """

    binary: bool
    network: Network
    ridge = 1.0

    def initial(self, columns: list[str], instruments: int) -> tuple[Tensor, Tensor]:
        layer = torch.randn((len(columns) + 1) * _UNITS).double() / math.sqrt(len(columns) + 1)
        heads = _zeros(instruments * (1 + _UNITS + (not self.binary)))
        return torch.cat([layer, heads]), _zeros(self.network.size)

    def _density(self, first: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The logit or the mean, and the parameters that remain: each instrument's log sd."""
        hidden, rest = self._hidden(first, batch)
        heads = batch.instrument.shape[1] * (1 + _UNITS)
        return _by_instrument(rest[:heads], batch, hidden), rest[heads:]

    def _hidden(self, first: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        x = _with_one(batch.covariates)
        layer = x.shape[1] * _UNITS
        return _with_one(torch.tanh(x @ first[:layer].reshape(-1, _UNITS))), first[layer:]

    def first_loss(self, first: Tensor, batch: Batch) -> Tensor:
        location, log_sds = self._density(first, batch)
        if self.binary:
            return _log_loss(location, batch.treatment)
        variance = _variance(batch, log_sds)
        return ((batch.treatment - location).square() / variance + variance.log()) / 2

    def doses(self, first: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The (nodes, rows) treatments that each row could have had, and their probabilities."""
        location, log_sds = self._density(first, batch)
        return _bernoulli(location) if self.binary else _normal(location, _variance(batch, log_sds))

    def left_out_doses(self, first: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The same, each from output weights that were fitted without its own row."""
        (location, log_sds), hidden = self._density(first, batch), self._hidden(first, batch)[0]
        if self.binary:
            return _bernoulli_left_out(location, hidden, batch, self.ridge)
        variance = _variance(batch, log_sds)
        slope = (location - batch.treatment) / variance
        return _normal(
            location + _left_out(hidden, batch, slope, 1 / variance, self.ridge), variance
        )

    def second_loss(self, second: Tensor, first: Tensor, batch: Batch) -> Tensor:
        nodes, probabilities = self.doses(first, batch)
        expected = (probabilities * self.predict(second, batch.covariates, nodes)).sum(dim=0)
        return torch.square(batch.outcome - expected) / 2

    def predict(self, second: Tensor, covariates: Tensor, treatment: Tensor) -> Tensor:
        network = replace(self.network, layer=tensor(self.network.layer))
        predicted: Tensor = network(second, covariates, treatment, torch.tanh)
        return predicted


def _normal(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    nodes = mean + tensor(_NODES)[:, None] * variance.sqrt()
    return nodes, tensor(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())[:, None].expand_as(nodes)


def _variance(batch: Batch, log_sds: Tensor) -> Tensor:
    # The constant bounds the likelihood of an instrument that fixes the treatment exactly.
    return 1e-3 + torch.exp(2 * batch.instrument @ log_sds)
