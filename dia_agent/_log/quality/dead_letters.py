"""Doubts: values that were sent, did not count, and perhaps should have.

The log keeps a bounded sample of them: those whose digest lies below a threshold, which is halved
whenever there are too many. So an event is in the sample however often it is sent, or never, and
sending everything again clears exactly what is there. Each value has a sample for each kind of
cause, called a stream, so that a flood of one kind hides no other.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from sqlalchemy import bindparam, func, select

from ..._base import limits
from ..._base.errors import InputError
from ..._base.text import key
from ..._base.values import clean_measurement, clean_time
from ..._definition.requests import Event, Reject
from ..db.drivers import Transaction
from ..db.statements import (
    Among,
    Statement,
    as_columns,
    of_experiment,
    of_experiment_unindexed,
    upsert,
)
from ..ingest.fallbacks import digest
from ..ingest.responses import plausible_time
from ..schema.tables import DOUBTS
from ..state import State

_UNKNOWN = ("held", "unknown_user", "too_many_held", "total")
# An amount as people write it, such as "$1,234.50" or "4,99 EUR": its whole part and its fraction.
_AMOUNT = re.compile(r"[^\d-]{0,4}(-?\d{1,3}(?:[., ']\d{3})+|-?\d{1,9})(?:[.,](\d+))?\D{0,5}")


class DeadLetter(NamedTuple):
    code: str
    value: str
    """Its name: "treatment", "outcome" or a metric's."""
    unit_id: str | None
    event_id: str | None
    amount: float | None
    """None if it could not be read."""
    happened_at: float | None
    """The same."""
    digest: int

    @property
    def stream(self) -> str:
        is_own_kind = self.code in ("late", "before_assignment", "conflict")
        kind = "unknown" if self.code in _UNKNOWN else self.code if is_own_kind else "refused"
        return f"{kind} {self.value}"


class Settled(NamedTuple):
    """An enrolled user's event that has counted, or that its own time puts outside the window."""

    event: Event
    values: Collection[str]
    how: Literal["stored", "repeated", "outside", "total"] = "stored"


_OF_STREAM = of_experiment(DOUBTS) & (DOUBTS.c.stream == bindparam("of_stream"))
_ALL = select(*DOUBTS.c[DeadLetter._fields])
_READ = Statement(_ALL.where(of_experiment(DOUBTS)))
_OF_USERS, _OF_EVENTS = (
    Statement(_ALL.where(of_experiment_unindexed(DOUBTS), Among(column, bindparam("ids"))))
    for column in DOUBTS.c["unit_id", "event_id"]
)
_ADD = upsert(DOUBTS, lambda new: {"amount": new.amount, "happened_at": new.happened_at})
_COUNT = Statement(select(func.count().label("rows")).where(_OF_STREAM))
_DELETE = Statement(DOUBTS.delete().where(_OF_STREAM, DOUBTS.c.digest == bindparam("of_digest")))
_THIN = Statement(DOUBTS.delete().where(_OF_STREAM, DOUBTS.c.digest >= bindparam("threshold")))


def of_event(
    event: Event, code: str, amounts: Mapping[str, float], at: float
) -> Iterator[DeadLetter]:
    for name, amount in amounts.items():
        identity = (
            f"{name} {event.unit_id} {event.event_id or event.is_total or (amount, event.at)}"
        )
        yield DeadLetter(code, name, event.unit_id, event.event_id, amount, at, digest(identity))


def of_reject(reject: Reject, metrics: Collection[str], now: float) -> Iterator[DeadLetter]:
    """As much as can be made out of a message that did not pass the checks."""
    names, at = ("treatment", "outcome", *metrics), None
    if (fields := _fields(reject.payload)) is None:
        fields = {key(name): "" for name in names if f'"{name}"' in reject.payload}
    with suppress(InputError):
        at = now if fields.get("at") is None else plausible_time(clean_time(fields["at"], ""), now)
    for name in names:
        if (cell := fields.get(key(name))) is not None:
            identity = f"{name} {reject.unit_id} {reject.event_id or reject.payload}"
            ids = reject.unit_id, reject.event_id
            yield DeadLetter(reject.code, name, *ids, _amount(cell), at, digest(identity))


def threshold(halvings: int) -> int:
    return 2**63 >> halvings


async def read(tx: Transaction, state: State) -> tuple[list[DeadLetter], dict[str, int]]:
    """The sample, and how often that of each stream was halved."""
    streams = json.loads(state.doubts)
    rows = await tx.rows(_READ, experiment=state.id) if streams else ()
    return [DeadLetter(*row) for row in rows], {name: pair[1] for name, pair in streams.items()}


async def add(tx: Transaction, state: State, dead_letters: Iterable[DeadLetter]) -> None:
    streams: dict[str, list[int]] = json.loads(state.doubts)
    sampled = []
    for letter in dead_letters:
        counts = streams.setdefault(letter.stream, [0, 0])
        if letter.digest < threshold(counts[1]):
            counts[0] += 1
            sampled.append(letter)
    columns = as_columns(DeadLetter._fields, sampled)
    await tx.write(_ADD, experiment=state.id, stream=[one.stream for one in sampled], **columns)
    for name, counts in streams.items():
        while counts[0] > limits.KEPT_DOUBTS:
            counts[0] = await _count(tx, state, name)  # Repeats had made it too high.
            if counts[0] > limits.KEPT_DOUBTS:
                counts[1] += 1
                above = threshold(counts[1])
                await tx.write(_THIN, experiment=state.id, of_stream=name, threshold=above)
    state.doubts = json.dumps(streams)


async def clear(tx: Transaction, state: State, settled: Collection[Settled]) -> None:
    """A doubt ends when its event is settled or, if it has no id, any for its user's value."""
    if not settled or state.doubts == "{}":
        return
    units = list({one.event.unit_id for one in settled})
    ids = [one.event.event_id for one in settled if one.event.event_id]
    rows = await tx.rows(_OF_USERS, experiment=state.id, ids=units)
    rows += await tx.rows(_OF_EVENTS, experiment=state.id, ids=ids) if ids else []
    if not rows:
        return
    by_user: dict[tuple[str | None, str], list[Settled]] = defaultdict(list)
    for one in settled:
        for name in one.values:
            by_user[one.event.unit_id, name].append(one)
    placed = {one.event.event_id for one in settled if one.how != "repeated"} - {None}

    def is_over(letter: DeadLetter) -> bool:
        if letter.code != "conflict" and letter.event_id in placed:
            return True
        return any(_ends(one, letter) for one in by_user.get((letter.unit_id, letter.value), ()))

    over = [letter for letter in {DeadLetter(*row) for row in rows} if is_over(letter)]
    names, digests = [one.stream for one in over], [one.digest for one in over]
    await tx.write(_DELETE, experiment=state.id, of_stream=names, of_digest=digests)
    streams = json.loads(state.doubts)
    for name in set(names):
        if not await _count(tx, state, name):  # The next doubt then starts a full sample.
            del streams[name]
    state.doubts = json.dumps(streams)


def _ends(settled: Settled, letter: DeadLetter) -> bool:
    """Both are of one user and one value."""
    if settled.how == "total":
        return True
    if settled.how == "repeated":  # The sender's latest word is the one that stands.
        return settled.event.event_id == letter.event_id
    if settled.how == "stored":
        return letter.event_id is None or letter.code == "conflict"
    is_undated = letter.code == "late" or letter.happened_at is None
    return (
        letter.event_id is None and is_undated and letter.amount in settled.event.values().values()
    )


async def _count(tx: Transaction, state: State, stream: str) -> int:
    return int((await tx.one(_COUNT, experiment=state.id, of_stream=stream)).rows)


def _fields(payload: str) -> dict[str, Any] | None:
    """Those of a JSON object, with its metrics among them, in any case."""
    try:
        fields = json.loads(payload)
    except (ValueError, RecursionError):
        return None
    if not isinstance(fields, dict):
        return None
    metrics = fields["metrics"] if isinstance(fields.get("metrics"), dict) else {}
    return {key(name): cell for name, cell in (metrics | fields).items()}


def _amount(cell: object) -> float | None:
    with suppress(InputError):
        return clean_measurement(cell, "")
    match = _AMOUNT.fullmatch(cell) if isinstance(cell, str) and len(cell) < 30 else None
    return float(f"{re.sub(r'[^0-9-]', '', match[1]) or 0}.{match[2] or 0}") if match else None
