"""Fitted counterfactual predictions f(x, a), held as plain numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .linear_columns import LinearColumns
from .samples import Array, Covariates

# Few, so that the search can refit the network on a subsample of a few hundred rows.
UNITS = 8


class Counterfactual(Protocol):
    def predict(self, covariates: Covariates, treatment: Array) -> Array: ...

    def effect(self, covariates: Covariates) -> Array: ...


@dataclass(frozen=True)
class LinearCounterfactual:
    """f(x, a) = [1, columns(x)] . baseline + a * [1, modifiers(x)] . slopes"""

    columns: LinearColumns
    modifiers: LinearColumns
    baseline: Array
    slopes: Array
    strata: dict[str, dict[str | None, float]]
    """What each category adds to the baseline, for covariates with too many for `columns`."""

    def effect(self, covariates: Covariates) -> Array:
        return self.modifiers(covariates, intercept=True) @ self.slopes

    def predict(self, covariates: Covariates, treatment: Array) -> Array:
        untreated = self.columns(covariates, intercept=True) @ self.baseline
        for name, offsets in self.strata.items():
            codes = covariates.categories(name).recoded(list(offsets))
            untreated += np.array([*offsets.values(), 0.0])[codes]
        predicted: Array = untreated + treatment * self.effect(covariates)
        return predicted


@dataclass(frozen=True)
class Scaling:
    centre: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Array) -> Array:
        return (values - self.centre) / self.scale


@dataclass(frozen=True)
class FittedCounterfactual:
    """A second stage that was fitted in torch, in the data's own units."""

    function: Callable[[Array, Array], Array]
    columns: LinearColumns
    treatment: Scaling
    outcome: Scaling
    step: tuple[float, float]
    """The effect is the slope between these two treatments."""

    def predict(self, covariates: Covariates, treatment: Array) -> Array:
        scaled = self.function(self.columns(covariates), self.treatment(treatment))
        return self.outcome.centre + self.outcome.scale * scaled

    def effect(self, covariates: Covariates) -> Array:
        low, high = (self.predict(covariates, np.full(covariates.count, a)) for a in self.step)
        slope: Array = (high - low) / (self.step[1] - self.step[0])
        return slope


def outcome_network(weights: Any, x: Any, treatment: Any, tanh: Any = np.tanh) -> Any:
    """The neural estimator's f(x, a): one tanh layer beside a linear model with interactions.

    It takes numpy arrays or torch tensors, so that it is trained and served by one formula.
    `treatment` is (..., rows).
    """
    width = x.shape[1]
    layer = weights[: (width + 3) * UNITS].reshape(width + 3, UNITS)
    linear = weights[(width + 3) * UNITS :].reshape(2, width + 1)
    hidden = tanh(x @ layer[:width] + layer[width] + treatment[..., None] * layer[width + 1])
    baseline, slope = x @ linear[0, 1:] + linear[0, 0], x @ linear[1, 1:] + linear[1, 0]
    return hidden @ layer[width + 2] + baseline + treatment * slope
