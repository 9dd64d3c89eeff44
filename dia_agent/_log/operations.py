"""Changing a running experiment: pausing and stopping it, and erasing a user."""

from __future__ import annotations

import json
import logging
import time
from typing import Literal

from sqlalchemy import Table, Text, bindparam, func

from .._base.errors import InputError, LogUnavailableError
from .._base.values import clean_id
from . import assignments, erasures, fallbacks, metrics
from .database import CALLED_AT
from .drivers import Transaction
from .log import Log
from .state import State, to_bits, to_mask
from .statements import Statement, of_experiment, of_experiment_unindexed
from .tables import ASSIGNMENTS, DOUBTS, EVENTS, REJECTS

_logger = logging.getLogger("dia_agent")


def _erasing(table: Table, *returned: str) -> Statement:
    is_own = of_experiment_unindexed(table) & (table.c.unit_id == bindparam("unit"))
    return Statement(table.delete().where(is_own).returning(*table.c[returned]))


_ERASE_ASSIGNMENT = _erasing(ASSIGNMENTS, "seq", "assigned_at", "treatment", "outcome")
_ERASE_EVENTS = _erasing(EVENTS, "status")
_ERASE_DOUBTS = _erasing(DOUBTS, "code")
# A message that could not be parsed is the user's if it holds their id as a JSON string.
_HOLDS_ID = (
    func.replace(REJECTS.c.payload, bindparam("quoted", type_=Text), "") != REJECTS.c.payload
)
_ERASE_REJECTS = Statement(
    REJECTS.delete()
    .where(of_experiment(REJECTS))
    .where((REJECTS.c.unit_id == bindparam("unit")) | (REJECTS.c.unit_id.is_(None) & _HOLDS_ID))
    .returning(REJECTS.c.seq)
)


async def set_phase(
    log: Log, phase: Literal["running", "paused", "stopped"], fallback: str | None = None
) -> None:
    async def write(_: Transaction, state: State) -> None:
        if state.phase == "stopped" and phase != "stopped":
            raise InputError("the experiment was stopped for good: start one under another name")
        state.phase = phase
        if phase == "running":
            state.fallback = None
            return
        state.fallback = fallback or state.fallback or log.experiment.fallback
        if state.fallback is None:
            raise InputError(
                "new users would have no instrument: name a fallback, here or in the experiment"
            )
        if log.experiment.cost_budget is not None and log.experiment.costs.get(state.fallback):
            raise InputError(
                f"the fallback {state.fallback!r} has a cost, which the cost_budget could not "
                "limit: name a free one"
            )
        if log.validator.bit(state.fallback) & to_bits(state.paused):
            raise InputError(f"the fallback {state.fallback!r} is paused: name another")

    await log.write(write)


async def set_paused(log: Log, instrument: str, *, paused: bool) -> None:
    async def write(_: Transaction, state: State) -> None:
        bit = log.validator.bit(instrument)
        if paused and instrument in (state.fallback, log.experiment.fallback):
            raise InputError(
                f"{instrument!r} is the fallback, so users would still get it: amend the fallback"
            )
        bits = to_bits(state.paused) | bit if paused else to_bits(state.paused) & ~bit
        if bits.bit_count() == len(log.experiment.instruments):
            raise InputError(f"{instrument!r} is the last instrument: pause the experiment instead")
        state.paused = to_mask(bits)

    await log.write(write)


async def erase(log: Log, unit_id: object) -> bool:
    """Delete all that the log has of a user. Only a count by their instrument stays.

    False if there was nothing to delete.
    """
    unit = clean_id(unit_id, "unit_id")
    quoted = json.dumps(unit, ensure_ascii=False)

    async def write(tx: Transaction, state: State) -> bool:
        given, _ = await assignments.recall(log, tx, [unit])
        users = await tx.rows(_ERASE_ASSIGNMENT, experiment=state.id, unit=unit)
        for user in users:
            await erasures.count(tx, state, given[unit], user.assigned_at)
        doubts = await tx.rows(_ERASE_DOUBTS, experiment=state.id, unit=unit)
        had_fallback = await fallbacks.erase(tx, state, log.salt, unit)
        events = await tx.rows(_ERASE_EVENTS, experiment=state.id, unit=unit)
        rejects = await tx.rows(_ERASE_REJECTS, experiment=state.id, unit=unit, quoted=quoted)
        await metrics.erase(tx, state, [user.seq for user in users])
        state.erased += len(users)
        state.completed -= sum(None not in (user.treatment, user.outcome) for user in users)
        state.treated -= sum(user.treatment is not None for user in users)
        state.held -= sum(event.status == "held" for event in events)
        return bool(users or events or rejects or doubts or had_fallback)

    called_at = CALLED_AT.get() or time.monotonic()
    found = await log.write(write)
    if log.database.is_sqlite:  # The write-ahead file still holds the old pages.
        CALLED_AT.set(called_at)
        try:
            await log.database.empty_write_ahead_file()
        except LogUnavailableError:
            _logger.warning("A reader keeps erased rows in SQLite's -wal file: erase again later")
    return found
