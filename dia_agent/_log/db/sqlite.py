"""Connections to an SQLite file, through aiosqlite. The event loop never waits for a disk."""

from __future__ import annotations

import asyncio
import json
import os
import threading
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import aiosqlite

from ..._base.errors import InputError
from ..._base.threads import in_daemon_thread, under_gevent
from .drivers import Transaction
from .sqlite_connection import WAL_BYTES, Arguments, Deferred, Setup, SqliteConnection
from .sqlite_gevent import RealThread
from .statements import Statement

Driver = aiosqlite.Connection | RealThread


class SqliteConnector:
    def __init__(self, path: Path, *, synchronous: str, read_only: bool) -> None:
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path} is not a file in an existing folder: mend the path")
        if read_only and not path.is_file():
            raise InputError(f"there is no log at {path}: check the database URL", "no_log")
        self._path, self._synchronous, self._read_only = path.resolve(), synchronous, read_only
        self._closing = threading.Lock()

    async def connect(self) -> Transaction:
        if self._read_only:
            return await self._connect_to_read()
        pragmas = (
            f"synchronous = {self._synchronous}",
            "fullfsync = ON",  # On macOS, only this empties the drive's own cache.
            "secure_delete = ON",
            "wal_autocheckpoint = 0",
            "cache_size = -32768",  # KiB. A wave's commit would write its pages several times.
            f"journal_size_limit = {WAL_BYTES}",
        )
        return SqliteTransaction(await self._driver("mode=rwc", pragmas))

    async def _connect_to_read(self) -> Transaction:
        """It leaves the file and its folder as they are.

        With side files, a writable connection would fold a crashed process's WAL into the log.
        Without them, a read-only one could not remove those that it makes, and another account's
        would lock the service out. So another account makes none.
        """
        path, pragmas = self._path, ["query_only = ON"]
        if Path(f"{path}-wal").exists():
            return SqliteTransaction(await self._driver("mode=ro", pragmas))
        if _may_make_side_files(path):
            return SqliteTransaction(await self._driver("mode=rw", pragmas))
        seen = _fingerprint(path)
        return _Unlocked(await self._driver("mode=ro&immutable=1", pragmas), path, seen)

    async def _driver(self, mode: str, pragmas: Sequence[str]) -> Driver:
        uri, wal = f"{self._path.as_uri()}?{mode}", f"{self._path}-wal"
        setup = Setup(uri, pragmas, wal, self._closing, asyncio.get_running_loop())
        if under_gevent():
            return RealThread(setup)
        # aiosqlite's thread is a daemon if its maker is. Any other would keep Python from exiting.
        connect = partial(aiosqlite.connect, uri, factory=partial(SqliteConnection, setup))
        connection = await in_daemon_thread(connect)
        return await connection


class SqliteTransaction(Transaction):
    """Statements without a result are deferred, and go to the thread with the next that has one.

    A trip to that thread costs as much as a small statement.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._deferred: list[Deferred] = []
        self._writes = self._is_moment = False

    async def begin(self, *, write: bool) -> None:
        # A plain BEGIN that reads and then writes fails at once if another writer came between.
        self._deferred = [("BEGIN IMMEDIATE", None)] * write
        self._writes, self._is_moment = write, False

    async def begin_moment(self) -> None:
        self._deferred = [("BEGIN", None)]
        self._writes, self._is_moment = False, True

    def with_commit(self, sql: str) -> None:
        self._deferred.append((sql, None))

    async def commit(self) -> None:
        if self._writes or self._is_moment:
            await self._execute("COMMIT", (), ends_a_write=self._writes)

    async def close(self) -> None:
        # Cancelling the driver's `close` would still wait for a disk that hangs.
        if stopped := self.driver.stop():
            await asyncio.wait([stopped])

    async def write(self, statement: Statement, **values: Any) -> None:
        compiled = statement.compiled("sqlite", self.revision)
        if rows := compiled.rows(values):
            self._deferred.append((compiled.sql, rows))

    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        return await self._execute(sql, arguments)

    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]:
        compiled = statement.compiled("sqlite", self.revision)
        arguments = compiled.arguments(values)
        arguments = [json.dumps(one) if isinstance(one, list) else one for one in arguments]
        return await self._execute(compiled.sql, arguments)

    async def _execute(
        self, sql: str, values: Sequence[Any], *, ends_a_write: bool = False
    ) -> Sequence[Sequence[Any]]:
        arguments, self._deferred = Arguments(values, self._deferred, ends_a_write), []
        return await self.driver.execute_fetchall(sql, arguments)  # type: ignore[return-value]


class _Unlocked(SqliteTransaction):
    """It takes no lock, so a read fails, to be tried again, if the file has changed meanwhile."""

    def __init__(self, driver: Driver, path: Path, seen: tuple[object, ...]) -> None:
        super().__init__(driver)
        self._path, self._seen = path, seen

    async def _execute(
        self, sql: str, values: Sequence[Any], *, ends_a_write: bool = False
    ) -> Sequence[Sequence[Any]]:
        try:
            return await super()._execute(sql, values)
        finally:
            if self._seen != _fingerprint(self._path):
                raise BlockingIOError("the file changed while it was read")


def _may_make_side_files(path: Path) -> bool:
    """SQLite hands root's to the owner of the file."""
    is_owner = not hasattr(os, "geteuid") or os.geteuid() in (0, path.stat().st_uid)
    return is_owner and os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)


def _fingerprint(path: Path) -> tuple[object, ...]:
    found = path.stat()
    return found.st_mtime_ns, found.st_size, Path(f"{path}-wal").exists()
