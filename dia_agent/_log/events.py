"""What becomes of each event: stored, held, duplicate or rejected. See docs/outcomes.md."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import bindparam, literal_column, select

from .._base import limits
from .._definition.experiment import Experiment
from .._definition.requests import Event, Reject
from .._results.records import Receipt, ReceiptStatus
from . import rejects, responses
from .drivers import Row, Transaction
from .state import State
from .statements import Among, Statement, by_name, insert, of_experiment, of_experiment_unindexed
from .tables import EVENTS

# The code of a well-formed event that is outside its user's window, by its status.
_OUTSIDE = {"late": "late", "refused": "before_assignment"}
# The status and the code for what a user's response made of an event.
_TAKEN: dict[responses.Taken, tuple[ReceiptStatus, str | None]] = {
    "stored": ("stored", None),
    "late": ("late", "late"),
    "before_assignment": ("refused", "before_assignment"),
    "partly_outside": ("stored", "partly_outside"),
}


class _Stored(NamedTuple):
    """An event as its table holds it."""

    seq: int
    unit_id: str
    event_id: str | None
    treatment: float | None
    outcome: float | None
    happened_at: float
    status: ReceiptStatus
    metrics: str | None


_ALL = select(*EVENTS.c[_Stored._fields])
_BY_ID = Statement(
    _ALL.where(
        of_experiment_unindexed(EVENTS),
        EVENTS.c.event_id.is_not(None),  # The partial index serves only a query that says so.
        Among(EVENTS.c.event_id, bindparam("ids")),
    )
)
_BY_USER = Statement(
    _ALL.where(of_experiment_unindexed(EVENTS), Among(EVENTS.c.unit_id, bindparam("units")))
)
_HELD_TOO_LONG = Statement(
    _ALL.where(
        of_experiment(EVENTS),
        EVENTS.c.status == literal_column("'held'"),  # Not a parameter, for the partial index.
        EVENTS.c.received_at < bindparam("before"),
    ).limit(2_000)  # As many as one commit takes.
)
_IS_EVENT = of_experiment(EVENTS) & (EVENTS.c.seq == bindparam("event"))
_INSERT = insert(EVENTS, *_Stored._fields, "received_at")
_SET_STATUS = Statement(EVENTS.update().values(by_name("status")).where(_IS_EVENT))
_DELETE = Statement(EVENTS.delete().where(_IS_EVENT))


async def record(
    experiment: Experiment, tx: Transaction, state: State, events: Sequence[Event | Reject]
) -> list[Receipt]:
    if not events:
        return []
    valid = [event for event in events if isinstance(event, Event)]
    users = await responses.read(tx, state, valid)
    seen = await _with_ids(tx, state, [event.event_id for event in valid if event.event_id])
    receipts: list[Receipt] = []
    new: list[_Stored] = []
    refused: list[Reject] = []
    superseded: set[int] = set()
    for event in events:
        if isinstance(event, Reject):
            state.refused += 1
            receipts.append(
                Receipt(event.unit_id, event.event_id, "refused", event.reason, event.code)
            )
            refused.append(event)
            continue
        status: ReceiptStatus
        code = None
        earlier = seen.get(event.event_id)
        if earlier and _is_corrected(earlier, event):
            superseded.add(earlier.seq)
            earlier = None
        if earlier:
            if _content(_event(earlier)) == _content(event):
                state.duplicate += 1
                # Its sender must hear again that it does not count, not "duplicate".
                code = _OUTSIDE.get(earlier.status)
                receipts.append(_receipt(event, earlier.status if code else "duplicate", code))
                continue
            status = code = "conflict"
        elif event.unit_id not in users and state.held >= limits.HELD_EVENTS:
            status, code = "refused", "too_many_held"
        else:
            at = responses.plausible_time(event.at, state.now)
            user = users.get(event.unit_id)
            status, code = _taken(user, event, at, experiment, state) if user else ("held", None)
            state.last_event += 1
            new.append(_stored(event, seq=state.last_event, at=at, status=status))
            if event.event_id:
                seen[event.event_id] = new[-1]
        state.count(status)
        receipts.append(_receipt(event, status, code))
        if code:
            refused.append(rejects.of_event(event, code))
    new = [row for row in new if row.seq not in superseded]
    await tx.write(_DELETE, experiment=state.id, event=list(superseded))
    if new:
        columns = dict(zip(_Stored._fields, map(list, zip(*new, strict=True)), strict=True))
        await tx.write(_INSERT, experiment=state.id, received_at=state.now, **columns)
        await responses.save(tx, state, users.values())
    await rejects.save(tx, state, refused)
    taken = [row.event_id for row in new if row.event_id and row.status not in _OUTSIDE]
    await rejects.mend(tx, state, taken)
    return receipts


async def join_held(
    experiment: Experiment, tx: Transaction, state: State, unit_ids: list[str]
) -> None:
    """Apply the events that arrived before these users were assigned."""
    # Every stored event of a new user is a held one.
    held = await tx.rows(_BY_USER, experiment=state.id, units=unit_ids)
    held.sort(key=lambda row: row.seq)
    events = [_event(row) for row in held]
    users = await responses.read(tx, state, events)
    statuses, refused = [], []
    for event in events:
        at = responses.plausible_time(event.at, state.now)
        status, code = _taken(users[event.unit_id], event, at, experiment, state)
        state.held -= 1
        state.count(status)
        statuses.append(status)
        if code:
            refused.append(rejects.of_event(event, code))
    numbers = [row.seq for row in held]
    await tx.write(_SET_STATUS, experiment=state.id, event=numbers, status=statuses)
    await responses.save(tx, state, users.values())
    await rejects.save(tx, state, refused)


async def of_users(tx: Transaction, state: State, unit_ids: list[str]) -> list[Event]:
    return [*map(_event, await tx.rows(_BY_USER, experiment=state.id, units=unit_ids))]


async def expire_held(experiment: Experiment, tx: Transaction, state: State) -> None:
    """Move to the rejects some of the events that have waited too long for their user."""
    before = state.now - experiment.hold_period
    expired = await tx.rows(_HELD_TOO_LONG, experiment=state.id, before=before)
    await tx.write(_DELETE, experiment=state.id, event=[row.seq for row in expired])
    state.held -= len(expired)
    state.unknown += len(expired)
    await rejects.save(
        tx, state, [rejects.of_event(_event(row), "unknown_user") for row in expired]
    )


def _taken(
    user: responses.Response, event: Event, at: float, experiment: Experiment, state: State
) -> tuple[ReceiptStatus, str | None]:
    status, code = _TAKEN[user.take(event, at, experiment, state)]
    state.late += code == "partly_outside"  # What did not count must show in the data's health.
    return status, code


async def _with_ids(tx: Transaction, state: State, ids: list[str]) -> dict[str | None, Row]:
    rows = await tx.rows(_BY_ID, experiment=state.id, ids=ids) if ids else ()
    return {row.event_id: row for row in rows}


def _is_corrected(earlier: Row, event: Event) -> bool:
    """Whether an event that was outside its window has come again with another time."""
    has_new_time = event.at not in (None, earlier.happened_at)
    return (
        earlier.status in _OUTSIDE and has_new_time and _content(_event(earlier)) == _content(event)
    )


def _receipt(event: Event, status: ReceiptStatus, code: str | None) -> Receipt:
    return Receipt(event.unit_id, event.event_id, status, code and rejects.reason(code), code)


def _stored(event: Event, *, seq: int, at: float, status: ReceiptStatus) -> _Stored:
    metrics = json.dumps(event.metrics) if event.metrics else None
    values = event.treatment, event.outcome
    return _Stored(seq, event.unit_id, event.event_id, *values, at, status, metrics)


def _event(row: Row) -> Event:
    metrics = row.metrics and json.loads(row.metrics)
    return Event(row.unit_id, row.event_id, row.treatment, row.outcome, row.happened_at, metrics)


def _content(event: Event) -> tuple[object, ...]:
    """What a retry must repeat. Its time may differ."""
    return event.unit_id, event.treatment, event.outcome, event.metrics
