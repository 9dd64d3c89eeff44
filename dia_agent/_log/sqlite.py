"""Connections to an SQLite file, with the settings that durability needs."""

from __future__ import annotations

import os
import sqlite3
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import aiosqlite
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine
from sqlalchemy.pool import AsyncAdaptedQueuePool

from .._base.errors import InputError
from .._base.threads import original, start_thread

# SQLite's own waiting backs off to 0.1 s and starves a process; short waits and retries do not.
_BUSY_SECONDS = 0.02


def sqlite_engine(path: Path, *, synchronous: str, read_only: bool) -> AsyncEngine:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} is not a file in an existing folder: mend the path")
    # On macOS, only `fullfsync` empties the drive's own cache. Elsewhere it does nothing.
    pragmas = [f"synchronous = {synchronous}", "fullfsync = ON", "secure_delete = ON"]
    uri = path.as_uri()
    if read_only:
        uri, pragmas = f"{uri}?{_read_only_mode(path)}", ["query_only = ON"]

    def connect() -> sqlite3.Connection:
        db = sqlite3.connect(uri, timeout=_BUSY_SECONDS, isolation_level=None, uri=True)
        try:
            for pragma in pragmas:
                db.execute(f"PRAGMA {pragma}")
        except BaseException:
            db.close()
            raise
        return db

    return create_async_engine(
        "sqlite+aiosqlite://",
        async_creator=lambda: _in_real_thread(aiosqlite.Connection(connect, iter_chunk_size=64)),
        poolclass=AsyncAdaptedQueuePool,
        pool_size=3,
        pool_reset_on_return=None,
    )


def _read_only_mode(path: Path) -> str:
    """A read-only connection cannot remove the side files that it makes, and a writable one
    would fold a crashed process's side files into the log. Choose so that nothing changes.
    """
    if not path.is_file():
        raise InputError(f"there is no log at {path}: check the database URL", "no_log")
    if Path(f"{path}-wal").exists():
        return "mode=ro"
    return "mode=rw" if os.access(path.parent, os.W_OK) else "mode=rw&immutable=1"


def _in_real_thread(connection: Any) -> Any:
    """aiosqlite's own thread would keep the process alive, and under gevent be a greenlet."""
    connection._tx = original("_queue", "SimpleQueue")()
    serve = partial(aiosqlite.core._connection_worker_thread, connection._tx)
    connection._thread = SimpleNamespace(start=partial(start_thread, serve))
    return connection
