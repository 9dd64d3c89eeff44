"""Brings a database to the current format, safely when several processes open it at once."""

from __future__ import annotations

import math
import threading
import time
from importlib.resources import files

from sqlalchemy import Connection, inspect

from .._base.errors import InputError
from .database import Database

REVISIONS = ("0001", "0002", "0003", "0004")
"""Oldest first. Listed here so that opening a current log does not have to load Alembic."""
_VERSION_TABLE = "dia_alembic_version"
_ADVISORY_LOCK = int.from_bytes(b"dia_log")
# Alembic keeps the running migration in module globals, shared by all of a process's databases.
_ALEMBIC = threading.Lock()


async def migrate(database: Database, *, create: bool) -> None:
    """A log from a newer release is refused before anything is written."""
    async with database.engine.connect() as connection:
        try:
            await connection.run_sync(_migrate, database, create)
        except BaseException:
            await connection.invalidate()
            raise


def _migrate(connection: Connection, database: Database, create: bool) -> None:
    revision = _revision(connection, database)
    if revision is None and not create:
        raise InputError(
            f"{database.name} holds no dia-agent log: check the database URL", "no_log"
        )
    if revision is None and not database.is_sqlite:
        encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise InputError(
                f"{database.name} is in {encoding}, so some ids would not fit: use UTF8"
            )
    if database.is_sqlite and not database.read_only:
        connection.exec_driver_sql("PRAGMA journal_mode = WAL").all()
    if revision != REVISIONS[-1] and not database.read_only:
        lock = f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})"
        connection.exec_driver_sql("BEGIN IMMEDIATE" if database.is_sqlite else lock)
        if _revision(connection, database) != REVISIONS[-1]:
            database.wait_until = math.inf
            try:
                _upgrade(connection)
            finally:
                database.wait_until = time.monotonic() + database.timeout
    connection.commit()
    database.revision = revision if revision and database.read_only else REVISIONS[-1]


def _revision(connection: Connection, database: Database) -> str | None:
    if not inspect(connection).has_table(_VERSION_TABLE):
        return None
    found = connection.exec_driver_sql(f"SELECT version_num FROM {_VERSION_TABLE}").scalar()
    if found is not None and found not in REVISIONS:
        raise InputError(
            f"the log at {database.name} has format {found!r}, from a newer release; this one "
            f"reads up to {REVISIONS[-1]!r}. It was not touched: upgrade dia-agent"
        )
    return None if found is None else str(found)


def _upgrade(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(files("dia_agent.migrations")).replace("%", "%%"))
    # Waiting would block the event loop that the lock's holder may need, so ask for a retry.
    if not _ALEMBIC.acquire(blocking=False):
        raise BlockingIOError("another database is being migrated")
    try:
        command.upgrade(config, "head")
    finally:
        _ALEMBIC.release()
