"""The built-in estimators, each given by its two losses. They see standardized outcomes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..._estimator import Batch, Estimator
from ..counterfactual import UNITS, outcome_network


def _zeros(size: int) -> Tensor:
    return torch.zeros(size, dtype=torch.float64)


def _with_one(columns: Tensor) -> Tensor:
    return pad(columns, (1, 0), value=1.0)


def _by_instrument(weights: Tensor, batch: Batch, columns: Tensor) -> Tensor:
    """Each row's linear model on `columns`, with the coefficients of its own instrument."""
    return ((batch.instrument @ weights.reshape(-1, columns.shape[1])) * columns).sum(dim=1)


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
        split = 1 + covariates.shape[1]
        effect = _with_one(covariates[:, self.modifiers]) @ second[split:]
        return _with_one(covariates) @ second[:split] + treatment * effect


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


@dataclass
class DeepIV(Estimator):
    """Hartford and others' estimator, with one hidden layer in each stage.

    The first stage is Bernoulli, or normal for a continuous treatment. The second stage's integral
    over the treatment is then exact, or a three-point Gauss-Hermite rule, so no noise is sampled.
    """

    binary: bool
    ridge = 1.0

    def initial(self, columns: list[str], instruments: int) -> tuple[Tensor, Tensor]:
        width = len(columns)
        heads = instruments * (1 + UNITS + (not self.binary))
        layers = [torch.randn((width + extra) * UNITS) / math.sqrt(width + 1) for extra in (1, 2)]
        first = torch.cat([layers[0].double(), _zeros(heads)])
        return first, torch.cat([layers[1].double(), _zeros(UNITS + 2 * (width + 1))])

    def _density(self, first: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The logit or the mean, and the parameters that remain: each instrument's log sd."""
        x = _with_one(batch.covariates)
        layer, heads = x.shape[1] * UNITS, batch.instrument.shape[1] * (1 + UNITS)
        hidden = _with_one(torch.tanh(x @ first[:layer].reshape(-1, UNITS)))
        return _by_instrument(first[layer : layer + heads], batch, hidden), first[layer + heads :]

    def first_loss(self, first: Tensor, batch: Batch) -> Tensor:
        location, log_sds = self._density(first, batch)
        if self.binary:
            return _log_loss(location, batch.treatment)
        variance = _variance(batch, log_sds)
        return ((batch.treatment - location).square() / variance + variance.log()) / 2

    def second_loss(self, second: Tensor, first: Tensor, batch: Batch) -> Tensor:
        location, log_sds = self._density(first, batch)
        if self.binary:
            nodes = torch.stack([torch.zeros_like(location), torch.ones_like(location)])
            untreated, treated = self.predict(second, batch.covariates, nodes)
            expected = untreated + torch.sigmoid(location) * (treated - untreated)
        else:
            offset = (3 * _variance(batch, log_sds)).sqrt()
            nodes = torch.stack([location - offset, location, location + offset])
            low, middle, high = self.predict(second, batch.covariates, nodes)
            expected = (low + 4 * middle + high) / 6
        return torch.square(batch.outcome - expected) / 2

    def predict(self, second: Tensor, covariates: Tensor, treatment: Tensor) -> Tensor:
        predicted: Tensor = outcome_network(second, covariates, treatment, torch.tanh)
        return predicted


def _variance(batch: Batch, log_sds: Tensor) -> Tensor:
    # The constant bounds the likelihood of an instrument that fixes the treatment exactly.
    return 1e-3 + torch.exp(2 * batch.instrument @ log_sds)
