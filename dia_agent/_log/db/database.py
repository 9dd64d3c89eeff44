"""Transactions that are retried for a bounded time, and that cancelling a caller cannot break."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..._base.errors import DiaError, InputError, LogUnavailableError, masked
from . import failures
from .drivers import Transaction
from .sqlite import SqliteConnector
from .urls import SqliteFile, parse_url

T = TypeVar("T")
Work = Callable[[Transaction], Awaitable[T]]
# Seconds for an attempt that nobody waits for to end by itself. One on a busy SQLite takes 0.02.
_GRACE = 0.1
CALLED_AT: ContextVar[float | None] = ContextVar("called_at", default=None)
"""Set by a call that has waited already, so that its next wait gets only the rest of the time."""


class MomentLostError(LogUnavailableError):
    """The transaction of a moment has ended early, and no other would see the same rows."""


@dataclass
class _Line:
    """A connection for one kind of work, which takes turns on it."""

    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    open: Transaction | None = None
    moment: object = None
    """The moment whose transaction stays open between turns."""

    async def hang_up(self) -> None:
        tx, self.open, self.moment = self.open, None, None
        if tx:
            await tx.close()


class Database:
    """It has three connections at most: for writes, for the look-ups of requests, and for reads.

    A moment has the third to itself. Meanwhile, other reads share the second.
    """

    def __init__(
        self, url: object, *, timeout: float, synchronous: str = "full", read_only: bool = False
    ) -> None:
        place = parse_url(url)
        self.url, self.name = place.url, masked(place.url)
        self.timeout, self.read_only = timeout, read_only
        self.is_sqlite = isinstance(place, SqliteFile)
        if isinstance(place, SqliteFile):
            file = SqliteConnector(place.path, synchronous=synchronous, read_only=read_only)
            self._connect = file.connect
        else:
            from .postgres import PostgresConnector

            self._connect = PostgresConnector(place, timeout=timeout, read_only=read_only).connect
        self.wait_until = 0.0
        """Our own work on a migration is no outage, so it moves this past the timeout."""
        self.revision = ""
        """Of the format, once `migrate` has run. A log that is only read may be older."""
        self.is_proven = False
        """Once it has opened, every failure is an outage, as during a failover."""
        self._closed = False
        self._lines = self._writer, self._looker, self._reader = _Line(), _Line(), _Line()
        self._moment_turn = asyncio.Lock()
        self._failed_at = 0.0
        """When a call last ran out of time."""
        self._tasks: dict[asyncio.Task[Any], float] = {}
        """The attempts in progress, with their deadlines."""
        self._overdue: set[asyncio.Task[Any]] = set()

    async def attempt(self, work: Work[T], *, write: bool) -> T:
        """One try. Reads take no lock: each statement stands alone."""
        reader = self._looker if self._moment_turn.locked() else self._reader
        return await self._on(self._writer if write else reader, work, write=write)

    async def look_up(self, work: Work[T]) -> T:
        """`attempt` for the short reads of every request."""
        return await self._on(self._looker, work, write=False)

    async def maintain(self, work: Work[T]) -> T:
        """`attempt` for statements that change an SQLite file, and cannot be in a transaction."""
        return await self._on(self._writer, work, write=False)

    async def hold(self, turns: AsyncExitStack) -> None:
        """Until `turns` is closed, this process is in no transaction."""
        for turn in (self._writer.turn, self._looker.turn, self._moment_turn, self._reader.turn):
            await turns.enter_async_context(turn)

    @asynccontextmanager
    async def moment(self) -> AsyncIterator[object]:
        """A key for `begin_moment` and `in_moment`. It waits for the moments before it to end."""
        called_at, moment = CALLED_AT.get() or time.monotonic(), object()
        async with self._moment_turn:
            if self._failed_at > called_at:  # It has waited for an outage, and not for work.
                CALLED_AT.set(called_at)
            try:
                yield moment
            finally:
                # Nobody needs its answer, so a server that has gone silent is not waited for.
                ending = self._start(self._end(moment), _GRACE)
                self._overdue.add(ending)
                await asyncio.wait([ending], timeout=_GRACE)

    async def begin_moment(self, moment: object, work: Work[T]) -> T:
        """One try of a moment's first read, which fixes what the later ones see."""
        async with self._reader.turn:
            self._check_is_wanted()
            try:
                tx = await self._connected(self._reader)
                self._reader.moment = moment
                await tx.begin_moment()
                return await work(tx)
            except BaseException as error:
                await self._reader.hang_up()
                await self._hang_up_idle(error)
                raise

    async def in_moment(self, moment: object, work: Work[T]) -> T:
        """A later read. It has only one try, since a new connection would see other rows."""
        async with self._reader.turn:
            self._check_is_wanted()
            if self._reader.moment is not moment or self._reader.open is None:
                raise self._lost("its connection was closed")
            try:
                return await work(self._reader.open)
            except Exception as error:
                if not failures.is_the_databases(error):
                    raise
                await self._reader.hang_up()
                await self._hang_up_idle(error)
                raise self._lost(str(error) or "no answer") from None

    async def _end(self, moment: object) -> None:
        async with self._reader.turn:
            if self._reader.moment is moment and self._reader.open:
                try:
                    await self._reader.open.commit()
                    self._reader.moment = None
                except BaseException:
                    await self._reader.hang_up()
                    raise

    def _lost(self, cause: str) -> MomentLostError:
        return MomentLostError(
            f"a read of the log at {self.name} was cut short ({cause}), and must see one moment: "
            "check that the database is up and lets a transaction last, then try again"
        )

    async def _on(self, line: _Line, work: Work[T], *, write: bool) -> T:
        async with line.turn:
            self._check_is_wanted()
            try:
                tx = await self._connected(line)
                await tx.begin(write=write)
                result = await work(tx)
                await tx.commit()
                return result
            except BaseException as error:
                if not failures.is_busy(error):  # Or SQLite has only refused the BEGIN.
                    await line.hang_up()
                await self._hang_up_idle(error)
                raise

    def _check_is_wanted(self) -> None:
        if asyncio.current_task() in self._overdue:  # Its caller was told that it has failed.
            raise asyncio.CancelledError
        if self._closed:
            raise DiaError("the agent was closed during this call: open it, and call again")

    async def _connected(self, line: _Line) -> Transaction:
        if line.moment:  # Its caller has left, and its end is still to come.
            await line.hang_up()
        tx = line.open = line.open or await self._connect()
        tx.revision = self.revision
        return tx

    async def _hang_up_idle(self, error: BaseException) -> None:
        """The other connections lead the same way, and each would take a timeout to find out."""
        for line in self._lines if failures.is_cut_off(error) else ():
            if not (line.turn.locked() or line.moment):
                await line.hang_up()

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

        # In a task of its own, so that a caller who is cancelled breaks no transaction.
        task = self._start(keep_trying(), seconds)
        try:
            await asyncio.wait([task], timeout=seconds)
            while not task.done() and time.monotonic() < self.wait_until:
                await asyncio.wait([task], timeout=0.1)
        finally:
            waiting = False
        if task.done():
            return task.result()
        self._overdue.add(task)
        self._failed_at = time.monotonic()
        raise self.unavailable(errors[0])

    def pause_after(self, error: Exception) -> float:
        """Seconds to wait before another try. Raises if trying again cannot help."""
        if not failures.is_the_databases(error):
            raise error
        if not self.is_proven and failures.is_mistake(error):
            raise InputError(
                f"the log at {self.name} cannot be used ({error}): check the URL and its rights"
            ) from None
        return 0.001 if failures.is_busy(error) else 0.1

    def unavailable(self, error: BaseException | None) -> LogUnavailableError:
        cause, remedy = "no answer", "that the database is up, writable and has space"
        if error is not None:
            cause = str(error) or cause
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
        if awaited := self._tasks.keys() - self._overdue:
            await asyncio.wait(awaited, timeout=max(self._tasks.values()) - time.monotonic())
        await self.abandon(self._tasks)
        self._closed = True
        closing = asyncio.gather(*(line.hang_up() for line in self._lines))
        with suppress(TimeoutError):  # A disk that hangs. SQLite's threads end when it answers.
            await asyncio.wait_for(closing, self.timeout)

    def _start(self, work: Coroutine[Any, Any, T], seconds: float) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks[task] = time.monotonic() + seconds
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        del self._tasks[task]
        self._overdue.discard(task)
        if not task.cancelled():
            task.exception()  # Its caller may have left; asyncio would then report it as lost.
