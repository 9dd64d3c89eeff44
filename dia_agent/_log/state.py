"""An experiment's own row: its phase, its policy in service and its counters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from operator import attrgetter
from typing import Literal

import numpy as np

from .._errors import InputError
from .._stats.samples import Array
from .drivers import Row, Transaction

EVENT_COUNTERS = ("stored", "held", "duplicate", "conflict", "late", "unknown", "refused")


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
    """The progress (complete samples) at the latest re-optimization."""
    attempted_at: float
    worker_error: str | None
    last_seq: int
    last_event: int
    last_reject: int
    erased: int
    completed: int
    """Users with both a treatment and an outcome, whatever their window."""
    stored: int
    held: int
    duplicate: int
    conflict: int
    late: int
    unknown: int
    refused: int

    @property
    def enrolled(self) -> int:
        return self.last_seq - self.erased

    def paused_among(self, instruments: Sequence[str]) -> tuple[str, ...]:
        bits = to_bits(self.paused)
        return tuple(name for z, name in enumerate(instruments) if bits >> z & 1)

    def count(self, counter: str, change: int = 1) -> None:
        setattr(self, counter, getattr(self, counter) + change)


_COLUMNS = tuple(column.name for column in fields(State))[2:]
_UPDATE = (
    f"UPDATE dia__experiments SET {', '.join(f'{name} = ?' for name in _COLUMNS)} WHERE id = ?"
)
stored_values = attrgetter(*_COLUMNS)


async def read_state(tx: Transaction, experiment_id: int, *, lock: bool) -> State:
    rows = await tx.run(_select(tx.now, tx.row_lock if lock else ""), experiment_id)
    if not rows:
        raise InputError("the experiment is gone from the database: open the agent again")
    return State(*rows[0])


async def save_state(tx: Transaction, state: State, before: Row) -> None:
    if (values := stored_values(state)) != before:
        await tx.run_many(_UPDATE, [(*values, state.id)])


@lru_cache
def _select(now: str, lock: str) -> str:
    return f"SELECT id, {now}, {', '.join(_COLUMNS)} FROM dia__experiments WHERE id = ? {lock}"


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
