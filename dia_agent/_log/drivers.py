"""One small interface over aiosqlite and asyncpg. SQLAlchemy owns the pools and migrations."""

from __future__ import annotations

import json
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from .statements import Statement

Row = Any
"""A named tuple with the statement's columns."""


class Transaction(ABC):
    def __init__(self, connection: Any) -> None:
        self._connection = connection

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
    async def begin(self) -> None:
        """Start a write. A failure may show only later, as in `write`."""

    @abstractmethod
    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        """Plain SQL, such as COMMIT or a PRAGMA."""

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

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self._waiting: list[tuple[str, Sequence[Sequence[Any]] | None]] = []

    async def begin(self) -> None:
        # A plain BEGIN that reads and then writes fails at once if another writer came between.
        self._waiting = [("BEGIN IMMEDIATE", None)]

    async def write(self, statement: Statement, **values: Any) -> None:
        if rows := statement.sqlite.rows(values):
            self._waiting.append((statement.sqlite.sql, rows))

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
        arguments = statement.sqlite.arguments(values)
        arguments = [json.dumps(one) if isinstance(one, list) else one for one in arguments]
        return await self.run(statement.sqlite.sql, *arguments)


class PostgresTransaction(Transaction):
    async def begin(self) -> None:
        await self._connection.execute("BEGIN ISOLATION LEVEL READ COMMITTED")

    async def write(self, statement: Statement, **values: Any) -> None:
        if rows := statement.postgresql.rows(values):
            await self._connection.executemany(statement.postgresql.sql, rows)

    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        rows: Sequence[Sequence[Any]] = await self._connection.fetch(sql, *arguments)
        return rows

    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]:
        return await self.run(statement.postgresql.sql, *statement.postgresql.arguments(values))
