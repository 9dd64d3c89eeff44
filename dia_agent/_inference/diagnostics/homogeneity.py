"""Whether separate groups of users, periods or segments, share an effect, a level and a noise."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._models.data.samples import Array, by_cluster
from ..._models.first_stage.drift import TRAIL
from ..intervals.inversion import ScoreSums
from .units import LEAST_FOR_A_TEST

# Enough to see a step or a bend, and few enough to leave each period some power.
_PERIODS = 5
# Of the mean. An effect in proportion that differs by less moves the average by a few percent.
_NOISE_THAT_MATTERS = 0.2


def periods(count: int) -> list[slice]:
    """Equal stretches of the rows; none if they would be too short to compare."""
    if count < _PERIODS * LEAST_FOR_A_TEST:
        return []
    return [slice(i * count // _PERIODS, (i + 1) * count // _PERIODS) for i in range(_PERIODS)]


def shared_effect(parts: ScoreSums, effect: float, *, trend: bool = False) -> float:
    """The p-value for every part's score being centred at one effect, near the one given.

    It needs no part's own estimate, so a part in which that cannot be had still has its say.
    With `trend`, half of the level goes to a steady change from the first part to the last.
    """
    score, own, slope, weights = np.array([*parts.at(effect), parts.weights])[:, parts.weights > 0]
    if len(score) < 2:
        return math.nan
    if not own.any():
        return math.nan
    # A part without one of the rare outcomes would look far too sure of its own mean.
    deviation = np.sqrt(np.maximum(own, weights * own.sum() / weights.sum()))
    score, slope = score / deviation, slope / deviation

    def unexplained(values: Array) -> Array:
        left: Array = values - slope * (slope @ values) / (slope @ slope + 1e-300)
        return left

    score = unexplained(score)
    any_difference = float(special.chdtrc(len(score) - 1, score @ score))
    if not trend:
        return any_difference
    direction = unexplained(slope * np.arange(len(score)))
    steady = special.chdtrc(1, (direction @ score) ** 2 / (direction @ direction + 1e-300))
    return min(1.0, 2 * any_difference, 2 * float(steady))


def shared_level(means: Array, covariance: Array) -> float:
    """The p-value for these estimates having one mean."""
    steps = np.diff(np.eye(len(means)), axis=0)
    differences = steps @ means
    statistic = differences @ np.linalg.lstsq(steps @ covariance @ steps.T, differences, None)[0]
    return float(special.chdtrc(len(differences), statistic))


def variance_of_mean(values: Array, rows: slice, cluster: Array | None) -> float:
    count = rows.stop - rows.start
    centred = by_cluster(
        values[rows] - values[rows].mean(), None if cluster is None else cluster[rows]
    )
    # A period without one of the rare outcomes would look far too sure of its own mean.
    return max(float(centred @ centred) / count, float(values.var())) / int(count)


def shared_noise(residual: Array, instrument: Array) -> float:
    """The p-value for the residuals having one size in all periods, under each instrument.

    It is 1 for a difference too small to matter.
    """
    # About local medians, to allow for drift. Any mean would spread each rare outcome over its
    # neighbours, whose sizes would then not be independent.
    count = max(len(residual) // TRAIL, 1)
    length, longer = divmod(len(residual), count)
    first, rest = np.split(residual, [longer * (length + 1)])
    blocks = [one for one in (first.reshape(-1, length + 1), rest.reshape(-1, length)) if len(one)]
    size = np.abs(np.concatenate([(one.T - np.median(one, axis=1)).T.ravel() for one in blocks]))
    parts = periods(len(residual))
    usual = (np.bincount(instrument, size) / np.bincount(instrument).clip(1))[instrument]
    excess = size - usual
    means = np.array([excess[rows].mean() for rows in parts])
    if not parts or np.ptp(means) <= _NOISE_THAT_MATTERS * size.mean():
        return 1.0
    return shared_level(means, np.diag([variance_of_mean(excess, rows, None) for rows in parts]))
