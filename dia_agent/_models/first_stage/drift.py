"""How the models allow for a level that moves over time.

Whatever is fitted to users' own values takes their recent level out first. Only the instruments'
mean uptakes cannot: a new policy itself moves the level, so `steady_means` fits both at once.
"""

from __future__ import annotations

import numpy as np

from ..data.samples import Array

# The recent level is the mean of this many users. It follows drift, for 0.5% of the variance.
TRAIL = 200
# Enough to follow a campaign or a season. Each must have rows to show a step.
_MOST_PERIODS, _ROWS_A_PERIOD = 8, 200
# In standard deviations of the treatment: the size of a step between periods. Most likely none.
_STEPS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1])
_STEP_WEIGHTS = np.array([0.75, 0.05, 0.05, 0.05, 0.05, 0.05])


def trailing_mean(values: Array, trail: int = TRAIL) -> Array:
    """The mean of up to `trail` values before each one. The first has none, and keeps its own."""
    sums = values.cumsum()
    sums[trail:] -= sums[:-trail].copy()
    return np.append(values[:1], sums[:-1] / np.arange(1, len(values)).clip(max=trail))


def detrended(values: Array, trail: int = TRAIL) -> Array:
    """Each value less the level before it, which no later user can have changed."""
    values = values - values[:1]  # A constant then leaves no rounding.
    return np.asarray(values - trailing_mean(values, trail))


def steady_means(counts: Array, sums: Array, noise: float) -> Array:
    """Each instrument's mean in the latest period, from (stretches, K) counts and sums.

    Without the periods, a drift in uptake would be credited to the instruments in favour at the
    time. The level walks from period to period, and is told only by instruments that span them.
    """
    arm_counts, arm_sums = np.maximum(counts.sum(axis=0), 1), sums.sum(axis=0)
    rows = counts.sum(axis=1)
    wanted = np.clip(rows.sum() // _ROWS_A_PERIOD, 1, _MOST_PERIODS)
    period = (wanted * (rows.cumsum() - rows / 2) / rows.sum()).astype(int)
    # (steps, stretches): which stretches lie before each step.
    before = 1.0 * (period < np.unique(period)[1:, None])
    if not len(before):
        return np.asarray(arm_sums / arm_counts)
    exposure = before @ counts
    gram = (before * rows) @ before.T - (exposure / arm_counts) @ exposure.T
    moment = before @ sums.sum(axis=1) - exposure @ (arm_sums / arm_counts)
    information, vectors = np.linalg.eigh(gram / noise)
    moment = moment @ vectors / noise
    shrinkage = 1 + information.clip(0) * _STEPS[:, None] ** 2
    steps = _STEPS[:, None] ** 2 / shrinkage * moment
    evidence = np.log(_STEP_WEIGHTS) + (steps @ moment - np.log(shrinkage).sum(axis=1)) / 2
    probabilities = np.exp(evidence - evidence.max())
    step = vectors @ (probabilities @ steps) / probabilities.sum()
    return np.asarray((arm_sums - step @ exposure) / arm_counts)
