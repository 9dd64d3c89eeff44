"""An experiment's dates and its pace, from a few users that are looked up by their arrival."""

from __future__ import annotations

from dataclasses import replace

from ..._base.display import moment
from ..._base.values import DAY
from ..._definition.experiment import Experiment
from ..._results.status import Timeline
from ..control.windows import BY_ARRIVAL, FIRST_FROM
from ..db.drivers import Row, Transaction
from ..db.statements import Statement
from ..ingest import waves
from ..schema.tables import ASSIGNMENTS
from ..state import State

# Fewer arrivals than these give a pace that is uncertain by a third.
_LEAST_FOR_A_PACE = 10
# Users who came within less time are a burst, such as an import, and tell nothing of a day.
_LEAST_SPAN = DAY / 24
_LAST = Statement(BY_ARRIVAL.order_by(ASSIGNMENTS.c.seq.desc()).limit(1))


async def read_timeline(
    experiment: Experiment, tx: Transaction, state: State, loaded: dict[str, float]
) -> Timeline:
    async def user(arrival: int) -> Row | None:
        return await tx.first(FIRST_FROM, experiment=state.id, arrival=arrival)

    timeline = Timeline(
        loaded_through={name: moment(time) if time else None for name, time in loaded.items()},
        _now=state.now,
        _closed_until=state.outcomes_until,
    )
    first, middle = await user(1), await user(state.last_seq // 2)
    last = await tx.first(_LAST, experiment=state.id)
    if first is None or last is None:
        return timeline
    # A wave's windows start when it is sent, which may be after those of later users.
    sent = [wave for wave in await waves.every(tx, state) if wave.users]

    def start_by(user: Row) -> float:
        return float(
            max(user.assigned_at, 0, *(w.send_at for w in sent if w.first_seq <= user.seq))
        )

    started_at, latest_at = min([first.assigned_at, *(w.send_at for w in sent)]), start_by(last)
    filled, window = await user(experiment.budget + state.erased), experiment.outcome_window
    return replace(
        timeline,
        started_at=moment(started_at),
        latest_at=moment(latest_at),
        budget_reached_at=filled and moment(start_by(filled)),
        first_closes_at=None if window is None else moment(started_at + window),
        last_closes_at=None if window is None else moment(latest_at + window),
        daily_users=_pace(middle or last, last, state.now),
    )


def _pace(middle: Row, last: Row, now: float) -> float | None:
    """That of the later half of the users. A silence counts once it has outlasted a night."""
    users, seconds = last.seq - middle.seq, max(last.assigned_at, now - DAY) - middle.assigned_at
    return users * DAY / seconds if users >= _LEAST_FOR_A_PACE and seconds >= _LEAST_SPAN else None
