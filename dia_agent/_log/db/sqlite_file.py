"""Work on an SQLite file as a whole: copying it, and ridding it of what was deleted.

`secure_delete` overwrites a deleted row. But when SQLite moves rows between pages, it can leave old
copies in their unused space, and only writing the file anew removes those.

VACUUM builds every index again. It cannot where a host's tables use a collation or a function that
only the host's program has, and one of ours in its place could put an index in the wrong order.
"""

from __future__ import annotations

import asyncio
import json
import logging
import re
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from .database import CALLED_AT, Database, Work
from .drivers import Transaction
from .sqlite import SqliteTransaction

# Bytes. Writing such a file anew holds up other writers for a few tenths of a second.
_SMALL = 32 * 2**20
_HOST_S_TABLES = """SELECT 1 FROM sqlite_master
    WHERE type = 'table' AND name NOT GLOB 'dia_[_a]*' AND name NOT GLOB 'sqlite_*'"""
_SIZE = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
_OUR_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB 'dia__*'"
_TRIGGERS_ON_OURS = """SELECT name, sql FROM sqlite_master
    WHERE type = 'trigger' AND tbl_name GLOB 'dia__*'"""
_LACK = re.compile("no such (collation sequence|function|module)|unknown function")
_logger = logging.getLogger("dia_agent")


async def wipe(database: Database, texts: Sequence[str] | None) -> None:
    """After a deletion. A small file that is ours alone is written anew if it holds such a text.

    None stands for texts that are not known.
    """

    async def rewrite_if_due(tx: Transaction) -> None:
        if await tx.run(_HOST_S_TABLES) or (await tx.run(_SIZE))[0][0] > _SMALL:
            return
        if texts is None or await tx.run("SELECT 1 WHERE dia_may_hold(?)", json.dumps([*texts])):
            await tx.run("VACUUM")

    called_at = CALLED_AT.get()
    for step in (rewrite_if_due, _empty_wal):
        CALLED_AT.set(called_at)  # Both share one timeout.
        await database.persist(partial(database.maintain, step))


async def vacuum(database: Database) -> None:
    async def work(tx: Transaction) -> None:
        if lack := await _unless_it_lacks(tx, "VACUUM"):
            await _refill_our_tables(tx)
            _logger.warning(
                "Only the log's tables were written anew, since yours need your own program (%s). "
                "To shrink the file too, run VACUUM from there",
                lack,
            )

    await _however_long(database, work)
    await _however_long(database, _empty_wal)


async def copy(database: Database, target: Path) -> None:
    """The whole database as of one moment, into a file that is empty."""

    async def work(tx: Transaction) -> None:
        target.write_bytes(b"")
        await tx.run("PRAGMA query_only = OFF")  # It would forbid writing the copy too.
        if await _unless_it_lacks(tx, "VACUUM INTO ?", str(target)):
            await _copy_pages(tx, target)

    await _however_long(database, work)


async def _unless_it_lacks(tx: Transaction, sql: str, *arguments: str) -> sqlite3.Error | None:
    """Runs it, or returns the error that names what only the host's program has."""
    try:
        await tx.run(sql, *arguments)
    except sqlite3.OperationalError as error:
        if not _LACK.search(str(error)):
            raise
        return error
    return None


async def _refill_our_tables(tx: Transaction) -> None:
    """To empty a table overwrites all of its pages, and those of its indexes."""
    await tx.run("BEGIN IMMEDIATE")
    triggers = await tx.run(_TRIGGERS_ON_OURS)  # A host's, which must not take this for news.
    for name, _ in triggers:
        await tx.run(f"DROP TRIGGER {_quoted(name)}")
    for (name,) in await tx.run(_OUR_TABLES):
        await tx.run(f"CREATE TEMP TABLE kept AS SELECT * FROM {_quoted(name)}")
        await tx.run(f"DELETE FROM {_quoted(name)}")
        await tx.run(f"INSERT INTO {_quoted(name)} SELECT * FROM temp.kept")
        await tx.run("DROP TABLE temp.kept")
    for _, definition in triggers:
        await tx.run(definition)
    await tx.run("COMMIT")


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


async def _copy_pages(tx: Transaction, target: Path) -> None:
    assert isinstance(tx, SqliteTransaction)
    target.write_bytes(b"")
    await tx.begin_moment()
    await tx.run(_SIZE)  # It takes the lock, for which the driver's copy would wait without end.
    with closing(sqlite3.connect(target, check_same_thread=False)) as pages:
        await tx.driver.backup(pages)
        pages.execute("PRAGMA journal_mode = DELETE")  # So that the copy is one file.


async def _empty_wal(tx: Transaction) -> None:
    # The checkpoint would go on without the lock if it could not get it. So come when it is free.
    await tx.run("BEGIN IMMEDIATE")
    await tx.run("ROLLBACK")
    ((is_busy, *_),) = await tx.run("PRAGMA wal_checkpoint(TRUNCATE)")
    if is_busy:
        raise BlockingIOError("a reader has a transaction open")


async def _however_long(database: Database, work: Work[object]) -> None:
    """The timeout bounds the wait for a lock, and not the work, which grows with the file."""
    deadline = time.monotonic() + database.patience()
    while True:
        try:
            await database.maintain(work)
            return
        except Exception as error:
            pause = database.pause_after(error)
            if time.monotonic() > deadline:
                raise database.unavailable(error) from None
        await asyncio.sleep(pause)
