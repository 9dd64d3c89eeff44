"""Group commit: one task stores all that waits in one transaction, then answers the callers."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypeVar

from .. import _limits
from .._errors import InputError, LogUnavailableError
from .._records import Assignment, Receipt
from .._requests import Event, Reject, Request
from . import assignments, events
from .drivers import Transaction
from .log import Log
from .state import State

T = TypeVar("T")
R = TypeVar("R")
# Past this size a commit gains no more speed, and keeps the lock from other processes.
ITEMS_A_COMMIT = 2_000
_logger = logging.getLogger("dia_agent")


@dataclass(slots=True)
class _Job:
    items: Sequence[Any]
    assigns: bool
    deadline: float
    future: asyncio.Future[list[Any]]


class _CallerLeftError(Exception):
    """A caller timed out before the commit, so the transaction is redone without it."""


class Writer:
    """Callers only wait on a future, so cancelling one disturbs nobody else's commit."""

    def __init__(self, log: Log) -> None:
        self._log, self._loop = log, asyncio.get_running_loop()
        self._waiting: deque[_Job] = deque()
        self._batch: list[_Job] = []
        self._queued = 0
        self._task: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._error: Exception | None = None
        self._batch_expired = False

    def assign(self, requests: Sequence[Request]) -> asyncio.Future[list[Assignment | InputError]]:
        return self._submit(requests, assigns=True)

    def record(self, items: Sequence[Event | Reject]) -> asyncio.Future[list[Receipt]]:
        return self._submit(items, assigns=False)

    async def close(self) -> None:
        """Finish what is waiting. Every job has a deadline, so this ends."""
        if self._task and not self._task.done():
            await asyncio.wait([self._task], timeout=self._log.database.timeout + 1)
            self._task.cancel()
        if self._timer:
            self._timer.cancel()

    def _submit(self, items: Sequence[Any], assigns: bool) -> asyncio.Future[list[Any]]:
        if self._queued >= _limits.QUEUED_WRITES:
            raise LogUnavailableError(
                f"{self._queued:,} writes are waiting for the log and the limit is "
                f"{_limits.QUEUED_WRITES:,}: slow down, or check the database"
            )
        deadline = self._loop.time() + self._log.database.timeout
        job = _Job(items, assigns, deadline, self._loop.create_future())
        self._waiting.append(job)
        self._queued += len(items)
        if self._task is None or self._task.done():
            self._task = self._loop.create_task(self._drain())
        if self._timer is None:
            self._timer = self._loop.call_at(deadline, self._expire)
        return job.future

    async def _drain(self) -> None:
        while self._waiting or self._batch:
            try:
                answers = await self._log.attempt(self._store, write=True)
            except _CallerLeftError:
                continue
            except Exception as error:
                await self._recover(error)
                continue
            self._error = None
            for job in self._batch:
                own = list(islice(answers[job.assigns], len(job.items)))
                if not job.future.done():
                    job.future.set_result(own)
            self._batch = []

    async def _store(self, tx: Transaction, state: State) -> dict[bool, Any]:
        # The batch is formed only now, under the lock, to include all who came during the wait.
        self._fill_batch()
        requests = [item for job in self._batch if job.assigns for item in job.items]
        items = [item for job in self._batch if not job.assigns for item in job.items]
        given: list[Assignment | InputError] = []
        if requests:
            given, new = await assignments.assign(self._log, tx, state, requests)
            if new and state.held:
                await events.join_held(self._log.experiment, tx, state, new)
        receipts = await events.record(self._log.experiment, tx, state, items)
        if self._batch_expired:  # It may have served the fallback, so it must not be enrolled.
            raise _CallerLeftError
        return {True: iter(given), False: iter(receipts)}

    def _fill_batch(self) -> None:
        self._batch = [job for job in self._batch if not job.future.done()]
        self._batch_expired = False
        size = sum(len(job.items) for job in self._batch)
        while self._waiting and size < ITEMS_A_COMMIT:
            job = self._waiting.popleft()
            self._queued -= len(job.items)
            if not job.future.done():
                self._batch.append(job)
                size += len(job.items)

    async def _recover(self, error: Exception) -> None:
        self._fill_batch()
        try:
            pause = self._log.database.pause_after(error)
        except Exception as hopeless:
            for job in self._batch:
                job.future.set_exception(hopeless)
            self._batch = []
            return
        if self._error is None and pause > 0.01:
            _logger.warning("Cannot write to %s (%s); trying again", self._log.database.name, error)
        self._error = error
        await asyncio.sleep(pause)

    def _expire(self) -> None:
        """Fail the overdue jobs. One timer serves all, since deadlines come in order."""
        self._timer, database = None, self._log.database
        now = self._loop.time()
        for position, job in enumerate(chain(self._batch, self._waiting)):
            if job.deadline > now:
                self._timer = self._loop.call_at(max(job.deadline, now + 0.02), self._expire)
                break
            with suppress(asyncio.InvalidStateError):
                job.future.set_exception(database.unavailable(self._error))
                self._batch_expired |= position < len(self._batch)
        while self._waiting and self._waiting[0].future.done():
            self._queued -= len(self._waiting.popleft().items)


async def in_commits(
    store: Callable[[Sequence[T]], Awaitable[list[R]]], items: Sequence[T]
) -> list[R]:
    """The answers to any number of items, which are stored a commit at a time."""
    results = []
    for start in range(0, len(items), ITEMS_A_COMMIT):
        results += await store(items[start : start + ITEMS_A_COMMIT])
    return results
