"""What missing data could do to an estimate, in its standard errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._inference.result.estimate import Estimate
from ..._models.data.samples import Array
from ..._results.findings import Finding
from ..._results.health import DO_NOT_TRUST, WARNING_SHARE

# A bias of one standard error makes a 95% interval miss one time in six, and of half, in thirteen.
_DISTRUST, _WARNING = 1.0, 0.5


@dataclass(frozen=True)
class Sensitivity:
    """Without an estimate, the effect is taken to be zero and no user to have any influence."""

    name: str
    """Of the value that the effect is on."""
    effect: float
    std_error: float
    influence: Array
    """Of each enrolled user's value on the effect."""

    @classmethod
    def of(cls, name: str, estimate: Estimate, rows: Array, users: int) -> Sensitivity:
        """The `estimate` is from these `rows` of the `users`."""
        influence, error = np.zeros(users), estimate.std_error
        if estimate._influence is None or not math.isfinite(estimate.precision):
            return cls(name, 0.0, 1.0, influence)
        influence[rows] = estimate._influence
        return cls(name, estimate.effect, error or math.inf, influence)

    def of_share(self, name: str, share: float) -> float:
        """The shift of the interval's far end, if this share of a value is lost evenly."""
        reach = abs(self.effect) / self.std_error + 2
        return reach * share / (1 if name == "treatment" else max(1 - share, 1e-9))

    def terms(self, name: str, rows: Array, changes: Array) -> Array:
        """The shift by each of these changes of users' values."""
        factor = -self.effect if name == "treatment" else 1
        return np.asarray(factor * self.influence[rows] * changes / self.std_error)


def graded(
    as_warning: Finding, shift: float, share: float = 0.0, *, may_distrust: bool = True
) -> list[Finding]:
    """Nothing, the warning, or a reason for distrust, by the `shift` in standard errors."""
    if shift >= _DISTRUST and may_distrust:
        return [Finding(as_warning.code, "distrust", DO_NOT_TRUST + as_warning.message)]
    return [as_warning] if shift >= _WARNING or share >= WARNING_SHARE else []
