"""Telling a database's failures apart: a busy file, an outage, or a mistake in the set-up."""

from __future__ import annotations

import re
import sqlite3
import ssl

from sqlalchemy.exc import SQLAlchemyError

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


def cause_of(error: BaseException) -> BaseException:
    """The driver's own error, if SQLAlchemy has wrapped it."""
    error = getattr(error, "orig", None) or error
    is_adapted = type(error).__module__.startswith("sqlalchemy.dialects")
    return error.__cause__ if is_adapted and error.__cause__ else error


def is_busy(error: BaseException) -> bool:
    return _sqlite_name(cause_of(error)).startswith("BUSY")


def is_the_databases(error: BaseException) -> bool:
    """False for our own errors, and for a value that the database will never take."""
    cause = cause_of(error)
    if isinstance(cause, sqlite3.DataError | sqlite3.ProgrammingError):
        return False
    if _state(cause).startswith(("22", "54")) and not is_mistake(cause):
        return False
    is_asyncpgs = type(error).__module__.startswith("asyncpg")
    return is_asyncpgs or isinstance(error, sqlite3.Error | OSError | SQLAlchemyError)


def is_mistake(error: BaseException) -> bool:
    """Whether somebody must change the URL, the rights or the server before it can work."""
    cause = cause_of(error)
    if name := _sqlite_name(cause):
        is_foreign = str(cause).startswith(("no such table", "no such column"))
        return is_foreign or (name.startswith(_SQLITE_MISTAKES) and name not in _SQLITE_PASSING)
    if _state(cause) in _POOLER_CODES:
        return _POOLER_MISTAKES.search(str(cause)) is not None
    if isinstance(cause, ssl.SSLError):
        return not isinstance(cause, ssl.SSLEOFError | ssl.SSLSyscallError | ssl.SSLZeroReturnError)
    return (
        _state(cause).startswith(_POSTGRES_MISTAKES)
        or type(cause).__name__ in _DRIVER_MISTAKES
        or "rejected SSL upgrade" in str(cause)
    )


def _sqlite_name(error: BaseException) -> str:
    return str(getattr(error, "sqlite_errorname", "")).removeprefix("SQLITE_")


def _state(error: BaseException) -> str:
    return str(getattr(error, "sqlstate", None) or "")
