"""Work on an SQLite file as a whole: copying it, and ridding it of what was deleted.

`secure_delete` overwrites a deleted row. But when SQLite moves rows between pages, it can leave old
copies in their unused space, and only writing the file anew removes those.
"""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from .database import CALLED_AT, Database, Work
from .drivers import Transaction

# Bytes. Writing such a file anew holds up other writers for a few tenths of a second.
_SMALL = 32 * 2**20
_HOST_S_TABLES = """SELECT 1 FROM sqlite_master
    WHERE type = 'table' AND name NOT GLOB 'dia_[_a]*' AND name NOT GLOB 'sqlite_*'"""
_SIZE = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"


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
    await _however_long(database, lambda tx: tx.run("VACUUM"))
    await _however_long(database, _empty_wal)


async def copy(database: Database, target: Path) -> None:
    """The whole database as of one moment, into a file that is empty."""

    async def work(tx: Transaction) -> None:
        target.write_bytes(b"")
        await tx.run("PRAGMA query_only = OFF")  # It would forbid writing the copy too.
        await tx.run("VACUUM INTO ?", str(target))

    await _however_long(database, work)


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
