"""What a plan is asked for: the goal to reach, and the traffic and delays to reach it with."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from statistics import NormalDist

import numpy as np

from .._base.errors import InputError, shown
from .._base.values import DAY, check_positive, clean_number
from .._definition.experiment import seconds
from .._inference.intervals.inversion import normal_quantile
from .runs import Path, sums_of

# Budgets are searched for among these, which lie half a percent apart.
LEAST_USERS, MOST_USERS = 50, 10**11
_SIZES = np.unique(np.geomspace(LEAST_USERS, MOST_USERS, 4_300).round())
# The verdict's planned looks have about the power of one look with this in place of 1.96.
_WITH_LOOKS = 2.06
# What is sensible: a year's traffic or, where that is not known, a very large product's.
_SENSIBLE_DAYS, _SENSIBLE_USERS = 365, 10**7


@dataclass(frozen=True)
class Goal:
    effect: float | None
    precision: float
    """For an effect, the one that has its power in large samples."""
    power: float

    @classmethod
    def checked(cls, effect: object, precision: object, power: object) -> Goal:
        if (effect is None) == (precision is None):
            raise InputError("a plan needs one goal: give --effect, or else --precision")
        share, z = clean_number(power, "power"), normal_quantile(0.95)
        if not 0.5 <= share < 1:
            raise InputError(
                f"power is {shown(power)}: give a share from 0.5 to below 1, such as 0.8"
            )
        if effect is None:
            return cls(None, check_positive(precision, "precision"), share)
        signed = clean_number(effect, "effect")
        size = check_positive(abs(signed), "the effect's size")
        return cls(signed, size * z / (z + NormalDist().inv_cdf(share)), share)

    def users(
        self, paths: Sequence[Path], *, typical: bool = False, looks: bool = True
    ) -> int | None:
        """The fewest with which `power` of these runs succeed; for a `typical` precision, half."""
        sums = sums_of(paths, _SIZES)
        if self.effect is not None:
            critical = _WITH_LOOKS if looks else normal_quantile(0.95)
            is_enough = sums.power(abs(self.effect), critical).mean(axis=0) >= self.power
        else:
            share = 0.5 if typical else self.power
            is_enough = np.quantile(sums.half_width(), share, axis=0) <= self.precision
        return int(_SIZES[is_enough.argmax()]) if is_enough.any() else None


@dataclass(frozen=True)
class Calendar:
    daily_users: float | None
    outcome_days: float
    treatment_days: float

    @classmethod
    def checked(cls, daily_users: object, outcome: object, treatment: object) -> Calendar:
        delays = _days(outcome, "outcome_delay"), _days(treatment, "treatment_delay")
        pace = None if daily_users is None else check_positive(daily_users, "daily_users")
        return cls(pace, *delays)

    @property
    def lag(self) -> int:
        return round((self.daily_users or 0) * self.treatment_days)

    @property
    def sensible_users(self) -> float:
        return self.daily_users * _SENSIBLE_DAYS if self.daily_users else _SENSIBLE_USERS

    def days(self, users: int) -> int | None:
        wait = max(self.outcome_days, self.treatment_days)
        return math.ceil(users / self.daily_users + wait) if self.daily_users else None


def _days(duration: object, what: str) -> float:
    try:
        length = clean_number(seconds(duration), what)
    except ValueError as error:
        raise InputError(f"{what}: {error}") from None
    if length < 0:
        raise InputError(f"{what} is {shown(duration)}: give a duration such as '7d'")
    if 0 < length < _SENSIBLE_DAYS and not _has_unit(duration):  # Surely meant as days.
        raise InputError(
            f"{what} is {shown(duration)}, which would be seconds: give a unit, as in '{length:g}d'"
        )
    return length / DAY


def _has_unit(duration: object) -> bool:
    return isinstance(duration, timedelta) or str(duration).strip()[-1].isalpha()
