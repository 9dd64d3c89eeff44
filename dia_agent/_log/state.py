"""An experiment's own row: its phase, its policy in service and its counters."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from operator import attrgetter
from typing import Literal

import numpy as np
from sqlalchemy import bindparam, false, select

from .._base import limits
from .._base.errors import InputError
from .._models.data.samples import Array
from .db.drivers import Transaction
from .db.statements import Now, Statement, by_name
from .schema.tables import EXPERIMENTS

EVENT_COUNTERS = ("stored", "held", "duplicate", "conflict", "late", "unknown", "refused")
GONE = "the experiment is gone from the database: open the agent again"


@dataclass(slots=True)
class State:
    id: int
    now: float
    phase: Literal["running", "paused", "stopped"]
    fallback: str | None
    paused: str
    policy_version: int
    pinned: int
    attempted: int
    """The users whose treatment was known at the latest re-optimization."""
    attempted_at: float
    worker_error: str | None
    last_seq: int
    last_event: int
    last_reject: int
    erased: int
    completed: int
    """Users with both a treatment and an outcome, whatever their window."""
    treated: int
    """Users with a treatment, of whatever value."""
    spent: str
    """An exact decimal."""
    stored: int
    held: int
    duplicate: int
    conflict: int
    late: int
    unknown: int
    refused: int
    amendments: int
    """The version of the definition that is in force."""
    fence: int | None
    ignored_fields: str
    """JSON: how often each further field has come."""
    last_outside: int
    outside: str
    """JSON: by code, the events that did not count and are no fault in themselves."""
    last_fallback: int
    doubts: str
    """JSON: for each stream of doubts, about its rows, and how often its sample was halved."""
    unsampled_rejects: int
    """The rejects up to this one are from a release that kept no doubts."""
    waits_for_loads: int
    """The definition's, for the sake of the views."""
    treatment_loaded: float
    outcome_loaded: float
    """The time through which it is loaded, or 0."""
    stale_users: int
    """About how many were enrolled while the next redesign was due."""
    loads: int
    """How many loads of several commits have begun."""
    suppressed: int
    """How often an erased id was noted."""
    kept_through: int
    """The last arrival that a stored block may tell of."""
    marked: int
    """The `stamp` after the latest write by a release that marks the users it touches."""
    stale_before: int
    """The `stamp` after the latest write by one that does not."""

    @property
    def stamp(self) -> int:
        """It rises with every change to an enrolled user, whichever release makes it."""
        return self.stored + self.late + self.last_event + self.erased

    @property
    def enrolled(self) -> int:
        return self.last_seq - self.erased

    def closed_until(self, *loaded: float) -> float:
        """The time through which windows have closed, for values that are loaded so far."""
        return min(self.now, *loaded) if self.waits_for_loads else self.now

    @property
    def treatments_until(self) -> float:
        return self.closed_until(self.treatment_loaded)

    @property
    def outcomes_until(self) -> float:
        """A treatment counts for as long as the outcome does, so both must be loaded."""
        return self.closed_until(self.treatment_loaded, self.outcome_loaded)

    def paused_among(self, instruments: Sequence[str]) -> tuple[str, ...]:
        bits = to_bits(self.paused)
        return tuple(name for z, name in enumerate(instruments) if bits >> z & 1)

    def count(self, counter: str, change: int = 1) -> None:
        setattr(self, counter, getattr(self, counter) + change)

    def count_ignored(self, names: Iterable[str]) -> None:
        """Past the limit of names, further ones are counted together as "..."."""
        counts = json.loads(self.ignored_fields)
        for name in names:
            key = name if name in counts or len(counts) < limits.IGNORED_FIELDS else "..."
            counts[key] = counts.get(key, 0) + 1
        self.ignored_fields = json.dumps(counts)


_STORED = [column.name for column in fields(State) if column.name not in ("id", "now")]
_IS_OWN = EXPERIMENTS.c.id == bindparam("experiment")
_QUERY = select(*EXPERIMENTS.c["id", *_STORED], Now().label("now")).where(_IS_OWN)
_READ = Statement(_QUERY)
_LOCK = Statement(_QUERY.with_for_update())  # On SQLite, BEGIN IMMEDIATE has taken the lock.
_SAVE = Statement(EXPERIMENTS.update().values(by_name(*_STORED)).where(_IS_OWN))
_TOUCH = Statement(
    EXPERIMENTS.update()
    .values(pinned=EXPERIMENTS.c.pinned)
    .where(false())
    .returning(EXPERIMENTS.c.id)
)
stored_values = attrgetter(*_STORED)


async def read_state(tx: Transaction, experiment_id: int, *, lock: bool) -> State:
    row = await tx.first(_LOCK if lock else _READ, experiment=experiment_id)
    if row is None:
        raise InputError(GONE)
    state = State(**row._asdict())
    if state.marked != state.stamp:
        state.stale_before = state.marked = state.stamp
    return state


async def check_rights(tx: Transaction) -> None:
    """Fails where a write would be forbidden. It changes nothing, and waits for no row's lock."""
    await tx.rows(_TOUCH)


async def save_state(tx: Transaction, state: State, before: tuple[object, ...]) -> None:
    """Write the row, unless its `stored_values` are still those of `before`."""
    if state.fence is not None:
        state.fence = state.last_seq + state.erased
    state.marked = state.stamp
    values = stored_values(state)
    if values != before:
        await tx.write(_SAVE, experiment=state.id, **dict(zip(_STORED, values, strict=True)))


def to_mask(bits: int) -> str:
    return f"{bits:x}" if bits else ""


def to_bits(mask: str) -> int:
    return int(mask or "0", 16)


@lru_cache(maxsize=1024)
def not_in(mask: str, instruments: int) -> Array:
    """(K,) of bool: the instruments that a stored mask leaves out."""
    bits = to_bits(mask)
    flags = np.array([not bits >> z & 1 for z in range(instruments)])
    flags.flags.writeable = False
    return flags
