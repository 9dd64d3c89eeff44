"""Transactions that are retried for a bounded time, and that cancelling a caller cannot break."""

from __future__ import annotations

import asyncio
import sqlite3
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.asyncio import AsyncConnection

from .._errors import DiaError, InputError, LogUnavailableError, masked
from .drivers import PostgresTransaction, SqliteTransaction, Transaction
from .engines import make_engine, parse_url

T = TypeVar("T")
# PostgreSQL's codes for bad credentials, no such database or schema, no permission, a bad setting.
_HOPELESS_STATES = ("28", "3D", "3F", "42501", "42704", "22023")


class Database:
    def __init__(
        self, url: object, *, timeout: float, synchronous: str = "full", read_only: bool = False
    ) -> None:
        parsed = parse_url(url)
        self.is_sqlite = parsed.get_backend_name() == "sqlite"
        self.url = parsed.set(drivername=parsed.get_backend_name()).render_as_string(False)
        self.name = masked(self.url)
        self.timeout, self.read_only = timeout, read_only
        self.engine = make_engine(
            parsed, timeout=timeout, synchronous=synchronous, read_only=read_only
        )
        self.wait_until = 0.0
        """A migration in progress is no outage, so it moves this past the timeout."""
        self.opened = False
        """From then on every failure is an outage; before, it may be a mistake in the URL."""
        self.revision = ""
        """Of the format, once `migrate` has run. A log that is only read may be older."""
        self._closed = False
        self._writing = asyncio.Lock()
        self._writer: tuple[AsyncConnection, Transaction] | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    async def attempt(self, work: Callable[[Transaction], Awaitable[T]], *, write: bool) -> T:
        """One try, which must not be cancelled. Reads take no lock: each statement stands alone."""
        if not write:
            connection, tx = await self._connect()
            try:
                return await work(tx)
            except BaseException:
                await connection.invalidate()
                raise
            finally:
                await connection.close()
        async with self._writing:
            # Writes keep one connection: a trip to the pool would cost a lone caller a tenth more.
            connection, tx = self._writer = self._writer or await self._connect()
            try:
                await tx.begin()
                result = await work(tx)
                await tx.run("COMMIT")
                return result
            except BaseException as error:
                # A busy SQLite refused the BEGIN. Otherwise close, which rolls back in any state.
                if not _is_busy(error):
                    self._writer = None
                    await connection.invalidate()
                    await connection.close()
                raise

    async def _connect(self) -> tuple[AsyncConnection, Transaction]:
        if self._closed:
            raise DiaError("the agent was closed during this call: open it, and call again")
        connection = await self.engine.connect()
        driver = (await connection.get_raw_connection()).driver_connection
        kind = SqliteTransaction if self.is_sqlite else PostgresTransaction
        return connection, kind(driver, self.revision)

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Repeat `attempt` until the database answers or the time is up."""
        errors: list[BaseException | None] = [None]
        waiting = True

        async def keep_trying() -> T:
            while True:
                try:
                    return await attempt()
                except Exception as error:
                    errors[0] = error
                    await asyncio.sleep(self.pause_after(error))
                    if not waiting:
                        raise

        # Cancelling a task inside aiosqlite can leak its connection, so the work has its own task.
        task = asyncio.create_task(keep_trying())
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        try:
            await asyncio.wait([task], timeout=self.timeout)
            while not task.done() and time.monotonic() < self.wait_until:
                await asyncio.wait([task], timeout=0.1)
        finally:
            waiting = False
        if task.done():
            return task.result()
        raise self.unavailable(errors[0])

    async def empty_write_ahead_file(self) -> None:
        async def checkpoint(tx: Transaction) -> None:
            async with self._writing:
                ((busy, *_),) = await tx.run("PRAGMA wal_checkpoint(TRUNCATE)")
                if busy:
                    raise BlockingIOError("the file is in use")

        await self.persist(lambda: self.attempt(checkpoint, write=False))

    def pause_after(self, error: Exception) -> float:
        """Seconds to wait before another try. Raises if trying again cannot help."""
        cause = _cause(error)
        if not (
            isinstance(error, sqlite3.Error | OSError | SQLAlchemyError)
            or type(error).__module__.startswith("asyncpg")
        ):
            raise error
        if not self.opened and (
            getattr(cause, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT")
            or str(getattr(cause, "sqlstate", "")).startswith(_HOPELESS_STATES)
        ):
            raise InputError(
                f"the log at {self.name} cannot be used ({cause}): check the URL and its rights"
            ) from None
        return 0.001 if _is_busy(cause) else 0.1

    def unavailable(self, error: BaseException | None) -> LogUnavailableError:
        cause = "no answer" if error is None else str(_cause(error)) or type(error).__name__
        return LogUnavailableError(
            f"the log at {self.name} was unavailable for {self.timeout:g} s ({cause}): check that "
            "the database is up, writable and has space, then try again"
        )

    async def close(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=self.timeout)
        for task in list(self._tasks):
            task.cancel()
        writer, self._writer, self._closed = self._writer, None, True
        if writer:
            await writer[0].close()
        await self.engine.dispose()

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()  # Its caller may have left; asyncio would then report it as lost.


def _cause(error: BaseException) -> BaseException:
    return getattr(error, "orig", None) or error


def _is_busy(error: BaseException) -> bool:
    return str(getattr(error, "sqlite_errorname", "")).startswith("SQLITE_BUSY")
