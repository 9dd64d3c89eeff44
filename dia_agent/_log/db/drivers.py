"""One small interface over aiosqlite and asyncpg."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Table

from .statements import Statement

Row = Any
"""A named tuple with the statement's columns."""


class Transaction(ABC):
    """A connection, which runs one transaction after another."""

    revision = ""
    """Of the log's format."""

    def has(self, table: Table) -> bool:
        """False in a log of an earlier revision, which is only read."""
        return bool(table.info["since"] <= self.revision)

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
    async def begin_moment(self) -> None:
        """A read whose statements all see the same commits. It may be idle for any time."""

    @abstractmethod
    def with_commit(self, sql: str) -> None:
        """Plain SQL without a result, to be run by the commit at no cost of a further trip."""

    @abstractmethod
    async def commit(self) -> None: ...

    @abstractmethod
    async def close(self) -> None:
        """Roll back, in any state. It waits for no server, and no cancellation stops it."""

    @abstractmethod
    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        """Plain SQL, such as a PRAGMA."""

    @abstractmethod
    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]: ...
