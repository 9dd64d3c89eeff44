"""Brings a database to the current format, safely when several processes open it at once."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from functools import partial

from ..._base.errors import InputError
from ..db import failures
from ..db.database import Database
from ..db.drivers import Transaction
from .revisions import REVISIONS, VERSION_TABLE, upgrade_script

_ADVISORY_LOCK = int.from_bytes(b"dia_log")
# All who serve queue behind an upgrade that waits for a table. So it waits for this many
# milliseconds, which any commit fits in, and then leaves them alone for four times as long.
_LOCK_MILLISECONDS = 100
_GIVE_WAY_SECONDS = 0.4
_logger = logging.getLogger("dia_agent")


async def migrate(database: Database, *, create: bool) -> None:
    """A log from a newer release is refused before anything is written."""
    revision = await database.attempt(partial(_revision, database), write=False)
    if revision is None and not create:
        raise InputError(
            f"{database.name} holds no dia-agent log: check the database URL", "no_log"
        )
    if revision and database.read_only:
        database.revision = revision
        return
    if database.is_sqlite:
        await database.maintain(partial(_switch_to_wal, database))
    if revision != REVISIONS[-1]:
        await _upgrade(database, revision)
    database.revision = REVISIONS[-1]


async def _revision(database: Database, tx: Transaction) -> str | None:
    catalog = "sqlite_master WHERE name"
    if not database.is_sqlite:
        catalog = "pg_class WHERE pg_table_is_visible(oid) AND relname"
    if not await tx.run(f"SELECT 1 FROM {catalog} = '{VERSION_TABLE}'"):
        return None
    ((found,),) = await tx.run(f"SELECT max(version_num) FROM {VERSION_TABLE}")
    if found is not None and found not in REVISIONS:
        raise InputError(
            f"the log at {database.name} has format {found!r}, from a newer release; this one "
            f"reads up to {REVISIONS[-1]!r}. It was not touched: upgrade dia-agent"
        )
    return None if found is None else str(found)


async def _check_encoding(database: Database, tx: Transaction) -> None:
    ((encoding,),) = await tx.run("SHOW server_encoding")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise InputError(f"{database.name} is in {encoding}, so some ids would not fit: use UTF8")


async def _switch_to_wal(database: Database, tx: Transaction) -> None:
    ((mode,),) = await tx.run("PRAGMA journal_mode")
    if mode == "wal":
        return
    await tx.run("PRAGMA journal_mode = WAL")
    if await tx.run("SELECT 1 FROM sqlite_master LIMIT 1"):
        _logger.warning(
            "%s is now in WAL mode, so that reading does not block writing. A copy of the file "
            "alone can lack the latest rows of any table: back it up with `dia backup`",
            database.name,
        )


async def _upgrade(database: Database, revision: str | None) -> None:
    script = partial(upgrade_script, "sqlite" if database.is_sqlite else "postgresql+asyncpg")
    if not database.wait_until:  # Loading Alembic takes a while, but only once.
        database.wait_until = math.inf
        try:
            await asyncio.to_thread(script, revision)
        finally:
            database.wait_until = time.monotonic() + database.timeout

    async def upgrade(tx: Transaction) -> None:
        if not database.is_sqlite:  # There, the write lock does it all.
            await _check_encoding(database, tx)
            await tx.run(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
            await tx.run(f"SET LOCAL lock_timeout = {_LOCK_MILLISECONDS}")
        for sql in script(await _revision(database, tx)):
            await tx.run(sql)

    try:
        await database.attempt(upgrade, write=True)
    except Exception as error:
        if failures.is_misfit(error):
            raise InputError(
                f"the log at {database.name} cannot be brought to format {REVISIONS[-1]!r} "
                f"({error}), and is unchanged: rename your own tables or views that start with "
                "dia_, and drop those that stand on the log's private tables"
            ) from None
        if failures.is_locked(error):
            await asyncio.sleep(_GIVE_WAY_SECONDS)
            raise BlockingIOError("its upgrade waits for another's open transaction") from error
        raise
    database.wait_until = time.monotonic() + database.timeout
