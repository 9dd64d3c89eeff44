"""The instrumental inequality (Pearl, 1995; Kitagawa, 2015): could valid nudges give these data?

A nudge can only move users from the untreated to the treated. So for every range of the outcome,
it cannot add untreated users with such an outcome, nor take treated ones away. For a yes-or-no
outcome, that says that the moved users' rates lie between 0 and 1, treated and untreated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import special

from ..._models.data.samples import Array, Samples, by_cluster, spaced
from ..sums import Weighted

# The outcome is cut at these quantiles. More ranges would each have few of the moved users.
_CUTS = (0.2, 0.4, 0.6, 0.8)
# A cell this many standard errors on the safe side could not have raised the alarm, so it does not
# count among the tests: the moment selection of Andrews and Soares.
_SAFE = 3.0


def cuts_of(outcome: Array) -> Array:
    some = outcome[spaced(len(outcome), 20_000)]
    return np.unique(np.quantile(some, _CUTS, method="lower")) if len(some) else some


@dataclass(frozen=True)
class Inequality:
    """For each range of the outcome, the untreated and then the treated."""

    users: Array
    score: Annotated[Array, Weighted(1)]
    seen: Annotated[Array, Weighted(2)]
    expected: Annotated[Array, Weighted(2)]
    """Two variances of the score."""

    @classmethod
    def of(cls, samples: Samples, weight: Array, cuts: Array) -> Inequality:
        """The treatment must be binary."""
        # A value that many users share, such as no revenue, is a range of its own.
        ranges = sum(np.searchsorted(cuts, samples.outcome, side) for side in ("left", "right"))
        cells = 2 * ranges + samples.treatment.astype(int)
        users = np.bincount(cells, minlength=4 * len(cuts) + 2)
        share, (score, seen) = users / len(cells), np.zeros((2, len(users)))
        for cell in np.flatnonzero(users):
            terms = by_cluster(weight * ((cells == cell) - share[cell]), samples.cluster)
            score[cell], seen[cell] = terms.sum(), terms @ terms
        return cls(users, score, seen, (weight @ weight) * share * (1 - share))

    def violation(self, sign: float) -> tuple[float, float]:
        """The p-value, and the worst cell's t statistic.

        The weights times this `sign` are positive under the instruments that raise uptake.
        """
        deviation = np.sqrt(np.maximum(self.seen, self.expected) + 1e-300)
        statistics = sign * (-1) ** np.arange(len(self.users)) * self.score / deviation
        statistics = statistics[self.users > 1]
        worst = max(statistics.tolist(), default=math.nan)
        tests = max(np.count_nonzero(statistics > -_SAFE), 1)
        return float(np.minimum(tests * special.ndtr(-worst), 1)), worst
