"""The instrumental inequality (Pearl, 1995; Kitagawa, 2015): could valid nudges give these data?

A nudge can only move users from the untreated to the treated. So for every range of the outcome,
it cannot add untreated users with such an outcome, nor take treated ones away. For a yes-or-no
outcome, that says that the moved users' rates lie between 0 and 1, treated and untreated.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._models.data.samples import Array, Samples, by_cluster, is_binary, spaced

# The outcome is cut at these quantiles. More ranges would each have few of the moved users.
_CUTS = (0.2, 0.4, 0.6, 0.8)
# A cell this many standard errors on the safe side could not have raised the alarm, so it does not
# count among the tests: the moment selection of Andrews and Soares.
_SAFE = 3.0


def violation(samples: Samples, weight: Array) -> tuple[float, float]:
    """The p-value, and the worst cell's t statistic. NaN for a dose.

    `weight` is positive under the instruments that raise uptake.
    """
    if not is_binary(samples.treatment):
        return math.nan, math.nan
    outcome = samples.outcome
    cuts = np.unique(np.quantile(outcome[spaced(len(outcome), 20_000)], _CUTS, method="lower"))
    # A value that many users share, such as no revenue, is a range of its own.
    ranges = np.searchsorted(cuts, outcome, "left") + np.searchsorted(cuts, outcome, "right")
    cells = 2 * ranges + samples.treatment.astype(int)
    scale = float(np.square(weight).sum())
    statistics = []
    for cell in np.flatnonzero(np.bincount(cells) > 1):
        member = (cells == cell) - np.mean(cells == cell)
        terms = by_cluster(weight * member, samples.cluster)
        variance = max(float(terms @ terms), scale * float(member.var()))
        statistics.append((-1) ** cell * float(terms.sum()) / math.sqrt(variance + 1e-300))
    worst = max(statistics, default=math.nan)
    tests = max(sum(statistic > -_SAFE for statistic in statistics), 1)
    return float(np.minimum(tests * special.ndtr(-worst), 1)), worst
