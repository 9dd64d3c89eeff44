"""Telling a database's failures apart: a busy file, an outage, or a mistake in the set-up."""

from __future__ import annotations

import re
import sqlite3
import ssl

_SQLITE_MISTAKES = ("NOTADB", "CORRUPT", "CANTOPEN", "READONLY", "PERM", "AUTH")
# Of those, the ones that pass by themselves while another process recovers the file.
_SQLITE_PASSING = ("READONLY_RECOVERY", "READONLY_CANTLOCK", "READONLY_CANTINIT")
# PostgreSQL's classes and codes: an unsupported feature, a bad setting, a standby, bad credentials,
# no such database or schema, no permission or no such object, a setting that cannot be changed.
_POSTGRES_MISTAKES = ("0A", "22023", "25006", "28", "3D", "3F", "42", "55P02")
# PgBouncer has one code for everything, outages included, so its words decide. The second code is
# asyncpg's for the same words, when they come just before the connection ends.
_POOLER_CODES = ("08P01", "08003")
_POOLER_MISTAKES = re.compile(
    "unsupported|no such (database|user)|authentication failed|not allowed|SSL required"
    "|login rejected|does not exist|bouncer config error"
)
_DRIVER_MISTAKES = ("ClientConfigurationError", "TargetServerAttributeNotMatched")


def is_busy(error: BaseException) -> bool:
    return _sqlite_name(error).startswith("BUSY")


def is_locked(error: BaseException) -> bool:
    """Whether PostgreSQL gave up waiting for a lock."""
    return _state(error) == "55P03"


def is_cut_off(error: BaseException) -> bool:
    """Whether the server has gone, has gone silent, or is now a standby."""
    is_lost = isinstance(error, TimeoutError | ConnectionError)
    return is_lost or _state(error).startswith(("08", "57P", "25006"))


def is_the_databases(error: BaseException) -> bool:
    """False for our own errors, and for a value that the database will never take."""
    if isinstance(error, sqlite3.DataError | sqlite3.ProgrammingError):
        return False
    if _state(error).startswith(("22", "54")) and not is_mistake(error):
        return False
    is_asyncpgs = type(error).__module__.startswith("asyncpg")
    return is_asyncpgs or isinstance(error, sqlite3.Error | OSError)


def is_misfit(error: BaseException) -> bool:
    """Whether a statement does not suit the schema, as when a name is taken or is missing."""
    is_forbidden = _state(error) == "42501"
    return _sqlite_name(error) == "ERROR" or (
        _state(error).startswith(("42", "2B")) and not is_forbidden
    )


def is_mistake(error: BaseException) -> bool:
    """Whether somebody must change the URL, the rights or the server before it can work."""
    if name := _sqlite_name(error):
        is_unfit = name.startswith(_SQLITE_MISTAKES) and name not in _SQLITE_PASSING
        return is_unfit or is_misfit(error)
    if _state(error) in _POOLER_CODES:
        return _POOLER_MISTAKES.search(str(error)) is not None
    if isinstance(error, ssl.SSLError):
        return not isinstance(error, ssl.SSLEOFError | ssl.SSLSyscallError | ssl.SSLZeroReturnError)
    return (
        _state(error).startswith(_POSTGRES_MISTAKES)
        or type(error).__name__ in _DRIVER_MISTAKES
        or "rejected SSL upgrade" in str(error)
    )


def _sqlite_name(error: BaseException) -> str:
    return str(getattr(error, "sqlite_errorname", "")).removeprefix("SQLITE_")


def _state(error: BaseException) -> str:
    return str(getattr(error, "sqlstate", None) or "")
