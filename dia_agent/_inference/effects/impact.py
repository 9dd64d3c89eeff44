"""What the nudges added in total, to the uptake and to the outcome, against the control.

With V~ a value less a prediction that ignores the instrument, and pi the control's chance,

    sum_i V~_i (1 - [z_i is the control] / pi_i)

has the mean of the values as they came, less those that the control alone would have had. The
effect times the extra uptake would not do, since the effect leans on those who respond most.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._models.data.samples import Array, Samples, by_cluster, chunks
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


@dataclass(frozen=True)
class ImpactSums:
    users: int
    sums: Array
    """Of the uptake's terms and of the outcome's, and so are `squares`."""
    squares: Array

    @classmethod
    def of(cls, samples: Samples, scores: Scores) -> ImpactSums:
        """The samples have a control, and their probabilities are the true ones."""
        assert samples.probabilities is not None
        control, chance = samples.nudges.control, np.empty(len(samples))
        for rows in chunks(0, len(samples), len(samples.instruments)):
            chance[rows] = samples.probabilities(rows)[:, control]
        contrast = (chance > 0) - (samples.instrument == control) / np.maximum(chance, 1e-300)
        values = scores.treatment, scores.outcome
        terms = np.array([by_cluster(one * contrast, samples.cluster) for one in values])
        return cls(int(np.count_nonzero(chance)), terms.sum(axis=1), (terms**2).sum(axis=1))

    def added(self) -> Added:
        return Added(
            int(self.users), *zip(self.sums.tolist(), np.sqrt(self.squares).tolist(), strict=True)
        )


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
