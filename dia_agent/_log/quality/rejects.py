"""What could not count: the latest refused events and requests, with the reason for each.

Those that are no fault in themselves are numbered down from -1, and have a limit of their own, so
that they push out no others.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import bindparam, select

from ..._base import limits
from ..._definition.requests import Event, Reject
from ..db.drivers import Transaction
from ..db.statements import (
    Among,
    Statement,
    as_columns,
    insert,
    of_experiment,
    of_experiment_unindexed,
)
from ..schema.tables import REJECTS
from ..state import State

Entry = Reject | tuple[Event, str]
"""A well-formed event comes with its code."""
_REASONS = {
    "late": "late: it happened after the user's outcome window closed",
    "partly_outside": "some of its values are outside their own windows, and only the others count",
    "before_assignment": "it happened before the user was assigned, so it is outside their window",
    "conflict": "conflict: its event_id was used before with other values, and those stand",
    "unknown_user": "unknown user: nobody with this unit_id was assigned in time for it to count",
    "fallback_user": "the user got the fallback, and so is not in the experiment",
    "erased_user": "the user was erased, so nothing of this is kept",
    "too_many_held": (
        "unknown user, and {held:,} events are held already: assign the user, then send it again"
    ),
}
_FRESH_EXAMPLES = 100
_OUTSIDE = _REASONS.keys() - {"conflict"}
_INSERT = insert(REJECTS, "seq", "received_at", "unit_id", "event_id", "code", "reason", "payload")
_DROP_OLDEST = Statement(
    REJECTS.delete().where(
        of_experiment(REJECTS), REJECTS.c.seq.between(bindparam("low"), bindparam("high"))
    )
)
_WITH_IDS = of_experiment_unindexed(REJECTS) & Among(REJECTS.c.event_id, bindparam("ids"))
_KEPT = Statement(select(*REJECTS.c["event_id", "code"]).where(_WITH_IDS, REJECTS.c.mended == 0))
_MEND = Statement(
    REJECTS.update()
    .values(mended=1)
    .where(_WITH_IDS, REJECTS.c.mended == 0)
    .where(REJECTS.c.code != "conflict", REJECTS.c.code != "partly_outside")
    .returning(*REJECTS.c["seq", "code"])
)


def of_event(event: Event, code: str) -> Reject:
    fields = {name: value for name, value in event._asdict().items() if value is not None}
    del fields["ignored"], fields["is_total"], fields["empty"]
    payload = json.dumps(fields, ensure_ascii=False)
    return Reject(event.unit_id, event.event_id, code, reason(code), payload)


def as_event(code: str | None, payload: str) -> Event | None:
    """The reverse of `of_event`. None for a reject that was never a well-formed event."""
    if code not in _REASONS:
        return None
    return Event(**dict.fromkeys(("event_id", "treatment", "outcome", "at")) | json.loads(payload))


def reason(code: str) -> str:
    return _REASONS[code].format(held=limits.HELD_EVENTS)


async def save(tx: Transaction, state: State, entries: Sequence[Entry]) -> None:
    faults = [one for one in entries if isinstance(one, Reject) or one[1] not in _OUTSIDE]
    outside = [one for one in entries if not isinstance(one, Reject) and one[1] in _OUTSIDE]
    _count_outside(state, (code for _, code in outside), 1)
    # They are only examples, so a flood need not replace them all at every commit.
    outside = outside[-max(limits.KEPT_OUTSIDE - state.last_outside, _FRESH_EXAMPLES) :]
    state.last_reject += len(faults)
    state.last_outside += len(outside)
    await _append(tx, state, faults, 1, state.last_reject, limits.KEPT_REJECTS)
    await _append(tx, state, outside, -1, state.last_outside, limits.KEPT_OUTSIDE)


async def kept(tx: Transaction, state: State, event_ids: list[str]) -> set[tuple[str, str]]:
    """The id and the code of each of these events that is among the rejects, and not mended."""
    rows = await tx.rows(_KEPT, experiment=state.id, ids=event_ids) if event_ids else ()
    return {(row.event_id, row.code) for row in rows}


async def mend(tx: Transaction, state: State, event_ids: list[str]) -> None:
    """These events now count."""
    if event_ids and (state.last_reject or state.last_outside):
        rows = await tx.rows(_MEND, experiment=state.id, ids=event_ids)
        _count_outside(state, (row.code for row in rows if row.seq < 0), -1)


async def _append(
    tx: Transaction, state: State, entries: list[Any], sign: int, last: int, most: int
) -> None:
    """Their numbers end at `last`, and have this `sign`."""
    if not entries:
        return
    rejects = [one if isinstance(one, Reject) else of_event(*one) for one in entries]
    numbers = [sign * number for number in range(last - len(rejects) + 1, last + 1)]
    columns = as_columns(Reject._fields, rejects)
    await tx.write(_INSERT, experiment=state.id, seq=numbers, received_at=state.now, **columns)
    if last > most:
        low, high = sorted((sign, sign * (last - most)))
        await tx.write(_DROP_OLDEST, experiment=state.id, low=low, high=high)


def _count_outside(state: State, codes: Iterable[str], sign: int) -> None:
    if changes := Counter(codes):
        counts = json.loads(state.outside)
        counts |= {code: counts.get(code, 0) + sign * count for code, count in changes.items()}
        state.outside = json.dumps(counts)
