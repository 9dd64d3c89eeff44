"""What could not count: the latest refused events and requests, with the reason for each."""

from __future__ import annotations

import json
from collections.abc import Sequence

from sqlalchemy import bindparam

from .. import _limits
from .._requests import Event, Reject
from .drivers import Transaction
from .state import State
from .statements import Statement, insert, of_experiment
from .tables import REJECTS

_INSERT = insert(REJECTS, "seq", "received_at", "unit_id", "reason", "payload")
_DROP_OLDEST = Statement(
    REJECTS.delete().where(of_experiment(REJECTS), REJECTS.c.seq <= bindparam("through"))
)


def of_event(event: Event, reason: str) -> Reject:
    fields = {name: value for name, value in event._asdict().items() if value is not None}
    return Reject(event.unit_id, event.event_id, reason, json.dumps(fields, ensure_ascii=False))


async def save(tx: Transaction, state: State, rejects: Sequence[Reject]) -> None:
    if not rejects:
        return
    first = state.last_reject + 1
    state.last_reject += len(rejects)
    await tx.write(
        _INSERT,
        experiment=state.id,
        seq=list(range(first, state.last_reject + 1)),
        received_at=state.now,
        unit_id=[reject.unit_id for reject in rejects],
        reason=[reject.reason for reject in rejects],
        payload=[reject.payload for reject in rejects],
    )
    if state.last_reject > _limits.KEPT_REJECTS:
        through = state.last_reject - _limits.KEPT_REJECTS
        await tx.write(_DROP_OLDEST, experiment=state.id, through=through)
