"""Decides when to re-optimize, and does so under the experiment's lease."""

from __future__ import annotations

import asyncio
import logging
import time
import uuid
from collections.abc import Coroutine
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

from ..._base.errors import DiaError, LogUnavailableError, WorkerError
from ..._base.install import can_analyze
from ..._log.control import leases, policies, windows
from ..._log.db.drivers import Transaction
from ..._log.log import Log
from ..._log.state import State
from ..._results.records import PolicyRecord
from . import jobs
from .process import WorkerProcess
from .upkeep import keep_up

# A poll reads one row. This keeps a due redesign from waiting longer than it takes.
_POLL_SECONDS = 0.2
# Of the backoff after failures: a worker that was mended is noticed within a minute.
_LONGEST_PAUSE = 60.0
# Seconds. An agent that is younger may be a job that ends before the watch has done anything.
_YOUNG = 60.0
_logger = logging.getLogger("dia_agent")


class Scheduler:
    def __init__(self, log: Log, process: WorkerProcess, *, automatic: bool) -> None:
        self._log, self._process = log, process
        self._running = asyncio.Lock()
        self._latest: tuple[State, PolicyRecord] | None = None
        self._tasks = [asyncio.create_task(keep_up(log))]
        self._waits_until = time.monotonic() + _YOUNG * automatic
        if automatic:
            self._tasks.append(asyncio.create_task(self._watch()))

    def also_run(self, work: Coroutine[Any, Any, None]) -> None:
        """In the background, until it is closed."""
        self._tasks.append(asyncio.create_task(work))

    async def reoptimize(self) -> PolicyRecord:
        """Now, after any run in progress here or elsewhere. A failure gets one more try."""
        earlier = self._latest
        async with self._running:
            if self._latest and self._latest is not earlier:
                # The run that this call waited for is the answer, if it saw the same data.
                (seen, record), now = self._latest, await self._log.state()
                experiment = self._log.experiment
                has_window = experiment.outcome_window or experiment.treatment_window
                if _data(seen) == _data(now) and not (now.pinned or has_window):
                    return record
            try:
                return await self._when_free()
            except WorkerError as error:
                _logger.warning("Re-optimization failed; trying once more: %s", error)
                return await self._when_free()

    async def catch_up(self) -> None:
        """Run a redesign that is due, or wait for whoever does. A failure leaves the old policy."""
        if not can_analyze():  # It is for a worker elsewhere, which may never come.
            return
        try:
            while await self._log.read(self._is_due):
                async with self._running:
                    if await self._run(only_if_due=True):
                        return
                await asyncio.sleep(_POLL_SECONDS)
        except DiaError as error:
            self._waits_until = 0
            _logger.warning("No re-optimization; the old policy serves: %s", error)

    async def catch_up_if_young(self) -> None:
        """For as long as the timeout. The redesign then goes on by itself."""
        if time.monotonic() < self._waits_until:
            self._tasks = [task for task in self._tasks if not task.done()]
            self._tasks.append(task := asyncio.create_task(self.catch_up()))
            await asyncio.wait([task], timeout=self._log.database.timeout)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    async def _when_free(self) -> PolicyRecord:
        while (record := await self._run(only_if_due=False)) is None:
            await asyncio.sleep(_POLL_SECONDS)
        return record

    async def _watch(self) -> None:
        pause = _POLL_SECONDS
        while True:
            await asyncio.sleep(pause)
            try:
                if await self._log.read(self._is_due):
                    async with self._running:
                        await self._run(only_if_due=True)
                pause = _POLL_SECONDS
            except Exception as error:
                self._waits_until = 0
                pause = (
                    1.0
                    if isinstance(error, LogUnavailableError)
                    else min(pause * 3, _LONGEST_PAUSE)
                )
                _logger.warning(
                    "No re-optimization; the old policy serves, next try in %.1f s: %s",
                    pause,
                    error,
                    exc_info=not isinstance(error, DiaError),
                )

    async def _is_due(self, tx: Transaction, state: State) -> bool:
        return await windows.redesign_is_due(self._log.experiment, tx, state)

    async def _run(self, *, only_if_due: bool) -> PolicyRecord | None:
        """None if another worker holds the lease, or has just done the work."""
        log, holder = self._log, uuid.uuid4().hex

        async def start(tx: Transaction, state: State) -> tuple[State, int] | None:
            if only_if_due and not await self._is_due(tx, state):
                return None
            if await leases.acquire(tx, state, leases.WORKER, holder) is None:
                return None
            return copy(state), await windows.known_treatments(log.experiment, tx, state)

        async def publish(tx: Transaction, state: State) -> PolicyRecord | None:
            if not await leases.renew(tx, state, leases.WORKER, holder):
                return None
            await leases.release(tx, state, leases.WORKER, holder)
            state.attempted, state.attempted_at, state.worker_error = progress, state.now, None
            state.stale_users = 0
            return await policies.publish(log.experiment, tx, state, proposal, started)

        async def give_up(error: BaseException, tx: Transaction, state: State) -> None:
            await leases.release(tx, state, leases.WORKER, holder)
            if isinstance(error, WorkerError):
                state.worker_error = ascii(str(error))[1:-1][:1000]

        if (begun := await log.write(start)) is None:
            return None
        started, progress = begun
        heartbeat = asyncio.create_task(self._heartbeat(holder))
        try:
            proposal = await self._process.call(
                partial(jobs.reoptimize, log.database.url, log.experiment)
            )
        except BaseException as error:
            heartbeat.cancel()
            with suppress(DiaError):  # The lease then runs out by itself.
                await log.write(partial(give_up, error))
            raise
        heartbeat.cancel()
        if (record := await log.write(publish)) is None:
            raise WorkerError("the worker lost its lease to another, so its result was dropped")
        self._latest = started, record
        verdict = f"policy {record.version} is in service" if record.served else "nothing changes"
        _logger.info("Re-optimized %r: %s (%s)", log.experiment.name, verdict, record.reason)
        return record

    async def _heartbeat(self, holder: str) -> None:
        while True:
            await asyncio.sleep(leases.SECONDS / 4)
            with suppress(DiaError):
                await self._log.write(
                    lambda tx, state: leases.renew(tx, state, leases.WORKER, holder)
                )


def _data(state: State) -> tuple[object, ...]:
    return state.last_seq, state.last_event, state.erased, state.paused, state.amendments
