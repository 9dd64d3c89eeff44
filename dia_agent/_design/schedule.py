"""When the policy is redesigned, counted in users whose treatment is known."""

from __future__ import annotations

from .._definition.experiment import Experiment
from .._models.first_stage.sufficient_statistics import GROWTH

# With fewer, a fit is little but its prior.
LEAST_SAMPLES = 20
# Of the budget. So early the first policy wastes little, however poor it is.
_FIRST_SHARE = 0.01
# A budget may be a mere upper bound, which must not put the first redesign off for months.
_LATEST_FIRST = 2_000
_SHORTEST_BATCH = 10


def next_redesign(experiment: Experiment, latest: int) -> int:
    """After the one at `latest`. By default each comes when the sample has grown by `GROWTH`."""
    if experiment.batch_size is not None:
        return latest + experiment.batch_size
    first = min(max(int(_FIRST_SHARE * experiment.budget), LEAST_SAMPLES), _LATEST_FIRST)
    return max(first, latest + max(int(GROWTH * latest), _SHORTEST_BATCH))
