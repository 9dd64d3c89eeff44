"""An experiment's dates and its pace, from a few users that are looked up by their arrival."""

from __future__ import annotations

from .._base.display import moment
from .._base.values import DAY
from .._definition.experiment import Experiment
from .._results.status import Timeline
from .drivers import Row, Transaction
from .state import State
from .statements import Statement
from .tables import ASSIGNMENTS
from .windows import BY_ARRIVAL, FIRST_FROM

# Fewer arrivals than these give a pace that is uncertain by a third.
_LEAST_FOR_A_PACE = 10
# Users who came within less time are a burst, such as an import, and tell nothing of a day.
_LEAST_SPAN = DAY / 24
_LAST = Statement(BY_ARRIVAL.order_by(ASSIGNMENTS.c.seq.desc()).limit(1))


async def read_timeline(experiment: Experiment, tx: Transaction, state: State) -> Timeline:
    async def user(arrival: int) -> Row | None:
        return await tx.first(FIRST_FROM, experiment=state.id, arrival=arrival)

    first, middle = await user(1), await user(state.last_seq // 2)
    last = await tx.first(_LAST, experiment=state.id)
    if first is None or last is None:
        return Timeline(_now=state.now)
    filled = await user(experiment.budget + state.erased)
    window = experiment.outcome_window
    return Timeline(
        started_at=moment(first.assigned_at),
        latest_at=moment(last.assigned_at),
        budget_reached_at=filled and moment(filled.assigned_at),
        first_closes_at=None if window is None else moment(first.assigned_at + window),
        last_closes_at=None if window is None else moment(last.assigned_at + window),
        daily_users=_pace(middle or last, last, state.now),
        _now=state.now,
    )


def _pace(middle: Row, last: Row, now: float) -> float | None:
    """That of the later half of the users. A silence counts once it has outlasted a night."""
    users, seconds = last.seq - middle.seq, max(last.assigned_at, now - DAY) - middle.assigned_at
    return users * DAY / seconds if users >= _LEAST_FOR_A_PACE and seconds >= _LEAST_SPAN else None
