"""Connections to PostgreSQL, direct or through a pooler.

A pooler in transaction mode gives each transaction any of its server connections. So behind one,
nothing outlasts a transaction: settings are local, statements have no names, and even a read is a
transaction. The experiment's lock and the migration's end with their transactions anyway.
"""

from __future__ import annotations

import os
import ssl
from typing import Any
from urllib.parse import urlencode
from weakref import WeakSet

import asyncpg
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from .._base.errors import InputError
from .urls import PostgresServers

# A plan that was prepared while a table was empty would go on scanning it as it grows.
_PLANNER = "SET {scope} enable_seqscan = off; SET {scope} jit = off"
# A frozen process must not hold the experiment's lock for long.
_IDLE_LIMIT = "SET {scope} idle_in_transaction_session_timeout = '5s'"
# Any other value waits for the disk, and perhaps for a replica too, so it is left as it is.
_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', true) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"
# Seconds. A statement may wait this long, or the agent's timeout, before its connection is dropped.
_LEAST_COMMAND_TIMEOUT = 30


class Connector:
    """Tries the URL's hosts in turn, starting with the one that answered last."""

    def __init__(self, servers: PostgresServers, *, timeout: float, read_only: bool) -> None:
        self._hosts, self._timeout, self._read_only = list(servers.hosts), timeout, read_only
        self._options = {"application_name": "dia-agent", **servers.options}
        wanted = self._options.get("target_session_attrs", "any")
        if len(self._hosts) > 1 and wanted == "any" and not read_only:
            self._options["target_session_attrs"] = "read-write"
        self._pooled = False
        self._connections: WeakSet[Any] = WeakSet()
        _check_certificates(self._options)

    def engine(self) -> AsyncEngine:
        unnamed = {"prepared_statement_cache_size": 0, "prepared_statement_name_func": lambda: ""}
        return create_async_engine(
            "postgresql+asyncpg://",
            connect_args={"async_creator_fn": self._connect, **unnamed},
            pool_size=3,
            pool_reset_on_return=None,
        )

    def begin(self, *, write: bool) -> str | None:
        """The SQL that starts a transaction. None for a read that needs none."""
        if not self._pooled:
            return f"{_BEGIN}; {_DURABLE}" if write else None
        parts = [_IDLE_LIMIT, _DURABLE] if write else []
        begin = _BEGIN + " READ ONLY" * self._read_only
        return "; ".join([begin, _PLANNER, *parts]).format(scope="LOCAL")

    def hang_up(self) -> None:
        """End every connection without a word to the server."""
        for connection in list(self._connections):
            connection.terminate()

    async def _connect(self) -> Any:
        errors = []
        for host in list(self._hosts):
            try:
                return await self._connect_to(host)
            except (OSError, asyncpg.PostgresError, asyncpg.InternalClientError) as error:
                errors.append(error)
                self._hosts = [*(other for other in self._hosts if other is not host), host]
        # That one host is a standby says least about why the primary did not answer.
        raise min(errors, key=lambda error: isinstance(error, asyncpg.InternalClientError))

    async def _connect_to(self, host: dict[str, str]) -> Any:
        options, pooled = self._options | host, self._pooled
        connection = await asyncpg.connect(
            f"postgresql://?{urlencode(options)}",
            ssl=_system_authorities(options),
            timeout=self._timeout / len(self._hosts),
            command_timeout=max(self._timeout, _LEAST_COMMAND_TIMEOUT),
            **({"statement_cache_size": 0} if pooled else {}),
        )
        self._connections.add(connection)
        try:
            if pooled or await self._prepare_session(connection):
                return connection
        except BaseException:
            connection.terminate()
            raise
        self._pooled = True
        await connection.close()
        return await self._connect_to(host)

    async def _prepare_session(self, connection: Any) -> bool:
        """False if it is a pooler's, which announces a process id of its own making."""
        is_own = f"SELECT 1 WHERE pg_backend_pid() = {connection.get_server_pid()}"
        if await connection.execute(is_own) != "SELECT 1":
            return False
        settings = [_PLANNER, _IDLE_LIMIT]
        if self._read_only:
            settings.append("SET default_transaction_read_only = on")
        await connection.execute("; ".join(settings).format(scope="SESSION"))
        return True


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
