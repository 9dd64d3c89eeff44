"""Recognizing what the log has had before, for a retained message that comes again and again."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from sqlalchemy import bindparam, select

from .._requests import Event, Reject
from . import events, rejects
from .drivers import Transaction
from .state import State
from .statements import Among, Statement, of_experiment
from .tables import REJECTS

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
    had = set(map(_identity, await events.of_users(tx, state, units)))
    for row in await tx.rows(_REJECTED, experiment=state.id, payloads=payloads, units=units):
        event = rejects.as_event(row.code, row.payload)
        had.add(row.payload if event is None else _identity(event))
    return [one for one in entries if _identity(one) not in had]


def _identity(entry: Event | Reject) -> Hashable:
    """An event's is without its time, which the log fills in or caps."""
    if isinstance(entry, Reject):
        return entry.payload
    metrics = frozenset((entry.metrics or {}).items())
    return entry.unit_id, entry.event_id, entry.treatment, entry.outcome, metrics
