"""Running an experiment: its status, pausing and stopping it, and erasing a user."""

from __future__ import annotations

import json
import logging
from dataclasses import replace
from typing import Literal

from .._errors import InputError, LogUnavailableError
from .._experiment import Experiment
from .._records import Status
from .._stats.estimate import Estimate
from .._values import clean_id
from . import policies
from .drivers import OWN, Transaction
from .log import Log
from .state import EVENT_COUNTERS, State, to_bits, to_mask

_WINDOWED = "FROM dia__assignments WHERE experiment_id = ? AND closes_at IS NOT NULL"
_logger = logging.getLogger("dia_agent")


async def progress(experiment: Experiment, tx: Transaction, state: State) -> int:
    """About the number of complete samples, at a cost that does not grow with the log."""
    if experiment.outcome_window is None:
        return state.completed
    latest = f"SELECT seq {_WINDOWED} AND closes_at <= ? ORDER BY closes_at DESC, seq DESC LIMIT 1"
    rows = await tx.run(latest, state.id, state.now)
    return int(rows[0][0]) if rows else 0


async def status(log: Log) -> Status:
    experiment = log.experiment

    async def read(tx: Transaction, state: State) -> Status:
        complete = state.completed
        if experiment.outcome_window is not None:
            # Counted by what it lacks: the open windows are few beside a long log.
            lacking = ["closes_at > ?"]
            lacking += ["treatment IS NULL"] * (experiment.default_treatment is None)
            lacking += ["outcome IS NULL"] * (experiment.default_outcome is None)
            select = f"SELECT count(*) {_WINDOWED} AND ({' OR '.join(lacking)})"
            complete = max(state.enrolled - (await tx.run(select, state.id, state.now))[0][0], 0)
        return Status(
            experiment.name,
            state.phase,
            state.enrolled,
            complete,
            experiment.budget,
            (await policies.records(tx, state, state.policy_version))[0],
            bool(state.pinned),
            state.paused_among(experiment.instruments),
            {name: getattr(state, name) for name in EVENT_COUNTERS},
            state.worker_error,
            experiment.target_precision,
        )

    return await log.read(read)


def with_precision(status: Status, estimate: Estimate) -> Status:
    if status.target_precision is None:
        return status
    needed = estimate.users_needed(status.target_precision)
    precision = (estimate.interval[1] - estimate.interval[0]) / 2
    return replace(status, precision=precision, precision_reached=needed == 0, users_needed=needed)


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
        if log.door.bit(state.fallback) & to_bits(state.paused):
            raise InputError(f"the fallback {state.fallback!r} is paused: name another")

    await log.write(write)


async def set_paused(log: Log, instrument: str, *, paused: bool) -> None:
    bit = log.door.bit(instrument)

    async def write(_: Transaction, state: State) -> None:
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
    """Delete a user's assignment, events and rejects. False if there was nothing to delete."""
    unit = clean_id(unit_id, "unit_id")
    # A message that could not be parsed is the user's if it holds their id as a JSON string.
    quoted = json.dumps(unit, ensure_ascii=False)

    async def write(tx: Transaction, state: State) -> bool:
        where = f"WHERE {OWN} AND unit_id = ?"
        users = await tx.run(
            f"DELETE FROM dia__assignments {where} RETURNING treatment, outcome", state.id, unit
        )
        events = await tx.run(f"DELETE FROM dia__events {where} RETURNING status", state.id, unit)
        rejects = await tx.run(
            """DELETE FROM dia__rejects WHERE experiment_id = ?
            AND (unit_id = ? OR (unit_id IS NULL AND replace(payload, ?, '') <> payload))
            RETURNING seq""",
            state.id,
            unit,
            quoted,
        )
        state.erased += len(users)
        state.completed -= sum(None not in tuple(user) for user in users)
        state.held -= sum(event[0] == "held" for event in events)
        return bool(users or events or rejects)

    found = await log.write(write)
    if log.database.is_sqlite:  # The write-ahead file still holds the old pages.
        try:
            await log.database.empty_write_ahead_file()
        except LogUnavailableError:
            _logger.warning("A reader keeps erased rows in SQLite's -wal file: erase again later")
    return found
