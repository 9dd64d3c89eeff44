"""From a database URL to an async engine with the settings that durability needs."""

from __future__ import annotations

import importlib.util
import os
import re
from pathlib import Path
from typing import Any

from sqlalchemy import URL, event, make_url
from sqlalchemy.exc import ArgumentError
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from .._errors import InputError, masked

_EXAMPLES = "give sqlite:///log.db or postgresql://user:password@host/database"
_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_POSTGRES_SETTINGS = {
    "application_name": "dia-agent",
    # A frozen process must not hold the experiment's lock for long.
    "idle_in_transaction_session_timeout": "5s",
    # A plan that was prepared while a table was empty would go on scanning it as it grows.
    "enable_seqscan": "off",
    "jit": "off",
}


def parse_url(database: object) -> URL:
    """The URL with its async driver, and an absolute path for SQLite."""
    try:
        url = make_url(database)  # type: ignore[arg-type]
    except (ArgumentError, ValueError):
        raise InputError(f"{masked(str(database))!r} is not a database URL: {_EXAMPLES}") from None
    backend = url.get_backend_name()
    if backend in ("postgresql", "postgres"):
        if importlib.util.find_spec("asyncpg") is None:
            raise InputError(
                "PostgreSQL needs asyncpg: install dia-agent with the extra [postgres]"
            )
        if "@" in (url.host or ""):
            raise InputError(f"{masked(str(database))} has an @ in its password: write it as %40")
        query = {"sslmode" if name == "ssl" else name: value for name, value in url.query.items()}
        query.pop("connect_timeout", None)  # The agent's own timeout applies.
        if query.get("sslmode", "prefer") not in _SSL_MODES:
            raise InputError(
                f"sslmode is {query['sslmode']!r}: give one of {', '.join(_SSL_MODES)}"
            )
        return url.set(drivername="postgresql+asyncpg", query=query)
    if backend != "sqlite":
        raise InputError(f"{masked(str(database))} is not SQLite or PostgreSQL: {_EXAMPLES}")
    if not url.database or re.search(r":memory:|^file:", url.database):
        raise InputError(
            f"{database} is not a plain file: the worker's process must open the log too, and "
            "a log in memory would not be durable, so give a path such as sqlite:///log.db"
        )
    return URL.create("sqlite+aiosqlite", database=os.path.abspath(url.database))


def make_engine(url: URL, *, timeout: float, synchronous: str, read_only: bool) -> AsyncEngine:
    if url.get_backend_name() == "sqlite":
        return _sqlite_engine(url, synchronous, read_only)

    async def connect() -> Any:
        import asyncpg

        # asyncpg reads libpq's options, such as sslmode, from the URL itself.
        settings = {"default_transaction_read_only": "on"} if read_only else {}
        return await asyncpg.connect(
            url.set(drivername="postgresql").render_as_string(hide_password=False),
            timeout=timeout,
            command_timeout=max(timeout, 30),
            server_settings=_POSTGRES_SETTINGS | settings,
        )

    return create_async_engine(
        "postgresql+asyncpg://", async_creator=connect, pool_size=3, pool_reset_on_return=None
    )


def _sqlite_engine(url: URL, synchronous: str, read_only: bool) -> AsyncEngine:
    path = Path(url.database or "")
    pragmas = [f"synchronous = {synchronous}", "secure_delete = ON"]
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} is not a file in an existing folder: mend the path")
    if read_only:
        if not path.is_file():
            raise InputError(f"there is no log at {path}: check the database URL")
        # A read-only connection cannot remove the side files that it makes, and a writable one
        # would fold a crashed process's side files into the log. Choose so that nothing changes.
        query = {"mode": "ro" if Path(f"{path}-wal").exists() else "rw", "uri": "true"}
        if query["mode"] == "rw" and not os.access(path.parent, os.W_OK):
            query["immutable"] = "1"
        url, pragmas = url.set(database=path.as_uri(), query=query), ["query_only = ON"]
    # SQLite's own waiting backs off to 0.1 s and starves a process; short waits and retries do not.
    engine = create_async_engine(
        url,
        connect_args={"timeout": 0.02, "isolation_level": None},
        pool_size=3,
        pool_reset_on_return=None,
    )

    @event.listens_for(engine.sync_engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        for pragma in pragmas:
            connection.cursor().execute(f"PRAGMA {pragma}")

    return engine
