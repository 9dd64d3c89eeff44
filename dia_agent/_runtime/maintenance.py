"""Copying and vacuuming an SQLite log. Both cover the whole file, with all its experiments."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path

from .._base.errors import InputError, masked
from .._log.db import sqlite_file
from .._log.db.database import Database
from .._log.db.urls import SqliteFile, parse_url
from .._output.files import new_database

_TIMEOUT = 10.0


def backup(url: str, target: Path, *, replace: bool) -> None:
    source = _file(url, "use pg_dump, or the server's own backups")
    with new_database(target, source, replace=replace) as partial:
        asyncio.run(_with(url, lambda database: sqlite_file.copy(database, partial), reads=True))


def vacuum(url: str) -> None:
    _file(url, "run VACUUM (FULL, ANALYZE) on the tables whose names start with dia__")
    asyncio.run(_with(url, sqlite_file.vacuum, reads=False))


def _file(url: str, remedy: str) -> Path:
    place = parse_url(url)
    if not isinstance(place, SqliteFile):
        raise InputError(f"{masked(url)} is no SQLite file: on PostgreSQL, {remedy}")
    if not place.path.is_file():
        raise InputError(f"there is no log at {place.path}: check the database URL", "no_log")
    return place.path.resolve()


async def _with(url: str, work: Callable[[Database], Awaitable[None]], *, reads: bool) -> None:
    database = Database(url, timeout=_TIMEOUT, read_only=reads)
    try:
        await work(database)
    finally:
        await database.close()
