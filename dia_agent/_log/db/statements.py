"""Statements that are built from the tables, compiled once, and handed to the driver.

SQLAlchemy's own execution would cost a lone caller several more trips to SQLite's thread for
each statement. Values are passed by name, and rows are read by name.
"""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import repeat
from typing import Any

from sqlalchemy import (
    ClauseElement,
    Column,
    ColumnElement,
    Dialect,
    Double,
    Table,
    bindparam,
    cast,
    literal_column,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import visitors
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.expression import FunctionElement


@dataclass(frozen=True)
class Compiled:
    sql: str
    parameters: Sequence[str]
    """In the order that the driver takes them."""
    constants: Mapping[str, Any]

    def arguments(self, values: Mapping[str, Any]) -> list[Any]:
        given = {**self.constants, **values}
        return [given[name] for name in self.parameters]

    def rows(self, values: Mapping[str, Any]) -> list[Sequence[Any]]:
        """The arguments of many rows: a list has a value for each, and any other is shared."""
        arguments = self.arguments(values)
        if not any(isinstance(value, list) for value in arguments):
            return [arguments]
        columns = [value if isinstance(value, list) else repeat(value) for value in arguments]
        return list(zip(*columns, strict=False))


@dataclass(frozen=True)
class Bulk:
    """A write of many rows on PostgreSQL as one statement, which is several times as fast."""

    template: str
    """SQL in which $1 is the experiment, and {rows} has a column for each of the `columns`."""
    table: Table
    columns: Sequence[str]

    def bound(self, values: Mapping[str, Any], count: int) -> tuple[str, list[Any]]:
        kinds = (self.table.c[name].type.compile(_dialect("postgresql")) for name in self.columns)
        arrays = ", ".join(f"${place}::{kind}[]" for place, kind in enumerate(kinds, 2))
        rows = f"unnest({arrays}) AS new ({', '.join(self.columns)})"
        given = (values.get(name, values.get("row")) for name in self.columns)
        lists = [one if isinstance(one, list) else [one] * count for one in given]
        return self.template.format(rows=rows), [values["experiment"], *lists]


class Statement:
    def __init__(
        self,
        clause: ClauseElement,
        *,
        postgresql: ClauseElement | None = None,
        bulk: Bulk | None = None,
    ) -> None:
        """`postgresql` replaces the clause there, for what SQLAlchemy builds by dialect."""
        self.bulk = bulk
        self._clause = clause
        self._postgresql_clause = clause if postgresql is None else postgresql
        self._compiled: dict[tuple[str, str], Compiled] = {}

    def compiled(self, dialect: str, revision: str) -> Compiled:
        """For "sqlite" or "postgresql", and a log that may be of an earlier revision."""
        if (dialect, revision) not in self._compiled:
            clause = self._clause if dialect == "sqlite" else self._postgresql_clause
            self._compiled[dialect, revision] = _compiled(
                _as_of(revision, clause), _dialect(dialect)
            )
        return self._compiled[dialect, revision]

    @cached_property
    def row(self) -> Any:
        """The named tuple of a row of the result."""
        return namedtuple("Row", self._clause.exported_columns.keys())  # type: ignore[attr-defined]


@cache
def _dialect(name: str) -> Dialect:
    from sqlalchemy.dialects.postgresql.asyncpg import PGDialect_asyncpg
    from sqlalchemy.dialects.sqlite.base import SQLiteDialect

    if name == "sqlite":
        return SQLiteDialect(paramstyle="qmark")
    return PGDialect_asyncpg(paramstyle="numeric_dollar")  # type: ignore[no-untyped-call]


def _as_of(revision: str, clause: Any) -> Any:
    """With the defaults in place of the columns that later revisions added."""

    def default(element: Any, **_: Any) -> Any:
        if isinstance(element, Column) and element.info.get("since", "") > revision:
            value: Any = element.server_default
            return cast(literal_column("NULL" if value is None else f"'{value.arg}'"), element.type)
        return None

    is_older = any(default(element) is not None for element in visitors.iterate(clause))
    return visitors.replacement_traverse(clause, {}, default) if is_older else clause


def _compiled(clause: ClauseElement, dialect: Dialect) -> Compiled:
    compiled = clause.compile(dialect=dialect)
    assert isinstance(compiled, SQLCompiler)
    constants = {
        name: bind.value for bind, name in compiled.bind_names.items() if not bind.required
    }
    return Compiled(str(compiled), compiled.positiontup or (), constants)


def of_experiment(table: Table) -> ColumnElement[bool]:
    """The rows of the experiment whose id is the value `experiment`."""
    return table.c.experiment_id == bindparam("experiment")


def of_experiment_unindexed(table: Table) -> ColumnElement[bool]:
    """The same, for look-ups by an id.

    A planner without statistics takes a young experiment to be tiny, and would scan all of it by
    the primary key. The sum leaves it only the id's index.
    """
    return table.c.experiment_id + literal_column("0") == bindparam("experiment")


def by_name(*columns: str) -> dict[str, Any]:
    """For an INSERT or an UPDATE: each column takes the value of its own name."""
    return {name: bindparam(name) for name in columns}


def insert(table: Table, *columns: str) -> Statement:
    """Rows of one experiment."""
    values = by_name(*columns)
    values["experiment_id"] = bindparam("experiment")
    sql = f"INSERT INTO {table} (experiment_id, {', '.join(columns)}) SELECT $1, * FROM {{rows}}"
    return Statement(table.insert().values(values).inline(), bulk=Bulk(sql, table, columns))


def update(table: Table, *columns: str) -> Statement:
    """Of one experiment's rows, each by its `seq`."""
    is_row = of_experiment(table) & (table.c.seq == bindparam("row"))
    changes = ", ".join(f"{name} = new.{name}" for name in columns)
    # A planner without statistics would scan the whole experiment for a plain join.
    place = f"SELECT ctid FROM {table} WHERE experiment_id = $1 AND seq = new.seq"
    sql = f"""UPDATE {table} AS old SET {changes}
        FROM (SELECT *, ({place}) AS place FROM {{rows}} OFFSET 0) AS new
        WHERE old.ctid = new.place"""
    clause = table.update().values(by_name(*columns)).where(is_row)
    return Statement(clause, bulk=Bulk(sql, table, ("seq", *columns)))


def upsert(table: Table, changes: Callable[[Any], dict[str, Any]]) -> Statement:
    """Whole rows of one experiment. `changes` says what a new row makes of one with its key."""

    def clause(dialect: Any) -> Any:
        values: dict[str, Any] = by_name(*table.c.keys()) | {
            "experiment_id": bindparam("experiment")
        }
        new = dialect.insert(table).values(values)
        key = list(table.primary_key.columns)
        return new.on_conflict_do_update(index_elements=key, set_=changes(new.excluded)).inline()

    return Statement(clause(sqlite), postgresql=clause(postgresql))


def as_columns(fields: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, list[Any]]:
    """Rows as the values of a write."""
    columns = zip(*rows, strict=True) if rows else [()] * len(fields)
    return dict(zip(fields, map(list, columns), strict=True))


class Now(FunctionElement[float]):
    """The database's clock in seconds, so that hosts need not agree on the time."""

    type = Double()
    inherit_cache = True


@compiles(Now)
def _now(_: Now, compiler: SQLCompiler, **__: Any) -> str:
    if compiler.dialect.name == "postgresql":
        return "CAST(extract(epoch FROM clock_timestamp()) AS double precision)"
    return "(julianday('now') - 2440587.5) * 86400"


class Among(FunctionElement[Any]):
    """`Among(column, bindparam(name))`: the column's text is in a list.

    It has one parameter whatever the list's length, so that the statement stays prepared.
    """

    inherit_cache = True


@compiles(Among)
def _among(element: Among, compiler: SQLCompiler, **options: Any) -> str:
    column, values = (compiler.process(clause, **options) for clause in element.clauses)
    if compiler.dialect.name == "postgresql":
        return f"{column} = ANY({values})"
    return f"{column} IN (SELECT value FROM json_each({values}))"
