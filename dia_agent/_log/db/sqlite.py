"""Connections to an SQLite file. Each has a thread, so that the event loop never waits for a disk.

SQLite before 3.51.3 can corrupt a file if one connection starts a checkpoint just as another starts
the WAL afresh. Its automatic checkpoints hold no write lock, so ours replace them, and do.
"""

from __future__ import annotations

import asyncio
import json
import os
import sqlite3
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..._base.errors import InputError
from ..._base.threads import ConnectionThread
from .drivers import Transaction
from .statements import Statement

T = TypeVar("T")
# SQLite's own waiting backs off to 0.1 s and starves a process; short waits and retries do not.
_BUSY_SECONDS = 0.02
# The WAL is folded into the file at this size, and cut back to it. That takes about 20 ms.
_WAL_BYTES = 8 * 2**20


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
            return _ReadOnly(self._path, self._closing)
        pragmas = (
            f"synchronous = {self._synchronous}",
            "fullfsync = ON",  # On macOS, only this empties the drive's own cache.
            "secure_delete = ON",
            "wal_autocheckpoint = 0",
            "cache_size = -32768",  # KiB. A wave's commit would write its pages several times.
            f"journal_size_limit = {_WAL_BYTES}",
        )
        return SqliteTransaction(self._path, "mode=rwc", pragmas, self._closing)


class SqliteTransaction(Transaction):
    """Statements without a result wait, and go to the thread with the next that has one.

    A trip to that thread costs as much as a small statement.
    """

    def __init__(
        self, path: Path, mode: str, pragmas: Sequence[str], closing: threading.Lock
    ) -> None:
        self.path, self._uri, self._pragmas = path, f"{path.as_uri()}?{mode}", pragmas
        self._wal = f"{path}-wal"
        self._thread, self._closing = ConnectionThread(), closing
        self._db: sqlite3.Connection | None = None
        self._checkpointer: sqlite3.Connection | None = None
        self._waiting: list[tuple[str, Sequence[Sequence[Any]] | None]] = []
        self._writes = self._is_moment = False

    async def begin(self, *, write: bool) -> None:
        # A plain BEGIN that reads and then writes fails at once if another writer came between.
        self._waiting, self._writes = [("BEGIN IMMEDIATE", None)] * write, write

    async def begin_moment(self) -> None:
        self._waiting, self._is_moment = [("BEGIN", None)], True

    async def commit(self) -> None:
        if self._is_moment:
            self._is_moment = False
            await self.run("COMMIT")
        elif self._writes:
            await self.call(self._commit)

    async def close(self) -> None:
        await asyncio.shield(self._thread.call(self._close, is_last=True))

    async def write(self, statement: Statement, **values: Any) -> None:
        compiled = statement.compiled("sqlite", self.revision)
        if rows := compiled.rows(values):
            self._waiting.append((compiled.sql, rows))

    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        return await self.call(lambda db: db.execute(sql, arguments).fetchall())

    async def call(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """In the connection's thread, after the statements that wait."""
        waiting, self._waiting = self._waiting, []

        def in_thread() -> T:
            db = self._db = self._db or self._open()
            for sql, rows in waiting:
                if rows is None:
                    db.execute(sql)
                else:
                    db.executemany(sql, rows)
            return work(db)

        return await self._thread.call(in_thread)

    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]:
        compiled = statement.compiled("sqlite", self.revision)
        arguments = compiled.arguments(values)
        arguments = [json.dumps(one) if isinstance(one, list) else one for one in arguments]
        return await self.run(compiled.sql, *arguments)

    def _open(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._uri, timeout=_BUSY_SECONDS, isolation_level=None, uri=True)
        try:
            for pragma in self._pragmas:
                db.execute(f"PRAGMA {pragma}")
        except BaseException:
            db.close()
            raise
        return db

    def _commit(self, db: sqlite3.Connection) -> None:
        db.execute("COMMIT")
        with suppress(OSError, sqlite3.Error):  # The commit stands, and the next one tries again.
            if os.stat(self._wal).st_size > _WAL_BYTES:
                self._checkpoint(db)

    def _checkpoint(self, db: sqlite3.Connection) -> None:
        """A connection cannot run one in a transaction, so `db` holds the lock for a second."""
        self._checkpointer = self._checkpointer or self._open()
        db.execute("BEGIN IMMEDIATE")
        try:
            self._checkpointer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        finally:
            db.execute("ROLLBACK")

    def _close(self) -> None:
        """The last to close folds the WAL in and removes it. Of two at once, neither is last."""
        with self._closing:
            for db in filter(None, (self._checkpointer, self._db)):
                db.close()


class _ReadOnly(SqliteTransaction):
    """It leaves the file and its folder as they are.

    With side files, a writable connection would fold a crashed process's WAL into the log. Without
    them, a read-only one could not remove those that it makes, and another account's would lock the
    service out. So another account makes none, and reads again if the file has changed meanwhile.
    """

    def __init__(self, path: Path, closing: threading.Lock) -> None:
        self._seen: tuple[object, ...] | None = None
        if Path(f"{path}-wal").exists():
            mode = "mode=ro"
        elif _may_make_side_files(path):
            mode = "mode=rw"
        else:
            mode, self._seen = "mode=ro&immutable=1", _fingerprint(path)
        super().__init__(path, mode, ["query_only = ON"], closing)

    async def call(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return await super().call(work)
        finally:
            if self._seen and self._seen != _fingerprint(self.path):
                raise BlockingIOError("the file changed while it was read")


def _may_make_side_files(path: Path) -> bool:
    """SQLite hands root's to the owner of the file."""
    is_owner = not hasattr(os, "geteuid") or os.geteuid() in (0, path.stat().st_uid)
    return is_owner and os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)


def _fingerprint(path: Path) -> tuple[object, ...]:
    found = path.stat()
    return found.st_mtime_ns, found.st_size, Path(f"{path}-wal").exists()
