"""Recognizing what the log has had before, for a retained message that comes again and again."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from sqlalchemy import bindparam, select

from ..._definition.requests import Event, Reject
from ..db.drivers import Transaction
from ..db.statements import Among, Statement, of_experiment
from ..ingest import events
from ..quality import rejects
from ..schema.tables import REJECTS
from ..state import State

_REJECTED = Statement(
    select(REJECTS.c.code.label("code"), REJECTS.c.payload).where(
        of_experiment(REJECTS),
        Among(REJECTS.c.payload, bindparam("payloads"))
        | Among(REJECTS.c.unit_id, bindparam("units")),
    )
)


async def unseen(
    tx: Transaction, state: State, entries: Sequence[Event | Reject]
) -> list[Event | Reject]:
    units = [one.unit_id for one in entries if isinstance(one, Event)]
    payloads = [one.payload for one in entries if isinstance(one, Reject)]
    earlier: list[Event | str] = [*await events.of_users(tx, state, units)]
    for row in await tx.rows(_REJECTED, experiment=state.id, payloads=payloads, units=units):
        earlier.append(rejects.as_event(row.code, row.payload) or row.payload)
    had = {one if isinstance(one, str) else _identity(one, one.at) for one in earlier}
    had |= {_identity(one, None) for one in earlier if isinstance(one, Event)}

    def identity(entry: Event | Reject) -> Hashable:
        if isinstance(entry, Reject):
            return entry.payload
        # The log has its own time in place of one that is missing or in the future.
        is_told_by_time = entry.event_id is None and (entry.at or state.now) < state.now
        return _identity(entry, entry.at if is_told_by_time else None)

    return [one for one in entries if identity(one) not in had]


def _identity(event: Event, at: float | None) -> Hashable:
    metrics = frozenset((event.metrics or {}).items())
    return event.unit_id, event.event_id, event.treatment, event.outcome, metrics, at
