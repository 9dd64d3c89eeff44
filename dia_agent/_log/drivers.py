"""One small interface over aiosqlite and asyncpg. SQLAlchemy owns the pools and migrations."""

from __future__ import annotations

import json
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sqlalchemy import Table

from .statements import Statement

# For fewer rows, a statement for each is as fast.
_BULK_ROWS = 50
Row = Any
"""A named tuple with the statement's columns."""


class Transaction(ABC):
    def __init__(self, connection: Any, revision: str) -> None:
        self._connection, self._revision = connection, revision

    def has(self, table: Table) -> bool:
        """False in a log of an earlier revision, which is only read."""
        return bool(table.info["since"] <= self._revision)

    async def rows(self, statement: Statement, **values: Any) -> list[Row]:
        return list(map(statement.row._make, await self._fetch(statement, values)))

    async def first(self, statement: Statement, **values: Any) -> Row | None:
        rows = await self._fetch(statement, values)
        return statement.row._make(rows[0]) if rows else None

    async def one(self, statement: Statement, **values: Any) -> Row:
        """The row of a statement that always has one."""
        (row,) = await self._fetch(statement, values)
        return statement.row._make(row)

    async def columns(self, statement: Statement, **values: Any) -> Row:
        """Like `rows`, but one named tuple whose fields are whole columns."""
        rows = await self._fetch(statement, values)
        empty = [()] * len(statement.row._fields)
        return statement.row._make(zip(*rows, strict=True) if rows else empty)

    @abstractmethod
    async def write(self, statement: Statement, **values: Any) -> None:
        """A statement without a result, run once for each entry of the values that are lists.

        A failure may show only at the next statement that has a result, or at the commit.
        """

    @abstractmethod
    async def begin(self, *, write: bool) -> None:
        """A failure may show only later, as in `write`."""

    @abstractmethod
    async def commit(self) -> None: ...

    @abstractmethod
    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        """Plain SQL, such as a PRAGMA."""

    @abstractmethod
    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]: ...


class SqliteTransaction(Transaction):
    """Statements without a result wait, and go to aiosqlite's thread with the next that has one.

    A trip to that thread costs as much as a small statement. aiosqlite has no public call for
    several statements, so `run` uses its private `_execute` and `_conn`, and pyproject.toml bounds
    it to the versions tested.
    """

    def __init__(self, connection: Any, revision: str) -> None:
        super().__init__(connection, revision)
        self._waiting: list[tuple[str, Sequence[Sequence[Any]] | None]] = []
        self._writes = False

    async def begin(self, *, write: bool) -> None:
        # A plain BEGIN that reads and then writes fails at once if another writer came between.
        self._waiting, self._writes = [("BEGIN IMMEDIATE", None)] * write, write

    async def commit(self) -> None:
        if self._writes:
            await self.run("COMMIT")

    async def write(self, statement: Statement, **values: Any) -> None:
        compiled = statement.compiled("sqlite", self._revision)
        if rows := compiled.rows(values):
            self._waiting.append((compiled.sql, rows))

    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        waiting, self._waiting = self._waiting, []

        def in_thread(db: sqlite3.Connection) -> Sequence[Sequence[Any]]:
            for earlier, rows in waiting:
                if rows is None:
                    db.execute(earlier)
                else:
                    db.executemany(earlier, rows)
            return db.execute(sql, arguments).fetchall()

        connection = self._connection
        result: Sequence[Sequence[Any]] = await connection._execute(in_thread, connection._conn)
        return result

    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]:
        compiled = statement.compiled("sqlite", self._revision)
        arguments = compiled.arguments(values)
        arguments = [json.dumps(one) if isinstance(one, list) else one for one in arguments]
        return await self.run(compiled.sql, *arguments)


class PostgresTransaction(Transaction):
    def __init__(self, connection: Any, revision: str, begin: Callable[..., str | None]) -> None:
        super().__init__(connection, revision)
        self._begin, self._has_begun = begin, False

    async def begin(self, *, write: bool) -> None:
        sql = self._begin(write=write)
        self._has_begun = sql is not None
        if self._has_begun:
            await self._connection.execute(sql)

    async def commit(self) -> None:
        if self._has_begun:
            await self._connection.execute("COMMIT")

    async def write(self, statement: Statement, **values: Any) -> None:
        count = max(len(one) if isinstance(one, list) else 0 for one in values.values())
        if statement.bulk and count >= _BULK_ROWS:
            sql, arguments = statement.bulk.bound(values, count)
            await self._connection.execute(sql, *arguments)
            return
        compiled = statement.compiled("postgresql", self._revision)
        if rows := compiled.rows(values):
            await self._connection.executemany(compiled.sql, rows)

    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        rows: Sequence[Sequence[Any]] = await self._connection.fetch(sql, *arguments)
        return rows

    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]:
        compiled = statement.compiled("postgresql", self._revision)
        return await self.run(compiled.sql, *compiled.arguments(values))
