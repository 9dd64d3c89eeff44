"""Predictions as an estimate reports them: with Wald intervals, and within what is possible."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._models.data.samples import Covariates
from ..._models.outcome.counterfactual import Counterfactual
from ..intervals.inversion import EVERYTHING, Interval, wald_interval


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """Each method is about the mean over the users."""

    model: Counterfactual
    level: float
    widening: float
    """A factor on the standard errors, for weak nudges. Infinite if they tell nothing."""
    is_chance: bool
    """Whether predictions are kept between 0 and 1."""
    is_binary: bool
    """Whether every treatment was 0 or 1."""

    def outcome(self, users: Covariates, treatment: float) -> float:
        return _clipped(self.model.predict(users, treatment), self._outcomes)

    def interval(self, users: Covariates, treatment: float) -> Interval:
        error = self.model.predict_error(users, treatment)
        return self._around(self.outcome(users, treatment), error, self._outcomes)

    def effect(self, users: Covariates) -> float:
        return _clipped(self.model.effect(users), self._effects)

    def effect_interval(self, users: Covariates) -> Interval:
        return self._around(self.effect(users), self.model.effect_error(users), self._effects)

    @property
    def _outcomes(self) -> Interval:
        return (0.0, 1.0) if self.is_chance else EVERYTHING

    @property
    def _effects(self) -> Interval:
        return (-1.0, 1.0) if self.is_chance and self.is_binary else EVERYTHING

    def _around(self, value: float, error: float, possible: Interval) -> Interval:
        low, high = wald_interval(value, self.widening * error, self.level)
        return _clipped(low, possible), _clipped(high, possible)


def _clipped(value: float, possible: Interval) -> float:
    return value if math.isnan(value) else min(max(value, possible[0]), possible[1])
