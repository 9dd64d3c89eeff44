"""Critical values for the looks that are planned, by Lan and DeMets' spending of the error rate.

There is a look at each twentieth of the planned users. By the share t of them, the looks together
may err with a chance of alpha t^3. How alike two looks are follows from the score's variance at
each, so the values hold however unevenly the information comes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import optimize, special

from ..._models.data.samples import Array
from .outlook import Horizon

# More would each need a higher critical value, and fewer would keep an experiment waiting for one.
LOOKS = 20
# With this power an experiment at 80% power loses 3 points of it, and saves a quarter of its users.
_POWER = 3
# Of the error rate. It is kept for looks at any other time, also past the budget.
_RESERVE = 0.05
# The statistic's distribution between the critical values is followed in so many bins.
_BINS = 80
_NEVER = 12.0


def reserved_level(level: float) -> float:
    return 1 - _RESERVE * (1 - level)


def planned_looks(horizon: Horizon) -> Array:
    """The users at each."""
    return np.unique(-(-np.arange(1, LOOKS + 1) * horizon.users // LOOKS))


def critical_values(
    shares: Sequence[float], variances: Sequence[float], level: float
) -> list[float]:
    """For looks at these `shares` of the planned users, where the score has these `variances`."""
    points, masses = np.zeros(1), np.ones(1)
    values, spent, earlier = [], 0.0, 0.0
    for share, variance in zip(shares, variances, strict=True):
        allowed = (reserved_level(level) - level) * share**_POWER
        correlation = np.sqrt(earlier / variance)
        means, sd = correlation * points, np.sqrt(max(1 - correlation**2, 1e-12))
        critical = _crossed_by(allowed - spent, means, sd, masses)
        edges = np.linspace(-critical, critical, _BINS + 1)
        masses = np.diff(special.ndtr((edges[:, None] - means) / sd) @ masses)
        points, spent, earlier = (edges[1:] + edges[:-1]) / 2, allowed, variance
        values.append(critical)
    return values


@cache
def usual_critical_values(level: float) -> list[float]:
    """Where every user tells as much as any other."""
    shares = [look / LOOKS for look in range(1, LOOKS + 1)]
    return critical_values(shares, shares, level)


def _crossed_by(chance: float, means: Array, sd: float, masses: Array) -> float:
    """The value beyond which a symmetric mixture of normals has this chance, on both sides."""

    def excess(critical: float) -> float:
        return float(2 * masses @ special.ndtr((means - critical) / sd)) - chance

    return float(optimize.brentq(excess, 0, _NEVER, xtol=1e-6)) if excess(_NEVER) < 0 else _NEVER
