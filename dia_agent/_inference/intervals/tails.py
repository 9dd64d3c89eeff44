"""How wide an interval must be taken to be when its width decides whether to stop.

Long-tailed outcomes look calm until their large values arrive, and a stop on a narrow interval
picks the runs in which the treated users' have not. Those runs understate the effect. So the
largest terms of the score count for no less than a lognormal fit to their upper half predicts, and
nobody stops before there are enough outcomes for that fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import special

from ..._models.data.samples import Array
from ..sums import JOINED, Weighted

# Outcomes that differ from the usual one, such as purchases. With half as many, stopping on
# revenue whose logarithm has a standard deviation of 2 covered 93%; with these, 95%.
_LEAST_UNUSUAL = 60
# The tail is fitted to at most this many terms, of which a run may lack the largest few by chance.
_TAIL, _EXTREMES = 100, 5


def samples_lacking(unusual: int, count: int) -> int:
    """About how many more it takes until the noise is known well enough to stop by."""
    return math.ceil(count * max(_LEAST_UNUSUAL / max(unusual, 1) - 1, 0))


@dataclass(frozen=True)
class Tails:
    """The largest of the squared terms of a score."""

    squares: Annotated[float, Weighted(2)]
    """The sum of all."""
    terms: int
    peaks: Annotated[Array, JOINED, Weighted(2)]
    """The largest of each block."""
    unusual: int
    largest: Annotated[Array, JOINED, Weighted(2)]
    """Of those whose outcome is unusual."""

    @classmethod
    def of(cls, squares: Array, unusual: Array) -> Tails:
        """With clusters there are fewer terms than outcomes, and all count as unusual."""
        own = squares[unusual] if len(squares) == len(unusual) else squares
        own = own[own > 0]
        peak = np.array([squares.max(initial=0)])
        return cls(float(squares.sum()), len(squares), peak, len(own), _largest(own, _TAIL))

    def factor(self) -> float:
        """By how much the sum of the squares is to be raised. It is near 1 for short tails."""
        count, size = self.unusual, min(_TAIL, self.unusual // 2)
        if size < 2 * _EXTREMES:
            return 1.0
        shares = _largest(self.largest, size) / self.squares
        quantiles = -special.ndtri((np.arange(size) + 0.5) / count)
        spread, centre = np.polyfit(quantiles, np.log(shares), 1)
        # The sum that the fit expects beyond the quantile at which the extremes start.
        beyond = special.log_ndtr(spread + special.ndtri(_EXTREMES / count))
        expected = count * math.exp(min(centre + spread**2 / 2 + beyond, 100))
        return float(1 + max(expected - shares[:_EXTREMES].sum(), 0))


def _largest(values: Array, count: int) -> Array:
    """In falling order."""
    return -np.sort(np.partition(-values, count)[:count] if len(values) > count else -values)
