"""Whether each event is stored, held, duplicate or rejected. See docs/reference/events.md."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import bindparam, literal_column, select

from ..._base import limits
from ..._definition.experiment import Experiment
from ..._definition.requests import Event, Reject
from ..._results.records import Receipt, ReceiptStatus
from ..db.drivers import Row, Transaction
from ..db.statements import (
    Among,
    Statement,
    as_columns,
    by_name,
    insert,
    of_experiment,
    of_experiment_unindexed,
)
from ..log import Log
from ..quality import dead_letters, rejects, suppressions
from ..quality.dead_letters import DeadLetter, Settled
from ..schema.tables import EVENTS
from ..state import State
from . import assignments, fallbacks, responses
from .group_commit import ITEMS_A_COMMIT
from .responses import CLOCK_SKEW, TOTAL, Response, is_before, may_be_local, plausible_time

_STATUSES: dict[str, ReceiptStatus] = {
    "late": "late",
    "conflict": "conflict",
    "partly_outside": "stored",
}
"""Of the receipts with each code, where that is not "refused"."""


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
# The status is not a parameter, for the sake of the partial index.
_HELD_ONES = _ALL.where(of_experiment(EVENTS), EVENTS.c.status == literal_column("'held'"))
_HELD = Statement(_HELD_ONES)
_HELD_TOO_LONG = Statement(
    _HELD_ONES.where(EVENTS.c.received_at < bindparam("before")).limit(ITEMS_A_COMMIT)
)
_IS_EVENT = of_experiment(EVENTS) & (EVENTS.c.seq == bindparam("event"))
_INSERT = insert(EVENTS, *_Stored._fields, "received_at")
_SET_STATUS = Statement(EVENTS.update().values(by_name("status")).where(_IS_EVENT))
_DELETE = Statement(EVENTS.delete().where(_IS_EVENT))


async def record(
    log: Log,
    tx: Transaction,
    state: State,
    entries: Sequence[Event | Reject],
    *,
    dry: bool = False,
    among: range | None = None,
    is_load: bool = False,
) -> list[Receipt]:
    """A `dry` run writes nothing, and changes only the `state` that it is given.

    `among` are arrivals that all of the entries' users are known to lie in. A load brings rows
    from before an erasure again, and so do totals.
    """
    if not entries:
        return []
    if _is_crowded(state) and not dry:
        await expire_held(log.experiment, tx, state)
    valid = [event for event in entries if isinstance(event, Event)]
    intake = _Intake(log.experiment, state, await responses.read(tx, state, valid, among))
    strangers = {event.unit_id for event in valid} - intake.users.keys()
    intake.had_fallback = await fallbacks.among(tx, state, log.salt, strangers)
    if state.suppressed:
        units = {one.unit_id for one in entries if one.unit_id} - intake.users.keys()
        intake.erased = await suppressions.erased(tx, state, log.salt, units)
        for unit in await assignments.arrivals([*intake.erased], tx, state):
            del intake.erased[unit]
    if ignored := [name for event in valid for name in event.ignored]:
        state.count_ignored(ignored)
    if ids := [event.event_id for event in entries if event.event_id]:
        intake.seen = {r.event_id: r for r in await tx.rows(_BY_ID, experiment=state.id, ids=ids)}
        if state.last_outside:
            intake.rejected = await rejects.kept(tx, state, ids)
    receipts = [intake.receive(entry, is_load=is_load) for entry in entries]
    if not dry:
        await intake.save(tx)
    return receipts


async def would_restate(totals: Sequence[Event], tx: Transaction, state: State) -> bool:
    """Whether any of these would change or take back an earlier total."""
    users = await responses.read(tx, state, totals)
    return any(
        users[event.unit_id].total(name) not in (None, event.values().get(name))
        for event in totals
        if event.unit_id in users
        for name in (*event.values(), *event.empty)
    )


async def join_held(
    experiment: Experiment, tx: Transaction, state: State, unit_ids: list[str]
) -> None:
    """Apply the events that arrived before these users were assigned."""
    # Every stored event of a new user is a held one.
    held = sorted(await tx.rows(_BY_USER, experiment=state.id, units=unit_ids))
    events = [_event(row) for row in held]
    intake = _Intake(experiment, state, await responses.read(tx, state, events))
    counting: list[int] = []
    for row, event in zip(held, events, strict=True):
        status, _ = intake.take(event, plausible_time(event.at, state.now))
        (counting if status == "stored" else intake.dropped).append(row.seq)
    state.held -= len(held)
    await tx.write(_SET_STATUS, experiment=state.id, event=counting, status="stored")
    await intake.save(tx)


async def expire_held(experiment: Experiment, tx: Transaction, state: State) -> None:
    """Give up on some of the events that have waited too long for their user."""
    patience = min(experiment.hold_period, CLOCK_SKEW if _is_crowded(state) else float("inf"))
    intake = _Intake(experiment, state, users={})
    for row in await tx.rows(_HELD_TOO_LONG, experiment=state.id, before=state.now - patience):
        intake.drop(row)
        intake.refuse(_event(row), "unknown_user", "unknown", row.happened_at)
    await intake.save(tx)


async def of_users(tx: Transaction, state: State, unit_ids: list[str]) -> list[Event]:
    return [*map(_event, await tx.rows(_BY_USER, experiment=state.id, units=unit_ids))]


async def held_letters(tx: Transaction, state: State) -> Iterator[DeadLetter]:
    rows = await tx.rows(_HELD, experiment=state.id) if state.held else ()
    events = ((_event(row), row.happened_at) for row in rows)
    return (
        one
        for event, at in events
        for one in dead_letters.of_event(event, "held", event.values(), at)
    )


def _is_crowded(state: State) -> bool:
    """The rest of the room is for events that are so recent that they could still count."""
    return 2 * state.held > limits.HELD_EVENTS


class _Intake:
    """What the events of one commit come to."""

    def __init__(self, experiment: Experiment, state: State, users: dict[str, Response]) -> None:
        self._experiment, self._state = experiment, state
        self.users = users
        self.had_fallback: set[str] = set()
        self.erased: dict[str, bool] = {}
        """Whether each is barred, too."""
        self.seen: dict[str | None, Row] = {}
        """The stored events, by their id."""
        self.rejected: set[tuple[str, str]] = set()
        self.dropped: list[int] = []
        self._changed: dict[str, Response] = {}
        self._new: list[_Stored] = []
        self._rejects: list[rejects.Entry] = []
        self._dead_letters: list[DeadLetter] = []
        self._settled: list[Settled] = []

    def receive(self, event: Event | Reject, *, is_load: bool) -> Receipt:
        state = self._state
        if event.unit_id in self.erased and (
            is_load or self.erased[event.unit_id] or getattr(event, "is_total", False)
        ):
            state.unknown += 1
            return _receipt(event, "refused", "erased_user")
        if isinstance(event, Reject):
            state.refused += 1
            self._rejects.append(event)
            earlier = self.seen.get(event.event_id)
            has = _event(earlier).values() if earlier and earlier.unit_id == event.unit_id else {}
            found = dead_letters.of_reject(event, self._experiment.metrics, state.now)
            self._dead_letters += (letter for letter in found if letter.value not in has)
            return Receipt(event.unit_id, event.event_id, "refused", event.reason, event.code)
        if event.is_total:
            return _receipt(event, *self._total(event))
        at, is_enrolled = plausible_time(event.at, state.now), event.unit_id in self.users
        earlier = self.seen.get(event.event_id)
        # An event that has not counted gives way: it may have had a wrong time or a wrong id.
        if earlier and earlier.status != "stored" and is_enrolled:
            self.drop(earlier)
            earlier = None
        if earlier:
            status, code = self._repeated(event, _event(earlier), at)
        else:
            status, code = self.take(event, at) if is_enrolled else self._hold(event, at)
            if status in ("stored", "held"):
                self._store(event, at, status)
        return _receipt(event, status, code)

    def take(self, event: Event, at: float) -> tuple[ReceiptStatus, str | None]:
        """An event of an enrolled user."""
        user, state = self.users[event.unit_id], self._state
        verdicts = user.take(event, at, self._experiment, state)
        kinds: set[str] = set(verdicts.values())
        code = min(kinds)
        if "stored" in kinds:
            self._changed[event.unit_id] = user
            code = "stored" if len(kinds) == 1 else "partly_outside"
        if code == "stored":
            self._settled.append(Settled(event, verdicts))
            state.stored += 1
            return "stored", None
        self._doubt_the_time(event, at, verdicts, is_stored=code == "partly_outside")
        state.late += code == "partly_outside"
        return self.refuse(event, code)

    def refuse(
        self, event: Event, code: str, counter: str | None = None, doubted_at: float | None = None
    ) -> tuple[ReceiptStatus, str]:
        """With `doubted_at`, all of its values are doubts. A retry is counted as a duplicate."""
        status = _STATUSES.get(code, "refused")
        if (event.event_id, code) in self.rejected:
            self._state.duplicate += 1
        else:
            self._state.count(counter or status)
            self._rejects.append((event, code))
        if doubted_at is not None:
            self._dead_letters += dead_letters.of_event(event, code, event.values(), doubted_at)
        return status, code

    def drop(self, row: Row) -> None:
        self.seen.pop(row.event_id, None)
        self.dropped.append(row.seq)
        self._state.held -= row.status == "held"

    async def save(self, tx: Transaction) -> None:
        state, dropped = self._state, set(self.dropped)
        new = [row for row in self._new if row.seq not in dropped]
        await tx.write(_DELETE, experiment=state.id, event=self.dropped)
        columns = as_columns(_Stored._fields, new)
        await tx.write(_INSERT, experiment=state.id, received_at=state.now, **columns)
        await responses.save(tx, state, self._changed.values())
        await rejects.save(tx, state, self._rejects)
        counting = [row.event_id for row in new if row.event_id and row.status == "stored"]
        await rejects.mend(tx, state, counting)
        await dead_letters.clear(tx, state, self._settled)
        if self._dead_letters:
            mended = set(counting)
            left = (
                d for d in self._dead_letters if d.code == "conflict" or d.event_id not in mended
            )
            await dead_letters.add(tx, state, left)

    def _store(self, event: Event, at: float, status: ReceiptStatus) -> None:
        self._state.last_event += 1
        metrics = json.dumps(event.metrics) if event.metrics else None
        row = _Stored(self._state.last_event, *event[:4], at, status, metrics)
        self._new.append(row)
        if event.event_id:
            self.seen[event.event_id] = row

    def _hold(self, event: Event, at: float) -> tuple[ReceiptStatus, str | None]:
        """An event of a user who is not enrolled."""
        state = self._state
        if event.unit_id in self.had_fallback:
            return self.refuse(event, "fallback_user", "unknown")
        if _is_crowded(state) and is_before(at, state.now):
            return self.refuse(event, "unknown_user", "unknown", at)
        if state.held >= limits.HELD_EVENTS:
            return self.refuse(event, "too_many_held", "refused", at)
        state.held += 1
        return "held", None

    def _total(self, event: Event) -> tuple[ReceiptStatus, str | None]:
        """It is not kept as an event, and never held."""
        state, user, totals = self._state, self.users.get(event.unit_id), event.values()
        if user is None and event.unit_id in self.had_fallback:
            return self.refuse(event, "fallback_user", "unknown")
        if user is None:
            self._dead_letters += dead_letters.of_event(event, "total", totals, state.now)
            return self.refuse(event, "unknown_user", "unknown")
        self._settled.append(Settled(event, totals, "total"))
        emptied = [name for name in event.empty if user.total(name) is not None]
        if not emptied and all(user.total(name) == total for name, total in totals.items()):
            state.duplicate += 1
            return "duplicate", None
        for name in emptied:
            user.take_back(name, state)
        user.take(event, TOTAL, self._experiment, state)
        self._changed[event.unit_id] = user
        state.stored += 1
        state.last_event += 1
        return "stored", None

    def _repeated(
        self, event: Event, earlier: Event, at: float
    ) -> tuple[ReceiptStatus, str | None]:
        """An event whose id is taken. A retry's time may differ."""
        stands = earlier.values() if earlier.unit_id == event.unit_id else {}
        if stands == event.values():
            self._state.duplicate += 1
            self._settled.append(Settled(event, stands, "repeated"))
            return "duplicate", None
        amounts = {
            name: amount - stands.get(name, 0) * (self._experiment._value(name).rule == "sum")
            for name, amount in event.values().items()
            if amount != stands.get(name)
        }
        if event.unit_id in self.users or earlier.values() != event.values():  # Or it has counted.
            self._dead_letters += dead_letters.of_event(event, "conflict", amounts, at)
        self._state.conflict += 1
        self._rejects.append((event, "conflict"))
        return "conflict", "conflict"

    def _doubt_the_time(
        self, event: Event, at: float, verdicts: dict[str, responses.Taken], *, is_stored: bool
    ) -> None:
        """A value is surely outside its window unless it lacks a time, or perhaps its time zone."""
        user, settled = self.users[event.unit_id], []
        # What is left of a stored event can only be sent again under another id.
        doubted = event._replace(event_id=None) if is_stored else event
        for name, amount in event.values().items():
            is_undated = verdicts[name] == "late" and event.at is None
            is_close = verdicts[name] == "before_assignment" and may_be_local(at, user.assigned_at)
            if is_close or (is_undated and user.lacks(name)):
                self._dead_letters += dead_letters.of_event(
                    doubted, verdicts[name], {name: amount}, at
                )
            elif not is_undated:
                settled.append(name)
        if settled:
            self._settled.append(Settled(event, settled, "outside"))


def _receipt(event: Event | Reject, status: ReceiptStatus, code: str | None) -> Receipt:
    return Receipt(event.unit_id, event.event_id, status, code and rejects.reason(code), code)


def _event(row: Row) -> Event:
    metrics = row.metrics and json.loads(row.metrics)
    return Event(row.unit_id, row.event_id, row.treatment, row.outcome, row.happened_at, metrics)
