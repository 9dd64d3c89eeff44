"""Sums by instrument over stretches of the rows, from which uptake is refitted without the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .samples import Array, Samples, chunks

FIRST_STRETCH = 12
# Each stretch adds this share to the rows before it, and the score's weights are refreshed after
# each. With 25% they lag behind the policy and lose about 3% of the information.
GROWTH = 0.15
_SHORTEST_STRETCH = 8
# Enough to follow a campaign or a season. Each must have rows to show a step, and is one more
# column in the fit of the slopes, which costs K m^3.
_MOST_PERIODS, _ROWS_A_PERIOD = 8, 200
# In standard deviations of the treatment: the size of a step between periods. Most likely none.
_STEPS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1])
_STEP_CHANCES = np.array([0.75, 0.05, 0.05, 0.05, 0.05, 0.05])


def stretch_ends(count: int) -> list[int]:
    """They do not depend on `count`, but for the last, so that earlier looks agree with later."""
    ends = [min(FIRST_STRETCH, count)]
    while ends[-1] < count:
        ends.append(min(ends[-1] + max(int(GROWTH * ends[-1]), _SHORTEST_STRETCH), count))
    return ends


def period_count(rows: int) -> int:
    """The periods between which the level of uptake may step."""
    return min(max(rows // _ROWS_A_PERIOD, 1), _MOST_PERIODS)


@dataclass(frozen=True)
class Tally:
    origin: float
    """Taken off every treatment, so that no digits are lost."""
    basis: Array
    """(stretches, K, d): the sums of the basis. Column 0 counts the rows."""
    treatment: Array
    """(stretches, K)"""
    squares: Array
    """(stretches,)"""

    @classmethod
    def of(cls, samples: Samples, basis: Callable[[slice], Array], width: int) -> Tally:
        """`basis` gives the `width` columns for some rows. Every treatment must be known."""
        ends, instruments = stretch_ends(len(samples)), len(samples.instruments)
        origin = float(samples.treatment[0])
        sums = np.zeros((len(ends), instruments, width))
        treatment, squares = np.zeros((len(ends), instruments)), np.zeros(len(ends))
        for index, (start, stop) in enumerate(zip([0, *ends], ends, strict=False)):
            z, taken = samples.instrument[start:stop], samples.treatment[start:stop] - origin
            sums[index, :, 0] = np.bincount(z, minlength=instruments)
            treatment[index], squares[index] = np.bincount(z, taken, instruments), taken @ taken
            for rows in chunks(start, stop, width) if width > 1 else ():
                sums[index, :, 1:] += by_arm(
                    samples.instrument[rows], basis(rows)[:, 1:], instruments
                )
        return cls(origin, sums, treatment, squares)

    def head(self, stretches: int) -> Tally:
        first = slice(stretches)
        return Tally(self.origin, self.basis[first], self.treatment[first], self.squares[first])


def by_arm(instrument: Array, columns: Array, instruments: int) -> Array:
    """(K, columns): the sums over each instrument's rows."""
    return np.column_stack([np.bincount(instrument, column, instruments) for column in columns.T])


def steady_means(counts: Array, sums: Array, noise: float) -> Array:
    """Each instrument's mean in the latest period, from (stretches, K) counts and sums.

    Without the periods, a drift in uptake would be credited to the instruments in favour at the
    time. The level walks from period to period, and is told only by instruments that span them.
    """
    arm_counts, arm_sums = np.maximum(counts.sum(axis=0), 1), sums.sum(axis=0)
    rows = counts.sum(axis=1)
    wanted = period_count(int(rows.sum()))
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
    evidence = np.log(_STEP_CHANCES) + (steps @ moment - np.log(shrinkage).sum(axis=1)) / 2
    chances = np.exp(evidence - evidence.max())
    step = vectors @ (chances @ steps) / chances.sum()
    return np.asarray((arm_sums - step @ exposure) / arm_counts)
