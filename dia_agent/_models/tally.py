"""Sums by instrument over stretches of the rows, from which uptake is refitted without the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .information import weighted_sum
from .samples import Array, Samples, chunks
from .slopes import Slopes

FIRST_STRETCH = 12
# Each stretch adds this share to the rows before it, and the score's weights are refreshed after
# each. With 25% they lag behind the policy and lose about 3% of the information.
GROWTH = 0.15
_SHORTEST_STRETCH = 8


def stretch_ends(count: int) -> list[int]:
    """They do not depend on `count`, but for the last, so that earlier looks agree with later."""
    ends = [min(FIRST_STRETCH, count)]
    while ends[-1] < count:
        ends.append(min(ends[-1] + max(int(GROWTH * ends[-1]), _SHORTEST_STRETCH), count))
    return ends


@dataclass(frozen=True)
class Tally:
    """Each user counts by their responsiveness r, which is 1 until they are known to differ."""

    origin: float
    """Taken off every treatment, so that no digits are lost."""
    counts: Array
    """(stretches, K): the sums of r^2."""
    treatment: Array
    """(stretches, K): the sums of r times what the slopes leave of the treatment."""
    squares: Array
    """(stretches,), of the treatment."""

    @classmethod
    def of(cls, samples: Samples) -> Tally:
        """Without covariates. Every treatment must be known."""
        origin = float(samples.treatment[0])
        return cls._summed(samples, origin, np.ones(len(samples)), samples.treatment - origin)

    @classmethod
    def beyond(cls, slopes: Slopes, samples: Samples, basis: Callable[[slice], Array]) -> Tally:
        """`basis` gives its columns for some rows."""
        if slopes.level is None:
            return cls.of(samples)
        responsiveness, left = np.empty(len(samples)), samples.treatment - slopes.level
        for rows in chunks(0, len(samples), len(slopes.responsiveness)):
            inputs = slopes.inputs(basis(rows))
            responsiveness[rows] = inputs @ slopes.responsiveness
            left[rows] -= weighted_sum(inputs[:, 1:], slopes.coefficients[samples.instrument[rows]])
        return cls._summed(samples, slopes.level, responsiveness, left)

    @classmethod
    def _summed(cls, samples: Samples, origin: float, responsiveness: Array, left: Array) -> Tally:
        ends, arms = stretch_ends(len(samples)), len(samples.instruments)
        stretch = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        cell, size = stretch * arms + samples.instrument, len(ends) * arms
        counts, sums = (
            np.bincount(cell, responsiveness * values, size).reshape(-1, arms)
            for values in (responsiveness, left)
        )
        return cls(origin, counts, sums, np.bincount(stretch, (samples.treatment - origin) ** 2))

    def head(self, stretches: int) -> Tally:
        first = slice(stretches)
        return Tally(self.origin, self.counts[first], self.treatment[first], self.squares[first])
