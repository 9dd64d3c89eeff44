"""What happens in a connection's thread: `sqlite3`'s connection, as aiosqlite's `factory` makes it.

SQLite before 3.51.3 can corrupt a file if one connection starts a checkpoint just as another starts
the WAL afresh. Its automatic checkpoints hold no write lock, so ours replace them, and do.
"""

from __future__ import annotations

import asyncio
import json
import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..._base.threads import outlast_this_thread, under_gevent

# SQLite's own waiting backs off to 0.1 s and starves a process; short waits and retries do not.
_BUSY_SECONDS = 0.02
# The WAL is folded into the file at this size, and cut back to it. That takes about 20 ms.
WAL_BYTES = 8 * 2**20
Deferred = tuple[str, Sequence[Sequence[Any]] | None]
"""A statement without a result, and the arguments of each of its rows if it takes any."""


@dataclass(frozen=True)
class Setup:
    uri: str
    pragmas: Sequence[str]
    wal: str
    closing: threading.Lock
    """Shared by the connections to one file."""
    loop: asyncio.AbstractEventLoop


# No repr: aiosqlite logs each call at the level DEBUG, and the values hold users' ids.
@dataclass(slots=True, repr=False)
class Arguments:
    """A statement's, with the statements that must run before it."""

    values: Sequence[Any]
    deferred: Sequence[Deferred]
    ends_a_write: bool

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)


@dataclass(slots=True)
class _Fetched:
    """In place of a cursor, which would go on reading the file after `execute` has returned."""

    rows: list[Any]

    def fetchall(self) -> list[Any]:
        return self.rows


class SqliteConnection(sqlite3.Connection):
    """It opens at its first statement.

    If aiosqlite fails to connect, it leaves a thread behind that nobody can wait for.
    """

    def __init__(self, setup: Setup, *_: object, **__: object) -> None:
        self._setup = setup
        self._is_open = self._is_set_up = False
        self._checkpointer: SqliteConnection | None = None

    def execute(self, sql: str, arguments: Arguments, /) -> _Fetched:  # type: ignore[override]
        try:
            self._set_up()
            for earlier, rows in arguments.deferred:
                if rows is None:
                    self._rows(earlier)
                else:
                    self.executemany(earlier, rows)
            fetched = _Fetched(super().execute(sql, arguments.values).fetchall())
            if arguments.ends_a_write:
                self._checkpoint_if_due()
            return fetched
        finally:
            self._stay_if_left_behind()

    def close(self) -> None:
        outlast_this_thread()
        self._close()
        self._stay_if_left_behind()

    def _rows(self, sql: str) -> list[Any]:
        return super().execute(sql).fetchall()

    def _set_up(self) -> None:
        if not self._is_open:
            super().__init__(self._setup.uri, timeout=_BUSY_SECONDS, isolation_level=None, uri=True)
            self._is_open = True
        if not self._is_set_up:
            for pragma in self._setup.pragmas:
                self._rows(f"PRAGMA {pragma}")
            self.create_function("dia_may_hold", 1, self._may_hold)
            self._is_set_up = True

    def _may_hold(self, texts: str) -> bool:
        """Whether the file's bytes may have any text of this JSON list.

        Through SQLite: to open and close the file here would drop this process's locks on it.
        """
        if not hasattr(self, "serialize"):
            return True
        content = self.serialize()
        return any(text.encode() in content for text in json.loads(texts))

    def _checkpoint_if_due(self) -> None:
        with suppress(OSError, sqlite3.Error):  # The commit stands, and the next one tries again.
            if os.stat(self._setup.wal).st_size > WAL_BYTES:
                self._checkpoint()

    def _checkpoint(self) -> None:
        """A connection cannot run one in a transaction, so this one holds the lock for a second."""
        self._checkpointer = self._checkpointer or SqliteConnection(self._setup)
        self._checkpointer._set_up()
        self._rows("BEGIN IMMEDIATE")
        try:
            self._checkpointer._rows("PRAGMA wal_checkpoint(PASSIVE)")
        finally:
            self._rows("ROLLBACK")

    def _close(self) -> None:
        """The last to close folds the WAL in and removes it. Of two at once, neither is last."""
        with self._setup.closing:
            for db in filter(None, (self._checkpointer, self)):
                db._release()

    def _release(self) -> None:
        if self._is_open:
            super().close()

    def _stay_if_left_behind(self) -> None:
        """A disk that hung may answer after the event loop has closed.

        aiosqlite's thread would then die with a traceback, and with the file still locked.
        """
        if self._setup.loop.is_closed() and not under_gevent():
            self._close()
            threading.Event().wait()
