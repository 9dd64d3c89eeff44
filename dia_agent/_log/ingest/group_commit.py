"""Callers' jobs that wait, and the task that serves them a batch at a time until each is done."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from ..._base import limits
from ..._base.errors import LogUnavailableError
from ..db.database import Database

# Past this size a commit gains no more speed, and keeps the lock from other processes.
ITEMS_A_COMMIT = 2_000
# Seconds between two searches for overdue jobs, which all come due within a moment in an outage.
_EXPIRY_STEP = 0.02
_logger = logging.getLogger("dia_agent")


@dataclass(slots=True)
class Job:
    items: Sequence[Any]
    """Those that have no answer yet."""
    assigns: bool
    deadline: float
    future: asyncio.Future[list[Any]]
    recalled: list[Any] | None = None
    """If some of its users are returning ones: an answer for each of all, or None."""
    absent_at: int = -1
    """The latest arrival at the moment when the log did not have the users of `items`."""
    outage: LogUnavailableError | None = None
    """If set, nobody is enrolled, and this is the answer for new users."""

    def answer(self, answers: list[Any]) -> None:
        if self.recalled:
            rest = iter(answers)
            answers = [given or next(rest) for given in self.recalled]
        if not self.future.done():
            self.future.set_result(answers)

    def give_up(self, error: LogUnavailableError) -> None:
        """Returning users keep their answers, so for assignments the error is one of those."""
        if self.assigns:
            self.answer([error] * len(self.items))
        elif not self.future.done():
            self.future.set_exception(error)


class GroupCommit:
    """`serve` calls `fill`, and answers or passes on each job of the batch. It may be repeated."""

    def __init__(self, database: Database, serve: Callable[[], Awaitable[None]], verb: str) -> None:
        self._database, self._serve, self._verb = database, serve, verb
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[Job] = deque()
        self._queued = 0
        self._task: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._due = float("inf")
        self._error: Exception | None = None
        self.batch: list[Job] = []
        self.batch_expired = False
        """Whether a job of the batch has timed out since `fill`."""
        self.is_failing = False
        """Whether a job has timed out since the latest batch that was served."""

    @property
    def is_busy(self) -> bool:
        return self._task is not None

    def add(self, job: Job) -> None:
        if self._queued >= limits.QUEUED_WRITES:
            job.give_up(
                LogUnavailableError(
                    f"{self._queued:,} writes are waiting for the log and the limit is "
                    f"{limits.QUEUED_WRITES:,}: slow down, or check the database"
                )
            )
            return
        self._waiting.append(job)
        self._queued += len(job.items)
        if self._task is None:
            self._task = self._loop.create_task(self._drain())
        if job.deadline < self._due:
            self._expire_at(job.deadline)

    def fill(self) -> list[Job]:
        self.batch = [job for job in self.batch if not job.future.done()]
        self.batch_expired = False
        size = sum(len(job.items) for job in self.batch)
        while self._waiting and size < ITEMS_A_COMMIT:
            job = self._waiting.popleft()
            self._queued -= len(job.items)
            if not job.future.done():
                self.batch.append(job)
                size += len(job.items)
        return self.batch

    async def close(self) -> None:
        """Finish what is waiting. Every job has a deadline, so this ends."""
        while futures := [job.future for job in self._jobs() if not job.future.done()]:
            await asyncio.wait(futures, timeout=_EXPIRY_STEP)
        if task := self._task:
            await self._database.abandon([task])
        if self._timer:
            self._timer.cancel()

    async def _drain(self) -> None:
        try:
            while self._waiting or self.batch:
                try:
                    await self._serve()
                except Exception as error:
                    await self._recover(error)
                else:
                    self.batch, self._error, self.is_failing = [], None, False
        finally:
            self._task = None

    async def _recover(self, error: Exception) -> None:
        self.fill()
        try:
            pause = self._database.pause_after(error)
        except Exception as hopeless:
            for job in self.batch:
                if isinstance(hopeless, LogUnavailableError):  # So that the fallback is given.
                    job.give_up(hopeless)
                else:
                    job.future.set_exception(hopeless)
            self.batch = []
            return
        if self._error is None and pause > 0.01:
            cause = str(error) or "no answer"
            _logger.warning(
                "Cannot %s %s (%s); trying again", self._verb, self._database.name, cause
            )
        self._error = error
        await asyncio.sleep(pause)

    def _jobs(self) -> chain[Job]:
        return chain(self.batch, self._waiting)

    def _expire_at(self, moment: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._due = self._loop.call_at(moment, self._expire), moment

    def _expire(self) -> None:
        """Fail the overdue jobs. One timer serves all."""
        self._timer, self._due = None, float("inf")
        now, later = self._loop.time(), []
        for position, job in enumerate(self._jobs()):
            if job.deadline > now:
                later.append(job.deadline)
            elif not job.future.done():
                job.give_up(self._database.unavailable(self._error))
                self.batch_expired |= position < len(self.batch)
                self.is_failing = True
        if later:
            self._expire_at(max(min(later), now + _EXPIRY_STEP))
        while self._waiting and self._waiting[0].future.done():
            self._queued -= len(self._waiting.popleft().items)
