"""What stands in for aiosqlite where gevent has patched Python.

There aiosqlite's thread is a greenlet in the event loop's own thread. A disk that hangs would stop
the loop, and with it every timeout.
"""

from __future__ import annotations

import asyncio
import sqlite3
from collections.abc import Callable
from typing import Any, TypeVar

from ..._base.threads import original, settle, start_thread
from .sqlite_connection import Arguments, Setup, SqliteConnection

T = TypeVar("T")


class RealThread:
    """A connection in a thread of the operating system. Its methods are aiosqlite's."""

    def __init__(self, setup: Setup) -> None:
        self._db, self._loop = SqliteConnection(setup), setup.loop
        self._calls = original("_queue", "SimpleQueue")()
        start_thread(self._serve)

    def execute_fetchall(self, sql: str, arguments: Arguments) -> asyncio.Future[list[Any]]:
        return self._call(lambda: self._db.execute(sql, arguments).fetchall())

    def backup(self, target: sqlite3.Connection) -> asyncio.Future[None]:
        return self._call(lambda: self._db.backup(target))

    def stop(self) -> asyncio.Future[None]:
        return self._call(self._db.close, is_last=True)

    def _call(self, work: Callable[[], T], *, is_last: bool = False) -> asyncio.Future[T]:
        future: asyncio.Future[T] = self._loop.create_future()
        self._calls.put((work, future, is_last))
        return future

    def _serve(self) -> None:
        is_last = False
        while not is_last:
            work, future, is_last = self._calls.get()
            settle(future, work)
            del work, future  # A result can be large.
