"""What the nudges added in total, to the uptake and to the outcome, against the control.

With V~ a value less a prediction that ignores the instrument, and pi the control's chance,

    sum_i V~_i (1 - [z_i is the control] / pi_i)

has the mean of the values as they came, less those that the control alone would have had. The
effect times the extra uptake would not do, since the effect leans on those who respond most.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._models.data.samples import Samples, by_cluster, chunks
from ..intervals.inversion import Interval, wald_interval
from ..result.estimate import Added, Estimate, leading_interval

if TYPE_CHECKING:  # The scores need scipy, which an install for serving alone lacks.
    from ..score.scores import Scores

# Standard errors. A count of moved users that is less sure than this is not worth a figure.
_CLEAR = 3.0


class Impact(NamedTuple):
    users: int
    """Those who could have got the control. Nothing is known of the others."""
    uptake: float
    total: float
    interval: Interval


def with_totals(result: Estimate, samples: Samples, scores: Scores) -> Estimate:
    """The samples' probabilities must be the true ones."""
    control = samples.nudges.control
    if control is None or samples.probabilities is None:
        return result
    chance = np.empty(len(samples))
    for rows in chunks(0, len(samples), len(samples.instruments)):
        chance[rows] = samples.probabilities(rows)[:, control]
    contrast = (chance > 0) - (samples.instrument == control) / np.maximum(chance, 1e-300)
    terms = (
        by_cluster(one * contrast, samples.cluster) for one in (scores.treatment, scores.outcome)
    )
    uptake, outcome = ((float(one.sum()), float(np.linalg.norm(one))) for one in terms)
    return replace(result, _added=Added(int(np.count_nonzero(chance)), uptake, outcome))


def impact(estimate: Estimate) -> Impact | None:
    """Before the planned end, its interval is widened as much as the effect's is."""
    (low, high), _ = leading_interval(estimate)
    if estimate._added is None or not math.isfinite(high - low):
        return None
    users, (uptake, uptake_error), (total, error) = estimate._added
    if not uptake > _CLEAR * uptake_error:
        return None
    widening = max((high - low) / (estimate.interval[1] - estimate.interval[0] or math.inf), 1)
    return Impact(users, uptake, total, wald_interval(total, widening * error, estimate.level))
