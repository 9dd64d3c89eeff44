"""The judge's error in closed form, for "2sls" and the effect.

This is the large-sample variance of the result that is reported, not of a pooled regression, so a
policy that is deterministic given x, or within a batch, scores badly. It is computed for posterior
draws of the uptake, so that a policy gains little by betting on noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._models.data.samples import Array
from .._models.policy.information import information, typical


@dataclass(frozen=True, kw_only=True)
class Criterion:
    uptakes: Array
    """(draws, users or 1, K)"""
    variance: Array
    """(users or 1, K), in squared units of the outcome."""
    past: Array
    """(users, K): what these users were drawn from."""
    enrolled: int
    remaining: int
    varies: bool

    def _per_user(self, propensities: Array) -> Array:
        """(draws,) information."""
        return typical(information(propensities, self.uptakes, self.variance), varies=self.varies)

    @cached_property
    def _so_far(self) -> Array:
        return self.enrolled * self._per_user(self.past)

    def errors(self, propensities: Array) -> Array:
        """(draws,) mean squared errors."""
        errors: Array = 1 / (self._so_far + self.remaining * self._per_user(propensities) + 1e-300)
        return errors


def summary(errors: Array) -> float:
    """One figure for all draws. The harmonic mean stays finite when some draws know nothing."""
    return float(1 / np.mean(1 / errors))
