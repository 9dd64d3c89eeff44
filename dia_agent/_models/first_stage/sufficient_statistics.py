"""Sums by instrument over stretches of the rows, from which uptake is refitted without the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..data.samples import Array, Samples, chunks
from ..policy.information import weighted_sum
from .slopes import Slopes

FIRST_STRETCH = 12
# Each stretch adds this share to the rows before it, and the score's weights are refreshed after
# each. With 25% they lag behind the policy and lose about 3% of the information.
GROWTH = 0.15
_SHORTEST_STRETCH = 8


@lru_cache(maxsize=16)
def stretch_ends(count: int) -> tuple[int, ...]:
    """They do not depend on `count`, but for the last, so that earlier looks agree with later."""
    ends = [min(FIRST_STRETCH, count)]
    while ends[-1] < count:
        ends.append(min(ends[-1] + max(int(GROWTH * ends[-1]), _SHORTEST_STRETCH), count))
    return tuple(ends)


@dataclass(frozen=True)
class SufficientStatistics:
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
    def of(cls, samples: Samples) -> SufficientStatistics:
        """Without covariates. Every treatment must be known."""
        slopes = Slopes.none(len(samples.instruments))
        tally = cls.empty(samples, slopes)
        tally.add(samples, slice(0, len(samples)), slopes, np.ones((1, 1)))
        return tally

    @classmethod
    def beyond(
        cls, slopes: Slopes, samples: Samples, basis: Callable[[slice], Array]
    ) -> SufficientStatistics:
        """`basis` gives its columns for some rows."""
        if slopes.level is None:
            return cls.of(samples)
        tally = cls.empty(samples, slopes)
        for rows in chunks(0, len(samples), len(slopes.responsiveness)):
            tally.add(samples, rows, slopes, slopes.inputs(basis(rows)))
        return tally

    @classmethod
    def empty(cls, samples: Samples, slopes: Slopes) -> SufficientStatistics:
        origin = float(samples.treatment[0]) if slopes.level is None else slopes.level
        shape = len(stretch_ends(len(samples))), len(samples.instruments)
        return cls(origin, np.zeros(shape), np.zeros(shape), np.zeros(shape[0]))

    def add(self, samples: Samples, rows: slice, slopes: Slopes, inputs: Array) -> None:
        """Count these rows, whose `inputs` are those of the slopes."""
        z, treatment = samples.instrument[rows], samples.treatment[rows] - self.origin
        responsiveness = np.broadcast_to(inputs @ slopes.responsiveness, len(z))
        left = treatment - weighted_sum(inputs[:, 1:], slopes.coefficients[z])
        edges = np.array([0, *stretch_ends(len(samples))]).clip(rows.start, rows.stop) - rows.start
        for stretch in np.flatnonzero(np.diff(edges)):
            own = slice(edges[stretch], edges[stretch + 1])
            for sums, values in ((self.counts, responsiveness), (self.treatment, left)):
                weights = responsiveness[own] * values[own]
                sums[stretch] += np.bincount(z[own], weights, sums.shape[1])
            self.squares[stretch] += treatment[own] @ treatment[own]

    def as_one(self) -> SufficientStatistics:
        sums = (
            one.sum(axis=0, keepdims=True) for one in (self.counts, self.treatment, self.squares)
        )
        return SufficientStatistics(self.origin, *sums)

    def followed_by(self, later: Sequence[SufficientStatistics]) -> SufficientStatistics:
        """They have the same origin and slopes."""
        parts = ((one.counts, one.treatment, one.squares) for one in (self, *later))
        return SufficientStatistics(self.origin, *map(np.concatenate, zip(*parts, strict=True)))

    def head(self, stretches: int) -> SufficientStatistics:
        first = slice(stretches)
        return SufficientStatistics(
            self.origin, self.counts[first], self.treatment[first], self.squares[first]
        )
