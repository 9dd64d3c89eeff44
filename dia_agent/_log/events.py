"""What users did: each event's rule, and its folding into the user's row. See docs/outcomes.md."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .. import _limits
from .._experiment import Experiment
from .._records import Receipt, ReceiptStatus
from .._requests import Event, Reject
from .drivers import OWN, Transaction, insert
from .state import State

_EVENT_COLUMNS = "unit_id, event_id, treatment, outcome, happened_at"
_INSERT_EVENT = insert(
    "dia__events", *_EVENT_COLUMNS.split(", "), "experiment_id", "seq", "received_at", "status"
)
_INSERT_REJECT = insert(
    "dia__rejects", "experiment_id", "seq", "received_at", "unit_id", "reason", "payload"
)
_LATE = "late: it happened after the user's outcome window closed"
_CONFLICT = "conflict: its event_id was used before with other values, and those stand"
_UNKNOWN = "unknown user: nobody with this unit_id was assigned within the hold period"
_FULL = "unknown user, and {:,} events are held already: assign the user, then send it again"


@dataclass(slots=True)
class _User:
    seq: int
    closes_at: float | None
    treatment: float | None
    treatment_at: float | None
    outcome: float | None
    outcome_at: float | None

    def take(self, event: Event, at: float, experiment: Experiment, state: State) -> ReceiptStatus:
        if self.closes_at is not None and at > self.closes_at:
            return "late"
        was_lacking = self.treatment is None or self.outcome is None
        if event.treatment is not None:
            self.treatment, self.treatment_at = _folded(
                experiment.treatment_rule, self.treatment, self.treatment_at, event.treatment, at
            )
        if event.outcome is not None:
            self.outcome, self.outcome_at = _folded(
                experiment.outcome_rule, self.outcome, self.outcome_at, event.outcome, at
            )
        state.completed += was_lacking and self.treatment is not None and self.outcome is not None
        return "stored"


def _folded(
    rule: str, old: float | None, old_at: float | None, new: float, at: float
) -> tuple[float, float]:
    if old is None or old_at is None:
        return new, at
    if rule == "sum":
        return old + new, at
    if rule == "max":
        return max(old, new), at
    replaces = at < old_at if rule == "first" else at >= old_at
    return (new, at) if replaces else (old, old_at)


async def record(
    experiment: Experiment, tx: Transaction, state: State, events: Sequence[Event | Reject]
) -> list[Receipt]:
    valid = [event for event in events if isinstance(event, Event)]
    users = await _users(tx, state, {event.unit_id for event in valid})
    seen = await _seen(tx, state, [event.event_id for event in valid if event.event_id])
    receipts, rows, rejects = [], [], []
    for event in events:
        status: ReceiptStatus
        reason = None
        if isinstance(event, Reject):
            status, reason = "refused", event.reason
        elif event.event_id in seen:
            *content, earlier = seen[event.event_id]
            status = "duplicate"
            if content != [event.unit_id, event.treatment, event.outcome]:
                status, reason = "conflict", _CONFLICT
            elif earlier == "late":  # Its sender must hear the verdict again, not "duplicate".
                state.duplicate += 1
                receipts.append(Receipt(event.unit_id, event.event_id, "late", _LATE))
                continue
        elif event.unit_id not in users and state.held >= _limits.HELD_EVENTS:
            status, reason = "refused", _FULL.format(_limits.HELD_EVENTS)
        else:
            at, user = state.now if event.at is None else event.at, users.get(event.unit_id)
            status = user.take(event, at, experiment, state) if user else "held"
            reason = _LATE if status == "late" else None
            state.last_event += 1
            rows.append((*event[:4], at, state.id, state.last_event, state.now, status))
            if event.event_id:
                seen[event.event_id] = (event.unit_id, event.treatment, event.outcome, status)
        state.count(status)
        receipts.append(Receipt(event.unit_id, event.event_id, status, reason))
        if reason:
            rejects.append(event if isinstance(event, Reject) else _reject(event, reason))
    await tx.run_many(_INSERT_EVENT, rows)
    await _save_users(tx, state, users.values() if rows else ())
    await _save_rejects(tx, state, rejects)
    return receipts


async def join_held(
    experiment: Experiment, tx: Transaction, state: State, unit_ids: list[str]
) -> None:
    """Apply the events that arrived before these users were assigned."""
    # Every stored event of a new user is a held one.
    select = f"SELECT {_EVENT_COLUMNS}, seq FROM dia__events WHERE {OWN} AND unit_id IN ?"
    held = sorted(await tx.run(select, state.id, unit_ids), key=lambda row: row[5])
    users = await _users(tx, state, {row[0] for row in held})
    updates, rejects = [], []
    for *fields, seq in held:
        event = Event(*fields)
        status = users[event.unit_id].take(event, fields[4], experiment, state)
        state.held -= 1
        state.count(status)
        updates.append((status, state.id, seq))
        if status == "late":
            rejects.append(_reject(event, _LATE))
    await tx.run_many(
        "UPDATE dia__events SET status = ? WHERE experiment_id = ? AND seq = ?", updates
    )
    await _save_users(tx, state, users.values())
    await _save_rejects(tx, state, rejects)


async def expire_held(experiment: Experiment, tx: Transaction, state: State) -> None:
    """Move to the rejects some of the events that have waited too long for their user."""
    expired = await tx.run(
        f"""SELECT {_EVENT_COLUMNS}, seq FROM dia__events
        WHERE experiment_id = ? AND status = 'held' AND received_at < ? LIMIT 2000""",
        state.id,
        state.now - experiment.hold_period,
    )
    await tx.run_many(
        "DELETE FROM dia__events WHERE experiment_id = ? AND seq = ?",
        [(state.id, row[5]) for row in expired],
    )
    state.held -= len(expired)
    state.unknown += len(expired)
    await _save_rejects(tx, state, [_reject(Event(*row[:5]), _UNKNOWN) for row in expired])


async def _users(tx: Transaction, state: State, unit_ids: set[str]) -> dict[str, _User]:
    select = f"""SELECT unit_id, seq, closes_at, treatment, treatment_at, outcome, outcome_at
        FROM dia__assignments WHERE {OWN} AND unit_id IN ?"""
    rows = await tx.run(select, state.id, [*unit_ids]) if unit_ids else ()
    return {unit_id: _User(*rest) for unit_id, *rest in rows}


async def _seen(
    tx: Transaction, state: State, event_ids: list[str]
) -> dict[str | None, Sequence[object]]:
    select = f"""SELECT event_id, unit_id, treatment, outcome, status FROM dia__events
        WHERE {OWN} AND event_id IS NOT NULL AND event_id IN ?"""
    rows = await tx.run(select, state.id, event_ids) if event_ids else ()
    return {event_id: rest for event_id, *rest in rows}


async def _save_users(tx: Transaction, state: State, users: Iterable[_User]) -> None:
    await tx.run_many(
        """UPDATE dia__assignments SET treatment = ?, treatment_at = ?, outcome = ?, outcome_at = ?
        WHERE experiment_id = ? AND seq = ?""",
        [(u.treatment, u.treatment_at, u.outcome, u.outcome_at, state.id, u.seq) for u in users],
    )


def _reject(event: Event, reason: str) -> Reject:
    fields = {name: value for name, value in event._asdict().items() if value is not None}
    return Reject(event.unit_id, event.event_id, reason, json.dumps(fields, ensure_ascii=False))


async def _save_rejects(tx: Transaction, state: State, rejects: list[Reject]) -> None:
    rows = [
        (state.id, seq, state.now, reject.unit_id, reject.reason, reject.payload)
        for seq, reject in enumerate(rejects, state.last_reject + 1)
    ]
    await tx.run_many(_INSERT_REJECT, rows)
    state.last_reject += len(rows)
    if rows and state.last_reject > _limits.KEPT_REJECTS:
        delete = "DELETE FROM dia__rejects WHERE experiment_id = ? AND seq <= ?"
        await tx.run(delete, state.id, state.last_reject - _limits.KEPT_REJECTS)
