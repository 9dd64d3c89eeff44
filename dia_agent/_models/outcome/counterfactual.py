"""Fitted counterfactual predictions f(x, a) and their standard errors, held as plain numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.linear_columns import LinearColumns
from ..data.samples import Array, Covariates

# In standard errors: the step of the central differences that carry them over to a prediction.
_STEP = 1e-3


class Value(NamedTuple):
    value: float
    std_error: float


@dataclass(frozen=True)
class LinearCounterfactual:
    """f(x, a) = [1, columns(x)] . baseline + a * [1, modifiers(x)] . slopes"""

    columns: LinearColumns
    modifiers: LinearColumns
    baseline: Array
    slopes: Array
    strata: dict[str, dict[str | None, Value]]
    """What each category adds to the baseline, for covariates with too many for `columns`."""
    covariance: Array
    """Of the baseline and the slopes."""

    def effect(self, users: Covariates) -> float:
        return float(self.modifiers(users, intercept=True).mean(axis=0) @ self.slopes)

    def effect_error(self, users: Covariates) -> float:
        return self._error(self._row(users, 1) - self._row(users, 0))

    def predict(self, users: Covariates, treatment: float) -> float:
        linear = self._row(users, treatment) @ np.append(self.baseline, self.slopes)
        return float(linear + self._offsets(users)[:, 0].sum())

    def predict_error(self, users: Covariates, treatment: float) -> float:
        errors = [self._error(self._row(users, treatment)), *self._offsets(users)[:, 1]]
        return float(np.linalg.norm(errors))

    def _row(self, users: Covariates, treatment: float) -> Array:
        x, m = (part(users, intercept=True).mean(axis=0) for part in (self.columns, self.modifiers))
        return np.append(x, treatment * m)

    def _error(self, row: Array) -> float:
        return float(np.sqrt(np.maximum(row @ self.covariance @ row, 0)))

    def _offsets(self, users: Covariates) -> Array:
        """(sets of strata, 2): the offset and its standard error."""
        offsets = np.zeros((len(self.strata), 2))
        for index, (name, values) in enumerate(self.strata.items()):
            codes = users.categories(name).recoded(list(values))
            offsets[index] = np.array([*values.values(), (0.0, 0.0)])[codes].mean(axis=0)
        return offsets


@dataclass(frozen=True)
class Scaling:
    centre: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Array) -> Array:
        return (values - self.centre) / self.scale

    def undone(self, values: Array) -> Array:
        return self.centre + self.scale * values


@dataclass(frozen=True)
class FittedCounterfactual:
    """The second stage of an estimator's own fit, in the data's units."""

    function: Callable[[Array, Array, Array], Array]
    """Of the parameters, the columns and the treatment, in the estimator's units."""
    parameters: Array
    deviations: Array
    """(P, R): the parameters' covariance is this times its transpose."""
    columns: LinearColumns
    treatment: Scaling
    outcome: Scaling
    step: tuple[float, float]
    """The effect is the slope between these two treatments."""

    def predict(self, users: Covariates, treatment: float) -> float:
        return self._mean(self.columns(users), treatment, self.parameters)

    def effect(self, users: Covariates) -> float:
        return self._slope(self.columns(users), self.parameters)

    def predict_error(self, users: Covariates, treatment: float) -> float:
        x = self.columns(users)
        return self._error(lambda parameters: self._mean(x, treatment, parameters))

    def effect_error(self, users: Covariates) -> float:
        x = self.columns(users)
        return self._error(lambda parameters: self._slope(x, parameters))

    def _mean(self, x: Array, treatment: float, parameters: Array) -> float:
        doses = self.treatment(np.full(len(x), treatment))
        return float(self.outcome.undone(self.function(parameters, x, doses)).mean())

    def _slope(self, x: Array, parameters: Array) -> float:
        low, high = (self._mean(x, treatment, parameters) for treatment in self.step)
        return (high - low) / (self.step[1] - self.step[0])

    def _error(self, value: Callable[[Array], float]) -> float:
        """The delta method."""
        moves = [
            value(self.parameters + step) - value(self.parameters - step)
            for step in _STEP * self.deviations.T
        ]
        return float(np.linalg.norm(moves)) / (2 * _STEP)


Counterfactual = LinearCounterfactual | FittedCounterfactual
"""Their methods give the mean over the users."""


def linear_outcome(modifiers: list[int], weights: Any, x: Any, treatment: Any) -> Any:
    """The second stage of "2sls" and "logistic", for numpy arrays or torch tensors."""
    baseline, slopes = weights[: 1 + x.shape[1]], weights[1 + x.shape[1] :]
    return baseline[0] + x @ baseline[1:] + treatment * (slopes[0] + x[:, modifiers] @ slopes[1:])
