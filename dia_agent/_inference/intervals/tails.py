"""How wide an interval must be taken to be when its width decides whether to stop.

Long-tailed outcomes look calm until their large values arrive, and a stop on a narrow interval
picks the runs in which the treated users' have not. Those runs understate the effect. So the
largest terms of the score count for no less than a lognormal fit to their upper half predicts, and
nobody stops before there are enough outcomes for that fit.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._models.data.samples import Array
from .inversion import Score

# Outcomes that differ from the usual one, such as purchases. With half as many, stopping on
# revenue whose logarithm has a standard deviation of 2 covered 93%; with these, 95%.
_LEAST_UNUSUAL = 60
# The tail is fitted to at most this many terms, of which a run may lack the largest few by chance.
_TAIL, _EXTREMES = 100, 5


def samples_lacking(unusual: Array) -> int:
    """About how many more it takes until the noise is known well enough to stop by."""
    seen = max(int(unusual.sum()), 1)
    return math.ceil(len(unusual) * max(_LEAST_UNUSUAL / seen - 1, 0))


def tail_factor(score: Score, effect: float, unusual: Array) -> float:
    """By how much the sum of the squared terms is to be raised. It is near 1 for short tails."""
    squares = score.terms(effect)[0] ** 2
    total = squares.sum()
    squares = squares[unusual] if score.cluster is None else squares
    squares = squares[squares > 0]
    count, size = len(squares), min(_TAIL, len(squares) // 2)
    if size < 2 * _EXTREMES:
        return 1.0
    largest = -np.sort(np.partition(-squares, size - 1)[:size])
    quantiles = -special.ndtri((np.arange(size) + 0.5) / count)
    spread, centre = np.polyfit(quantiles, np.log(largest / total), 1)
    # The sum that the fit expects beyond the quantile at which the extremes start.
    beyond = special.log_ndtr(spread + special.ndtri(_EXTREMES / count))
    expected = count * math.exp(min(centre + spread**2 / 2 + beyond, 100))
    return float(1 + max(expected - largest[:_EXTREMES].sum() / total, 0))
