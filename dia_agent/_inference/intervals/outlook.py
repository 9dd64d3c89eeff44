"""Where an experiment stands between its looks, and what its further users are likely to show."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from .inversion import EVERYTHING, Interval


class Horizon(NamedTuple):
    """The end that was planned, to which the sequential interval is tuned."""

    users: int
    is_reached: bool = False
    """Whether those users' outcomes are in, or are given up on."""


class Look(NamedTuple):
    users: int
    critical: float
    """The t statistic that leaves zero out."""


@dataclass(frozen=True)
class Outlook:
    n: int = 0
    t_statistic: float = 0.0
    """The size of that for no effect."""
    growth: float = math.nan
    """What a further user adds, as a share of the information so far."""
    looks: tuple[Look, ...] = ()
    """The planned ones that are still to come."""
    open_critical: float = math.inf
    """The critical value at any other time."""
    first_clear: tuple[int, Interval] = (0, EVERYTHING)
    """The users at which the sequential interval first left zero out, and that interval."""
    is_borderline: bool = False
    """Whether only the interval for one look leaves zero out, so that it would mislead."""

    def users_until_clear(self) -> int | None:
        """The further samples that it takes, if the effect is as large as it now seems."""
        if not (self.t_statistic > 0 and self.growth > 0):
            return None

        def needed(critical: float) -> float:
            return (min(critical / self.t_statistic, 1e9) ** 2 - 1) / self.growth

        planned = (at - self.n for at, critical in self.looks if at - self.n >= needed(critical))
        return max(math.ceil(min([needed(self.open_critical), *planned])), 1)

    def predictive_power(self, budget: int) -> float:
        """The chance of a clear result at the budget, over all effects that the data allow."""
        last = [look for look in self.looks if look.users <= budget][-1:]
        ends = [*last, Look(budget, self.open_critical)]
        return max((self._power_at(look) for look in ends if look.users > self.n), default=math.nan)

    def _power_at(self, look: Look) -> float:
        """Spiegelhalter's, under a flat prior."""
        so_far = 1 / (1 + self.growth * (look.users - self.n))
        if not so_far < 1:
            return math.nan
        final = NormalDist(self.t_statistic / math.sqrt(so_far), math.sqrt(1 / so_far - 1))
        return 1 - final.cdf(look.critical) + final.cdf(-look.critical)
