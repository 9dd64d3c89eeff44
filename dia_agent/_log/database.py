"""Transactions that are retried for a bounded time, and that cancelling a caller cannot break."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from sqlalchemy.ext.asyncio import AsyncConnection

from .._base.errors import DiaError, InputError, LogUnavailableError, masked
from . import failures
from .drivers import PostgresTransaction, SqliteTransaction, Transaction
from .sqlite import sqlite_engine
from .urls import SqliteFile, parse_url

T = TypeVar("T")
Work = Callable[[Transaction], Awaitable[T]]
# Seconds for an attempt that nobody waits for to end by itself. One on a busy SQLite takes 0.02.
_GRACE = 0.1
_GOODBYE = 0.5
CALLED_AT: ContextVar[float | None] = ContextVar("called_at", default=None)
"""Set by a call that has waited already, so that its next wait gets only the rest of the time."""


@dataclass
class _Kept:
    """A connection for one kind of frequent work. A trip to the pool would slow a lone caller."""

    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    open: tuple[AsyncConnection, Transaction] | None = None


class Database:
    def __init__(
        self, url: object, *, timeout: float, synchronous: str = "full", read_only: bool = False
    ) -> None:
        place = parse_url(url)
        self.url, self.name = place.url, masked(place.url)
        self.timeout, self.read_only = timeout, read_only
        self.is_sqlite = isinstance(place, SqliteFile)
        self._transaction: Callable[[Any, str], Transaction] = SqliteTransaction
        self._hang_up: Callable[[], None] = lambda: None
        if isinstance(place, SqliteFile):
            self.engine = sqlite_engine(place.path, synchronous=synchronous, read_only=read_only)
        else:
            from .postgres import Connector

            connector = Connector(place, timeout=timeout, read_only=read_only)
            self.engine, self._hang_up = connector.engine(), connector.hang_up
            self._transaction = partial(PostgresTransaction, begin=connector.begin)
        self.wait_until = 0.0
        """A migration in progress is no outage, so it moves this past the timeout."""
        self.revision = ""
        """Of the format, once `migrate` has run. A log that is only read may be older."""
        self.is_proven = False
        """Once it has opened, every failure is an outage, as during a failover."""
        self._closed = False
        self._writer, self._looker = _Kept(), _Kept()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._overdue: set[asyncio.Task[Any]] = set()

    @property
    def writing(self) -> asyncio.Lock:
        """While it is held, this process does not hold the experiment's lock for anybody else."""
        return self._writer.turn

    async def attempt(self, work: Work[T], *, write: bool) -> T:
        """One try, which must not be cancelled. Reads take no lock: each statement stands alone."""
        if write:
            return await self._on(self._writer, work, write=True)
        once = _Kept()
        try:
            return await self._on(once, work, write=False)
        finally:
            if once.open:
                await once.open[0].close()

    async def look_up(self, work: Work[T]) -> T:
        """`attempt` for the short reads of every request."""
        return await self._on(self._looker, work, write=False)

    async def _on(self, kept: _Kept, work: Work[T], *, write: bool) -> T:
        async with kept.turn:
            connection, tx = kept.open = kept.open or await self._connect()
            try:
                await tx.begin(write=write)
                result = await work(tx)
                await tx.commit()
                return result
            except BaseException as error:
                # A busy SQLite refused the BEGIN. Otherwise close, which rolls back in any state.
                if not failures.is_busy(error):
                    kept.open = None
                    await connection.invalidate()
                    await connection.close()
                raise

    async def _connect(self) -> tuple[AsyncConnection, Transaction]:
        if self._closed:
            raise DiaError("the agent was closed during this call: open it, and call again")
        connection = await self.engine.connect()
        driver = (await connection.get_raw_connection()).driver_connection
        return connection, self._transaction(driver, self.revision)

    def patience(self) -> float:
        """Seconds for which the present call may wait."""
        if (called_at := CALLED_AT.get()) is None:
            return self.timeout
        CALLED_AT.set(None)
        return min(max(called_at + self.timeout, self.wait_until) - time.monotonic(), self.timeout)

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Repeat `attempt` until the database answers or the time is up."""
        errors: list[BaseException | None] = [None]
        waiting, seconds = True, self.patience()

        async def keep_trying() -> T:
            while True:
                try:
                    return await attempt()
                except Exception as error:
                    errors[0] = error
                    await asyncio.sleep(self.pause_after(error) * waiting)
                    if not waiting:
                        raise

        # Cancelling a task inside aiosqlite can leak its connection, so the work has its own task.
        task = asyncio.create_task(keep_trying())
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        try:
            await asyncio.wait([task], timeout=seconds)
            while not task.done() and time.monotonic() < self.wait_until:
                await asyncio.wait([task], timeout=0.1)
        finally:
            waiting = False
        if task.done():
            return task.result()
        self._overdue.add(task)
        raise self.unavailable(errors[0])

    async def empty_write_ahead_file(self) -> None:
        async def checkpoint(tx: Transaction) -> None:
            async with self.writing:
                ((busy, *_),) = await tx.run("PRAGMA wal_checkpoint(TRUNCATE)")
                if busy:
                    raise BlockingIOError("the file is in use")

        await self.persist(lambda: self.attempt(checkpoint, write=False))

    def pause_after(self, error: Exception) -> float:
        """Seconds to wait before another try. Raises if trying again cannot help."""
        if not failures.is_the_databases(error):
            raise error
        if not self.is_proven and failures.is_mistake(error):
            raise InputError(
                f"the log at {self.name} cannot be used ({failures.cause_of(error)}): "
                "check the URL and its rights"
            ) from None
        return 0.001 if failures.is_busy(error) else 0.1

    def unavailable(self, error: BaseException | None) -> LogUnavailableError:
        cause, remedy = "no answer", "that the database is up, writable and has space"
        if error is not None:
            cause = str(failures.cause_of(error)) or type(error).__name__
            if failures.is_mistake(error):
                remedy = "whether its rights, its password or its primary have changed"
        return LogUnavailableError(
            f"the log at {self.name} was unavailable for {self.timeout:g} s ({cause}): "
            f"check {remedy}, then try again"
        )

    async def abandon(self, tasks: Collection[asyncio.Task[Any]]) -> None:
        """End attempts whose callers have been answered."""
        for _ in range(2):
            if tasks := [task for task in tasks if not task.done()]:
                await asyncio.wait(tasks, timeout=_GRACE)
                for task in tasks:
                    task.cancel()

    async def close(self) -> None:
        if awaited := self._tasks - self._overdue:
            await asyncio.wait(awaited, timeout=self.timeout)
        await self.abandon(self._tasks)
        self._closed = True
        # A server that hangs does not answer a goodbye either.
        impatience = asyncio.get_running_loop().call_later(_GOODBYE, self._hang_up)
        for kept in (self._writer, self._looker):
            if kept.open:
                (connection, _), kept.open = kept.open, None
                await connection.close()
        await self.engine.dispose()
        impatience.cancel()

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        self._overdue.discard(task)
        if not task.cancelled():
            task.exception()  # Its caller may have left; asyncio would then report it as lost.
