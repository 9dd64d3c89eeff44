"""Connections to PostgreSQL, direct or through a pooler.

A pooler in transaction mode gives each transaction any of its server connections. So behind one,
nothing outlasts a transaction: settings are local, statements have no names, and even a read is a
transaction. The experiment's lock and the migration's end with their transactions anyway.
"""

from __future__ import annotations

import asyncio
import math
import os
import ssl
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlencode

import asyncpg

from ..._base.errors import InputError
from .drivers import Transaction
from .statements import Statement
from .urls import PostgresServers

# For fewer rows, a statement for each is as fast.
_BULK_ROWS = 50
# Seconds for which a frozen or cut-off process may hold the experiment's lock: twice the timeout,
# within these bounds. The lower leaves time to prepare a large commit.
_LEAST_IDLE, _MOST_IDLE = 1, 5
# Any other value waits for the disk, and perhaps for a replica too, so it is left as it is.
_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', true) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"
_BEGIN_MOMENT = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
# A moment holds up no writer, so it may last. The second setting came with PostgreSQL 17.
_UNHURRIED = (
    "SET LOCAL idle_in_transaction_session_timeout = 0; "
    "SELECT set_config('transaction_timeout', '0', true) "
    "WHERE current_setting('transaction_timeout', true) IS NOT NULL"
)
# By target_session_attrs. The driver would go by the greeting, which a pooler keeps from before a
# failover, and gives even while its server is down.
_SUITS = {
    "read-write": "current_setting('transaction_read_only') = 'off'",
    "read-only": "current_setting('transaction_read_only') = 'on'",
    "primary": "NOT pg_is_in_recovery()",
    "standby": "pg_is_in_recovery()",
}


class PostgresConnector:
    """Tries the URL's hosts in turn, starting with the one that answered last."""

    def __init__(self, servers: PostgresServers, *, timeout: float, read_only: bool) -> None:
        self._hosts, self._timeout, self._read_only = list(servers.hosts), timeout, read_only
        self._options = {"application_name": "dia-agent", **servers.options}
        self._wanted = self._options.get("target_session_attrs", "any")
        self._options["target_session_attrs"] = "any"
        if len(self._hosts) > 1 and self._wanted == "any" and not read_only:
            self._wanted = "read-write"
        self._pooled = not servers.may_prepare
        _check_certificates(self._options)

    async def connect(self) -> Transaction:
        errors = []
        for host in list(self._hosts):
            try:
                async with asyncio.timeout(self._timeout / len(self._hosts)):
                    connection = await self._connect_to(host)
                begin = _Begin(self._begin(False), self._begin(True), self._begin_moment())
                return _PostgresTransaction(connection, begin, self._timeout)
            except (OSError, asyncpg.PostgresError, asyncpg.InternalClientError) as error:
                errors.append(error)
                self._hosts = [*(other for other in self._hosts if other is not host), host]
        # That one host is a standby says least about why the primary did not answer.
        raise min(errors, key=lambda error: isinstance(error, asyncpg.InternalClientError))

    def _begin(self, write: bool) -> str | None:
        """The SQL that starts a transaction. None for a read that needs none."""
        if not (write or self._pooled):
            return None
        settings = self._settings("LOCAL") if self._pooled else []
        begin = _BEGIN + " READ ONLY" * self._read_only
        return "; ".join([begin, *settings, *[_DURABLE] * write])

    def _begin_moment(self) -> str:
        settings = self._settings("LOCAL") if self._pooled else []
        return "; ".join([_BEGIN_MOMENT, *settings, _UNHURRIED])

    def _settings(self, scope: str) -> list[str]:
        """All that we depend on, whatever the server's defaults are."""
        seconds = {
            # The server gives up when we do, or it would keep a connection for every attempt.
            "statement_timeout": self._timeout,
            "lock_timeout": self._timeout / 2,  # Earlier, so that the error names the lock.
            "idle_in_transaction_session_timeout": min(
                max(2 * self._timeout, _LEAST_IDLE), _MOST_IDLE
            ),
        }
        settings = {
            **{name: min(math.ceil(1000 * one), 2**31 - 1) for name, one in seconds.items()},
            # A plan that was prepared while a table was empty would go on scanning it as it grows.
            "enable_seqscan": "off",
            "jit": "off",
        }
        if scope == "SESSION":  # For the reads that are no transaction.
            settings["default_transaction_isolation"] = "'read committed'"
            settings |= {"default_transaction_read_only": "on"} if self._read_only else {}
        return [f"SET {scope} {name} = {value}" for name, value in settings.items()]

    async def _connect_to(self, host: dict[str, str]) -> Any:
        options, pooled = self._options | host, self._pooled
        connection = await asyncpg.connect(
            f"postgresql://?{urlencode(options)}",
            ssl=_system_authorities(options),
            timeout=None,
            command_timeout=self._timeout,  # Then a connection counts as gone silent.
            **({"statement_cache_size": 0} if pooled else {}),
        )
        try:
            if not await _holds(connection, _SUITS.get(self._wanted, "TRUE")):
                raise asyncpg.TargetServerAttributeNotMatched(
                    f"None of the hosts is {self._wanted}"
                )
            if pooled:
                return connection
            # A pooler announces a process id of its own making.
            if await _holds(connection, f"pg_backend_pid() = {connection.get_server_pid()}"):
                await connection.execute("; ".join(self._settings("SESSION")))
                return connection
        except BaseException:
            connection.terminate()
            raise
        self._pooled = True
        connection.terminate()
        return await self._connect_to(host)


class _Begin(NamedTuple):
    """The SQL that starts each kind of transaction."""

    read: str | None
    write: str | None
    moment: str


class _PostgresTransaction(Transaction):
    def __init__(self, connection: Any, begin: _Begin, timeout: float) -> None:
        self._connection, self._begin, self._timeout = connection, begin, timeout
        self._ending: list[str] = []

    async def begin(self, *, write: bool) -> None:
        await self._start(self._begin.write if write else self._begin.read)

    async def begin_moment(self) -> None:
        await self._start(self._begin.moment)

    async def _start(self, sql: str | None) -> None:
        self._ending = ["COMMIT"] if sql else []
        if sql:
            await self._connection.execute(sql)

    def with_commit(self, sql: str) -> None:
        self._ending.insert(-1, sql)

    async def commit(self) -> None:
        if self._ending:
            # If no reply comes, half of the caller's time is left to ask what became of it.
            await self._connection.execute("; ".join(self._ending), timeout=self._timeout / 2)

    async def close(self) -> None:
        self._connection.terminate()  # It says goodbye, and waits for no answer.

    async def write(self, statement: Statement, **values: Any) -> None:
        count = max(len(one) if isinstance(one, list) else 0 for one in values.values())
        if statement.bulk and count >= _BULK_ROWS:
            sql, arguments = statement.bulk.bound(values, count)
            await self._connection.execute(sql, *arguments)
            return
        compiled = statement.compiled("postgresql", self.revision)
        if rows := compiled.rows(values):
            await self._connection.executemany(compiled.sql, rows)

    async def run(self, sql: str, *arguments: Any) -> Sequence[Sequence[Any]]:
        rows: Sequence[Sequence[Any]] = await self._connection.fetch(sql, *arguments)
        return rows

    async def _fetch(
        self, statement: Statement, values: Mapping[str, Any]
    ) -> Sequence[Sequence[Any]]:
        compiled = statement.compiled("postgresql", self.revision)
        return await self.run(compiled.sql, *compiled.arguments(values))


async def _holds(connection: Any, condition: str) -> bool:
    """It prepares nothing, so it is safe behind a pooler."""
    return bool(await connection.execute(f"SELECT 1 WHERE {condition}") == "SELECT 1")


def _check_certificates(options: dict[str, str]) -> None:
    """asyncpg would report a missing one just as it does a server's missing socket."""
    for name in ("sslrootcert", "sslcert", "sslkey", "sslcrl"):
        path = options.get(name, "system")
        if (
            path != "system"
            and options.get("sslmode") != "disable"
            and not os.access(path, os.R_OK)
        ):
            raise InputError(f"{name} is {path!r}: give the path of a file that can be read")


def _system_authorities(options: dict[str, str]) -> ssl.SSLContext | None:
    """For `sslrootcert=system`, which asyncpg would take for a file's name."""
    if options.get("sslrootcert") != "system":
        return None
    context = ssl.create_default_context()
    if "sslcert" in options:
        context.load_cert_chain(
            options["sslcert"], options.get("sslkey"), options.get("sslpassword")
        )
    return context
