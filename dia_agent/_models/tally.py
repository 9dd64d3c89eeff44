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


def stretch_ends(count: int) -> list[int]:
    """They do not depend on `count`, but for the last, so that earlier looks agree with later."""
    ends = [min(FIRST_STRETCH, count)]
    while ends[-1] < count:
        ends.append(min(ends[-1] + max(int(GROWTH * ends[-1]), _SHORTEST_STRETCH), count))
    return ends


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
