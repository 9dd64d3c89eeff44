"""Erasing a user: their rows, and the refused and held messages that spell their id another way."""

from __future__ import annotations

import logging
import time
from functools import partial
from typing import NamedTuple

from sqlalchemy import ColumnElement, Table, Text, bindparam, func, literal_column, or_, select

from ..._base.errors import LogUnavailableError
from ..._base.ids import Sought, can_be_respelt
from ..._base.values import clean_id
from ..blocks import records
from ..db import sqlite_file
from ..db.database import CALLED_AT
from ..db.drivers import Row, Transaction
from ..db.statements import Among, Statement, of_experiment, of_experiment_unindexed
from ..ingest import assignments, fallbacks, metrics, roster
from ..log import Log
from ..schema.tables import ASSIGNMENTS, DOUBTS, EVENTS, REJECTS
from ..state import State
from . import erasures, suppressions

_logger = logging.getLogger("dia_agent")


def _erasing(table: Table, key: str, *returned: str) -> Statement:
    is_own = of_experiment if key == "seq" else of_experiment_unindexed
    deleting = table.delete().where(is_own(table), Among(table.c[key], bindparam("keys")))
    return Statement(deleting.returning(*table.c[returned]))


def _may_hold(*columns: ColumnElement[str]) -> ColumnElement[bool]:
    """A first sifting: the text has the id's core, or an escape."""
    parts = bindparam("core", type_=Text), bindparam("escape", "\\", type_=Text)
    return or_(*(func.lower(one).contains(part, escape="/") for one in columns for part in parts))


_ERASE_ASSIGNMENT = _erasing(ASSIGNMENTS, "unit_id", "seq", "assigned_at", "treatment", "outcome")
_ERASE_EVENTS = _erasing(EVENTS, "unit_id", "status")
_ERASE_DOUBTS = _erasing(DOUBTS, "unit_id", "code")
_ERASE_DOUBTS_BY_EVENT = _erasing(DOUBTS, "event_id", "code")
_ERASE_REJECTS = _erasing(REJECTS, "seq", "seq")
_HELD = Statement(
    select(EVENTS.c.unit_id)
    .where(of_experiment(EVENTS), EVENTS.c.status == literal_column("'held'"))
    .where(_may_hold(EVENTS.c.unit_id))
)
_DOUBTS = Statement(
    select(*DOUBTS.c["unit_id", "event_id"]).where(
        of_experiment(DOUBTS), _may_hold(*DOUBTS.c["unit_id", "event_id"])
    )
)
_TEXTS = REJECTS.c["unit_id", "reason", "payload"]
_REJECTS = Statement(
    select(REJECTS.c.seq, *_TEXTS).where(of_experiment(REJECTS), _may_hold(*_TEXTS))
)


class _Found(NamedTuple):
    spellings: list[str]
    """The id, and its other spellings under which nobody else is enrolled."""
    rejects: list[int]
    doubtful_events: list[str]


async def erase(log: Log, unit_id: object, *, suppress: bool) -> bool:
    """Delete all that the log has of a user, but a count by their instrument and a keyed digest.

    False if there was nothing to delete.
    """
    unit, called_at = clean_id(unit_id, "unit_id"), CALLED_AT.get() or time.monotonic()
    units, had_any = await _spellings(log, unit), False
    CALLED_AT.set(called_at)
    for one in units:
        had_any |= await _erase(log, one, suppress, called_at)
    return had_any


async def _spellings(log: Log, unit: str) -> list[str]:
    """The id and, if nobody is enrolled under it, the same address as it is enrolled."""
    if not can_be_respelt(unit):
        return [unit]
    enrolled = await log.read(partial(assignments.arrivals, [unit]))
    return [unit] if enrolled else [*await roster.spellings_of(log, unit), unit]


async def _erase(log: Log, unit: str, suppress: bool, called_at: float) -> bool:
    async def write(tx: Transaction, state: State) -> bool:
        await suppressions.add(tx, state, log.salt, unit, bar=suppress)
        return await _delete(log, unit, found, tx, state)

    found = await log.read(partial(_find, unit))  # It may take a while, so it holds no lock.
    CALLED_AT.set(called_at)
    had_any = await log.write(write)
    if log.database.is_sqlite:
        CALLED_AT.set(called_at)
        try:
            await sqlite_file.wipe(log.database, None if found.rejects else found.spellings)
        except LogUnavailableError:
            _logger.warning("SQLite is in use, and its files keep erased rows: erase again later")
    return had_any


async def _find(unit: str, tx: Transaction, state: State) -> _Found:
    sought = Sought(unit)
    held, dead_letters, rejects = [
        await tx.rows(statement, experiment=state.id, core=sought.core)
        for statement in (_HELD, _DOUBTS, _REJECTS)
    ]
    named = {row.unit_id for row in (*held, *dead_letters, *rejects) if row.unit_id}
    alike = {one for one in named if one != unit and sought.is_spelt(one)}
    others = (await assignments.arrivals([*named - {unit}], tx, state)).keys()
    spellings = {unit} | alike - others

    def is_theirs(row: Row, *texts: str) -> bool:
        may_be = row.unit_id is None or (sought.is_distinctive and row.unit_id not in others)
        return row.unit_id in spellings or (may_be and any(map(sought.is_in, texts)))

    return _Found(
        spellings=[*spellings],
        rejects=[row.seq for row in rejects if is_theirs(row, row.payload, row.reason)],
        doubtful_events=[
            row.event_id
            for row in dead_letters
            if row.unit_id is None and row.event_id and is_theirs(row, row.event_id)
        ],
    )


async def _delete(log: Log, unit: str, found: _Found, tx: Transaction, state: State) -> bool:
    deleted = partial(tx.rows, experiment=state.id)
    given, _ = await assignments.recall(log, tx, [unit])
    users = await deleted(_ERASE_ASSIGNMENT, keys=[unit])
    for user in users:
        await erasures.count(tx, state, given[unit], user.assigned_at)
    await metrics.erase(tx, state, [user.seq for user in users])
    state.erased += len(users)
    await records.erase(tx, state, [user.seq for user in users])
    state.completed -= sum(None not in (user.treatment, user.outcome) for user in users)
    state.treated -= sum(user.treatment is not None for user in users)
    # Another spelling may have been enrolled since it was found.
    units = [*{*found.spellings} - (await assignments.arrivals(found.spellings, tx, state)).keys()]
    events = await deleted(_ERASE_EVENTS, keys=units)
    state.held -= sum(event.status == "held" for event in events)
    rest = [
        await deleted(_ERASE_DOUBTS, keys=units),
        await deleted(_ERASE_DOUBTS_BY_EVENT, keys=found.doubtful_events),
        await deleted(_ERASE_REJECTS, keys=found.rejects),
        await fallbacks.erase(tx, state, log.salt, unit),
    ]
    return any([users, events, *rest])
