"""What could not count: the latest refused events and requests, with the reason for each."""

from __future__ import annotations

import json
from collections.abc import Sequence

from sqlalchemy import bindparam

from .._base import limits
from .._definition.requests import Event, Reject
from .drivers import Transaction
from .state import State
from .statements import Among, Statement, insert, of_experiment, of_experiment_unindexed
from .tables import REJECTS

_REASONS = {
    "late": "late: it happened after the user's outcome window closed",
    "partly_outside": "some of its values are outside their own windows, and only the others count",
    "before_assignment": "it happened before the user was assigned, so it is outside their window",
    "conflict": "conflict: its event_id was used before with other values, and those stand",
    "unknown_user": "unknown user: nobody with this unit_id was assigned within the hold period",
    "too_many_held": (
        "unknown user, and {held:,} events are held already: assign the user, then send it again"
    ),
}
_INSERT = insert(REJECTS, "seq", "received_at", "unit_id", "event_id", "code", "reason", "payload")
_DROP_OLDEST = Statement(
    REJECTS.delete().where(of_experiment(REJECTS), REJECTS.c.seq <= bindparam("through"))
)
_MEND = Statement(
    REJECTS.update()
    .values(mended=1)
    .where(of_experiment_unindexed(REJECTS), Among(REJECTS.c.event_id, bindparam("ids")))
    .where(REJECTS.c.code != "conflict", REJECTS.c.code != "partly_outside")
    .returning(REJECTS.c.seq)
)


def of_event(event: Event, code: str) -> Reject:
    fields = {name: value for name, value in event._asdict().items() if value is not None}
    del fields["ignored"]
    payload = json.dumps(fields, ensure_ascii=False)
    return Reject(event.unit_id, event.event_id, code, reason(code), payload)


def as_event(code: str | None, payload: str) -> Event | None:
    """The reverse of `of_event`. None for a reject that was never a well-formed event."""
    if code not in _REASONS:
        return None
    return Event(**dict.fromkeys(("event_id", "treatment", "outcome", "at")) | json.loads(payload))


def reason(code: str) -> str:
    return _REASONS[code].format(held=limits.HELD_EVENTS)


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
        event_id=[reject.event_id for reject in rejects],
        code=[reject.code for reject in rejects],
        reason=[reject.reason for reject in rejects],
        payload=[reject.payload for reject in rejects],
    )
    if state.last_reject > limits.KEPT_REJECTS:
        through = state.last_reject - limits.KEPT_REJECTS
        await tx.write(_DROP_OLDEST, experiment=state.id, through=through)


async def mend(tx: Transaction, state: State, event_ids: list[str]) -> None:
    """These events now count, so their earlier rejects no longer harm the data's health."""
    if event_ids and state.last_reject:
        await tx.rows(_MEND, experiment=state.id, ids=event_ids)
