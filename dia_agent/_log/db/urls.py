"""Database URLs: SQLAlchemy's for SQLite, and for PostgreSQL also all that psql takes."""

from __future__ import annotations

import importlib.util
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, unquote_plus

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from ..._base.errors import InputError, masked

_EXAMPLES = "give sqlite:///log.db or postgresql://user:password@host/database"
_HOST = r"(\[[^\]/?]*\]|[^:,/?@]*)(?::(\d*))?"
_PLACE = rf"(?P<hosts>{_HOST}(?:,{_HOST})*)(?:/(?P<dbname>[^?]*))?(?:\?(?P<query>.*))?"
_CREDENTIALS = r"(?P<user>[^:/]*)(?::(?P<password>[^@]*))?@"
_SYNONYMS = {
    "ssl": "sslmode",
    "database": "dbname",
    "fallback_application_name": "application_name",
}
_CHOICES = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "channel_binding": ("disable", "prefer", "require"),
    "gssencmode": ("disable", "prefer", "require"),
    "target_session_attrs": (
        "any",
        "read-write",
        "read-only",
        "primary",
        "standby",
        "prefer-standby",
    ),
}
# libpq's options that asyncpg lacks, and that change neither the server nor the security. The
# agent's own timeout notices a dead connection, and a pooler is recognized without being named.
_IGNORED = re.compile(
    "connect_timeout|keepalives(_idle|_interval|_count)?|tcp_user_timeout|client_encoding"
    "|channel_binding|gssencmode|gssdelegation|sslcompression|sslsni|sslcertmode|sslkeylogfile"
    "|load_balance_hosts|(min|max)_protocol_version|pgbouncer"
    # SQLAlchemy hands these to its driver, so they are no settings of the server.
    "|async_fallback|(command_)?timeout|max_cached_statement_lifetime|max_cacheable_statement_size"
    "|prepare_threshold|(prepared_)?statement_cache_size"
)
# With 0, a URL says that its pooler keeps no prepared statements.
_CACHE_SIZES = ("prepared_statement_cache_size", "statement_cache_size")
# The variables that stand in for options which a URL lacks. asyncpg reads all the others itself.
_ENVIRONMENT = {
    "options": "PGOPTIONS",
    "application_name": "PGAPPNAME",
    "hostaddr": "PGHOSTADDR",
    "target_session_attrs": "PGTARGETSESSIONATTRS",
    "channel_binding": "PGCHANNELBINDING",
    "gssencmode": "PGGSSENCMODE",
    "require_auth": "PGREQUIREAUTH",
    "requirepeer": "PGREQUIREPEER",
    "requiressl": "PGREQUIRESSL",
    "sslcrldir": "PGSSLCRLDIR",
}
# It reads these too, but we act on them. A service's file comes before them, so then we do not.
_TLS_ENVIRONMENT = {
    "sslmode": "PGSSLMODE",
    "sslrootcert": "PGSSLROOTCERT",
    "sslcert": "PGSSLCERT",
    "sslkey": "PGSSLKEY",
}
# Those that promise a check which asyncpg cannot make.
_UNSUPPORTED = ("require_auth", "requirepeer", "sslcrldir")


@dataclass(frozen=True)
class SqliteFile:
    url: str
    path: Path


@dataclass(frozen=True)
class PostgresServers:
    url: str = field(repr=False)
    hosts: list[dict[str, str]]
    """The options "host" and "port" of each, in the order to try them."""
    options: dict[str, str] = field(repr=False)
    """libpq's that asyncpg knows. It sends any other to the server as a setting."""
    may_prepare: bool = True


def parse_url(database: object) -> SqliteFile | PostgresServers:
    text = database.render_as_string(False) if isinstance(database, URL) else str(database)
    if scheme := re.match(r"postgres(ql)?(\+\w+)?://", text):
        return _postgres(text[scheme.end() :])
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(f"{masked(text)!r} is not a database URL: {_EXAMPLES}") from None
    if url.get_backend_name() != "sqlite":
        raise InputError(f"{masked(text)} is not SQLite or PostgreSQL: {_EXAMPLES}")
    if not url.database or re.search(r":memory:|^file:", url.database):
        raise InputError(
            f"{text} is not a plain file: the worker's process must open the log too, and "
            "a log in memory would not be durable, so give a path such as sqlite:///log.db"
        )
    path = os.path.abspath(url.database)
    return SqliteFile(URL.create("sqlite", database=path).render_as_string(), Path(path))


def _postgres(rest: str) -> PostgresServers:
    url = f"postgresql://{rest}"
    if importlib.util.find_spec("asyncpg") is None:
        raise InputError("PostgreSQL needs asyncpg: install dia-agent with the extra [postgres]")
    # A password may hold a bare / or ?, but not both. Only in the query is an @ just an @.
    has_credentials = "@" in rest.partition("/")[0] or "@" in rest.partition("?")[0]
    patterns = (_CREDENTIALS + _PLACE, _PLACE)[:: 1 if has_credentials else -1]
    match = re.fullmatch(patterns[0], rest) or re.fullmatch(patterns[1], rest)
    if match is None:
        if rest.count("@") > 1:
            raise InputError(f"{masked(url)} has an @ in its password: write it as %40")
        raise InputError(f"{masked(url)!r} is not a database URL: {_EXAMPLES}")
    parts = match.groupdict()
    options = {name: unquote(parts.get(name) or "") for name in ("user", "password", "dbname")}
    query = _query(parts["query"] or "")
    variables = _variables_for(query)
    query |= {name: os.environ[variable] for name, variable in variables.items()}
    hosts = _hosts(parts["hosts"], query)
    options = {name: value for name, value in (options | query).items() if value}
    _check(options, variables)
    may_prepare = all(options.get(name) != "0" for name in _CACHE_SIZES)
    return PostgresServers(url, hosts, _for_asyncpg(options), may_prepare)


def _variables_for(query: dict[str, str]) -> dict[str, str]:
    """By option: the variables of the environment that count. As in libpq, the URL wins."""
    has_service = "service" in query or "PGSERVICE" in os.environ
    known = _ENVIRONMENT if has_service else _ENVIRONMENT | _TLS_ENVIRONMENT
    return {name: one for name, one in known.items() if name not in query and os.environ.get(one)}


def _query(text: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for pair in filter(None, text.split("&")):
        name, _, value = pair.partition("=")
        name = _SYNONYMS.get(name, unquote(name))
        # To libpq a plus is a plus, and to SQLAlchemy a space. Only in a password is it likely one.
        value = unquote(value) if name.endswith("password") else unquote_plus(value)
        is_another_host = name == "host" and name in options  # SQLAlchemy's way to give several.
        options[name] = f"{options[name]},{value}" if is_another_host else value
    return options


def _hosts(written: str, query: dict[str, str]) -> list[dict[str, str]]:
    """Takes the options that name hosts out of `query`. As in libpq, they win."""
    pairs = [_host_and_port(unquote(one)) for one in written.split(",")]
    named, numeric = query.pop("host", ""), query.pop("hostaddr", "")
    needs_name = query.get("sslmode") == "verify-full"
    ports = [port for _, port in pairs]
    if other := (named or numeric) if needs_name else (numeric or named):
        pairs = [_host_and_port(one) for one in other.split(",")]
    if query_ports := query.pop("port", ""):
        ports, pairs = query_ports.split(","), [(host, "") for host, _ in pairs]
    if len(ports) not in (1, len(pairs)):
        raise InputError(f"the URL has {len(pairs)} hosts and {len(ports)} ports: give one each")
    hosts = []
    for index, (host, own_port) in enumerate(pairs):
        port = own_port or (ports[index % len(ports)] if other or query_ports else "")
        if port and not (re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 65536):
            raise InputError(f"the URL's port is {port!r}: give a number from 1 to 65535")
        hosts.append({name: value for name, value in (("host", host), ("port", port)) if value})
    return hosts


def _host_and_port(text: str) -> tuple[str, str]:
    if text.startswith("/"):  # The folder of a socket, which may hold colons itself.
        folder = re.fullmatch(r"(.*?)(?::(\d+))?", text, re.DOTALL)
        assert folder is not None
        return folder[1], folder[2] or ""
    match = re.fullmatch(_HOST, text)
    return (match[1], match[2] or "") if match else (f"[{text}]", "")  # Or bare IPv6.


def _check(options: dict[str, str], variables: dict[str, str]) -> None:
    for name, value in options.items():
        given = variables.get(name, name)
        if value not in _CHOICES.get(name, [value]) and (name, value) != ("sslmode", "true"):
            raise InputError(f"{given} is {value!r}: give one of {', '.join(_CHOICES[name])}")
        if name in _UNSUPPORTED or (name, value) == ("gssencmode", "require"):
            place = "the environment" if name in variables else "the URL"
            raise InputError(
                f"{place} has {given}={value}, which the driver asyncpg cannot enforce: "
                "remove it, and use sslmode=verify-full"
            )


def _for_asyncpg(options: dict[str, str]) -> dict[str, str]:
    needs_tls = options.pop("requiressl", "0") == "1" or options.get("sslmode") == "true"
    if needs_tls and not options.get("sslmode", "").startswith("verify"):
        options["sslmode"] = "require"
    # asyncpg has no channel binding. Checking the certificate shuts out the same man in the middle.
    if options.get("channel_binding") == "require" or options.get("sslrootcert") == "system":
        options["sslmode"] = "verify-full"
        options.setdefault("sslrootcert", "system")
    return {name: value for name, value in options.items() if not _IGNORED.fullmatch(name)}
