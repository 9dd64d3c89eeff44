"""One small interface over aiosqlite and asyncpg, for SQL that both databases read alike.

SQLAlchemy owns the URLs, pools and migrations. Statements go straight to the driver, because its
layers would cost a lone caller several more trips to aiosqlite's thread for each one.

Placeholders are `?`. `IN ?` takes a list of text.
"""

from __future__ import annotations

import json
import re
import sqlite3
from collections.abc import Sequence
from functools import lru_cache
from itertools import count
from typing import Any, ClassVar, Protocol

Row = Sequence[Any]
OWN = "experiment_id + 0 = ?"
"""For look-ups by an id. A planner without statistics on a young experiment takes it to be tiny,
and would scan all of it by the primary key; the sum leaves it only the id's index."""


class Transaction(Protocol):
    row_lock: ClassVar[str]
    now: ClassVar[str]
    """The database's clock in seconds, so that hosts need not agree on the time."""

    async def begin(self) -> None:
        """Start a write. A failure may show only at the next `run`."""

    async def run(self, sql: str, *values: Any) -> Sequence[Row]: ...

    async def run_many(self, sql: str, rows: Sequence[Row]) -> None:
        """A write without a result. A failure may show only at the next `run`."""


class SqliteTransaction:
    """Statements without a result wait, and go to aiosqlite's thread with the next that has one.

    A trip to that thread costs as much as a small statement. aiosqlite has no public call for
    several statements, so `run` uses its private `_execute` and `_conn`.
    """

    row_lock: ClassVar[str] = ""
    now: ClassVar[str] = "(julianday('now') - 2440587.5) * 86400"

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._waiting: list[tuple[str, Sequence[Row] | None]] = []

    async def begin(self) -> None:
        # A plain BEGIN that reads and then writes fails at once if another writer came between.
        self._waiting = [("BEGIN IMMEDIATE", None)]

    async def run(self, sql: str, *values: Any) -> Sequence[Row]:
        if "IN ?" in sql:
            sql = sql.replace("IN ?", "IN (SELECT value FROM json_each(?))")
            values = tuple(json.dumps(v) if isinstance(v, list) else v for v in values)
        waiting, self._waiting = self._waiting, []

        def in_thread(db: sqlite3.Connection) -> Sequence[Row]:
            for earlier, rows in waiting:
                db.execute(earlier) if rows is None else db.executemany(earlier, rows)
            return db.execute(sql, values).fetchall()

        result: Sequence[Row] = await self._connection._execute(in_thread, self._connection._conn)
        return result

    async def run_many(self, sql: str, rows: Sequence[Row]) -> None:
        if rows:
            self._waiting.append((sql, rows))


class PostgresTransaction:
    row_lock: ClassVar[str] = "FOR UPDATE"
    now: ClassVar[str] = "CAST(extract(epoch FROM clock_timestamp()) AS double precision)"

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    async def begin(self) -> None:
        await self._connection.execute("BEGIN ISOLATION LEVEL READ COMMITTED")

    async def run(self, sql: str, *values: Any) -> Sequence[Row]:
        rows: Sequence[Row] = await self._connection.fetch(_numbered(sql), *values)
        return rows

    async def run_many(self, sql: str, rows: Sequence[Row]) -> None:
        if rows:
            await self._connection.executemany(_numbered(sql), rows)


@lru_cache(maxsize=256)
def _numbered(sql: str) -> str:
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", sql.replace("IN ?", "= ANY(?)"))


def insert(table: str, *columns: str) -> str:
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
