"""Work on an SQLite file as a whole: copying it, and ridding it of what was deleted.

`secure_delete` overwrites a deleted row. But when SQLite moves rows between pages, it can leave old
copies in their unused space, and only writing the file anew removes those.
"""

from __future__ import annotations

import asyncio
import sqlite3
import time
from collections.abc import Callable, Sequence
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


async def wipe(database: Database, texts: Sequence[str] | None) -> None:
    """After a deletion. A small file that is ours alone is written anew if it holds such a text.

    None stands for texts that are not known.
    """

    def work(db: sqlite3.Connection) -> None:
        is_ours = not db.execute(_HOST_S_TABLES).fetchall()
        if is_ours and db.execute(_SIZE).fetchall()[0][0] <= _SMALL and _may_hold(db, texts):
            db.execute("VACUUM")

    called_at = CALLED_AT.get()
    for step in (work, _empty_wal):
        CALLED_AT.set(called_at)  # Both share one timeout.
        await database.persist(partial(database.maintain, _in_thread(step)))


async def vacuum(database: Database) -> None:
    for step in (lambda db: db.execute("VACUUM"), _empty_wal):
        await _however_long(database, _in_thread(step))


async def copy(database: Database, target: Path) -> None:
    """The whole database as of one moment, into a file that is empty."""

    def work(db: sqlite3.Connection) -> None:
        target.write_bytes(b"")
        db.execute("PRAGMA query_only = OFF")  # It would forbid writing the copy too.
        db.execute("VACUUM INTO ?", [str(target)])

    await _however_long(database, _in_thread(work))


def _may_hold(db: sqlite3.Connection, texts: Sequence[str] | None) -> bool:
    """Through SQLite: to open and close the file here would drop this process's locks on it."""
    if texts is None or not hasattr(db, "serialize"):
        return True
    content = db.serialize()
    return any(text.encode() in content for text in texts)


def _empty_wal(db: sqlite3.Connection) -> None:
    # The checkpoint would go on without the lock if it could not get it. So come when it is free.
    db.execute("BEGIN IMMEDIATE")
    db.execute("ROLLBACK")
    ((is_busy, *_),) = db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    if is_busy:
        raise BlockingIOError("a reader has a transaction open")


def _in_thread(step: Callable[[sqlite3.Connection], object]) -> Work[object]:
    async def work(tx: Transaction) -> object:
        assert isinstance(tx, SqliteTransaction)
        return await tx.call(step)

    return work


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
