"""Pausing, resuming, stopping and rolling back a running experiment."""

from __future__ import annotations

from typing import Literal

from ..._base.errors import InputError
from ..._results.records import PolicyRecord
from ..db.drivers import Transaction
from ..log import Log
from ..state import State, to_bits, to_mask
from . import changes, policies


async def set_phase(
    log: Log, phase: Literal["running", "paused", "stopped"], fallback: str | None = None
) -> None:
    async def write(tx: Transaction, state: State) -> None:
        if state.phase == "stopped" and phase != "stopped":
            raise InputError("the experiment was stopped for good: start one under another name")
        if state.phase != phase:
            await changes.add(tx, state, "resumed" if phase == "running" else phase)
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
    async def write(tx: Transaction, state: State) -> None:
        bit = log.validator.bit(instrument)
        if paused and instrument in (state.fallback, log.experiment.fallback):
            raise InputError(
                f"{instrument!r} is the fallback, so users would still get it: amend the fallback"
            )
        bits = to_bits(state.paused) | bit if paused else to_bits(state.paused) & ~bit
        if bits.bit_count() == len(log.experiment.instruments):
            raise InputError(f"{instrument!r} is the last instrument: pause the experiment instead")
        if state.paused != to_mask(bits):
            await changes.add(tx, state, "paused" if paused else "resumed", instrument)
        state.paused = to_mask(bits)

    await log.write(write)


async def roll_back(log: Log, version: int) -> PolicyRecord:
    async def write(tx: Transaction, state: State) -> PolicyRecord:
        record = await policies.roll_back(tx, state, version)
        await changes.add(tx, state, "rolled back", f"to policy {version}")
        return record

    return await log.write(write)
