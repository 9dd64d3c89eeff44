"""Checks of single values as they come in. Each returns the value in the form that is stored."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from numbers import Integral, Real
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np

from . import limits
from .errors import InputError, shown

DAY = 86_400.0
Kinds = Mapping[str, str | Sequence[str]]
Time = datetime | date | str | float
Values = dict[str, float | str]

_NUMBERS = float, int, Real, Decimal, np.bool_
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_YEAR_3000 = 32_503_680_000
# No grouping and no decimal comma: "1,234" has two readings.
_NUMERAL = re.compile(r"\s*[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?\s*", re.ASCII)
_TRUTHS = {"true": 1.0, "false": 0.0}
# From 2001 to 2286 a time has ten digits in seconds, so its digits tell a finer unit.
_TEN_DIGITS = 1e9
_PARTS_OF_A_SECOND = (1e3, 1e6, 1e9)
# Fewer digits than these are a date such as 20260131.
_EPOCH_TEXT = re.compile(r"\s*\d{9,}(\.\d*)?\s*", re.ASCII)


def clean_text(value: object, what: str, longest: int) -> str:
    if not isinstance(value, str) or not value or value.isspace():
        raise InputError(f"{what} is {shown(value)}: give text that is not blank")
    if len(value) > longest:
        raise InputError(
            f"{what} {shown(value)} has {len(value):,} characters and the limit is {longest}: "
            "shorten or hash it"
        )
    if _UNSTORABLE.search(value):
        raise InputError(f"{what} {shown(value)} holds a NUL or a lone surrogate: remove it")
    return str.__str__(value)  # The text itself, also of a member of an enum.


def clean_id(value: object, what: str) -> str:
    """An id as text, so that 1 and "1" are one user."""
    if not isinstance(value, str):
        if isinstance(value, Decimal) and value.is_finite() and value.adjusted() < limits.ID_LENGTH:
            value = (
                int(value) if value == int(value) else value
            )  # As a warehouse's driver gives it.
        if isinstance(value, bool) or not isinstance(value, Integral | UUID):
            raise InputError(f"{what} is {shown(value)}: give text, an integer or a UUID")
        if isinstance(value, Integral) and abs(int(value)) >= 10**limits.ID_LENGTH:
            raise InputError(f"{what} has over {limits.ID_LENGTH} digits: shorten or hash it")
        value = str(int(value) if isinstance(value, Integral) else value)
    return clean_text(value, what, limits.ID_LENGTH)


def clean_number(value: object, what: str) -> float:
    if not isinstance(value, _NUMBERS):
        raise InputError(f"{what} is {shown(value)}: give a number")
    try:
        number = float(value)
    except (OverflowError, ValueError):
        number = math.inf
    if not abs(number) <= limits.MAGNITUDE:
        raise InputError(
            f"{what} is {shown(value)}: give a finite number within ±{limits.MAGNITUDE:g}, "
            "or leave it out if it is unknown"
        )
    return number


def clean_measurement(value: object, what: str) -> float:
    """A number, also as text that has only one reading."""
    if not isinstance(value, str):
        return clean_number(value, what)
    number = float(value) if _NUMERAL.fullmatch(value) else _TRUTHS.get(value.strip().lower())
    if number is None:
        raise InputError(
            f"{what} is {shown(value)}: give a number, with a point for decimals and no unit"
        )
    return clean_number(number, what)


def check_positive(value: object, what: str) -> float:
    number = clean_number(value, what)
    if number < 1 / limits.MAGNITUDE:
        raise InputError(f"{what} is {shown(value)}: give a number above zero")
    return number


def check_level(level: object) -> float:
    number = clean_number(level, "level")
    if not 0 < number < 1:
        raise InputError(f"level is {shown(level)}: give a number between 0 and 1, such as 0.95")
    return number


def clean_time(value: object, what: str) -> float:
    """Seconds since 1970, from those or a finer unit, a datetime or ISO 8601. No zone is UTC."""
    rule = "give ISO 8601 text such as 2026-01-31T12:00:00Z, or seconds or ms since 1970"
    moment = value
    if isinstance(value, np.datetime64):
        moment = float((value - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if type(value) is date:
        moment = datetime(value.year, value.month, value.day)
    if isinstance(value, str):
        try:
            moment = float(value) if _EPOCH_TEXT.fullmatch(value) else written_time(value)
        except (ValueError, KeyError, OSError):
            raise InputError(f"{what} is {shown(value)}: {rule}") from None
    if is_missing(moment):
        raise InputError(f"{what} is {shown(value)}: leave it out if it is unknown")
    if isinstance(moment, datetime):
        moment = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    seconds = clean_number(moment, what)
    for parts in _PARTS_OF_A_SECOND:
        if _TEN_DIGITS <= seconds / parts < 10 * _TEN_DIGITS:
            return seconds / parts
    if isinstance(value, bool) or not 0 <= seconds < _YEAR_3000:
        raise InputError(f"{what} is {shown(value)}: {rule}")
    return seconds


def written_time(text: str) -> datetime:
    """ISO 8601, also with a space before its offset or with a zone's name, as warehouses write."""
    start, _, zone = text.strip().rpartition(" ")
    if not start or zone[0].isdecimal():
        return datetime.fromisoformat(text.strip())
    if zone[0] in "+-" or zone.upper() in ("Z", "UTC", "GMT"):
        return datetime.fromisoformat(start + (zone if zone[0] in "+-" else "Z"))
    if "/" not in zone:  # An abbreviation such as CST has several meanings.
        raise ValueError(zone)
    return datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone))


def label(value: object) -> str:
    """The name of a category: 1, 1.0 and "1" are one, and so are True and "true"."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int) or (isinstance(value, float | np.floating) and value.is_integer()):
        return str(int(value))
    return str.__str__(value) if isinstance(value, str) else str(value)


def is_missing(cell: object) -> bool:
    """Blank text, None, NaN, and pandas' NA and NaT."""
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, np.ndarray):
        return False
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def _as_declared(name: str, categories: Sequence[str]) -> str:
    """1, True and "true" are whichever of them was declared, and so are 0, False and "false"."""
    for spellings in (("1", "true"), ("0", "false")):
        if name.lower() in spellings and name not in categories:
            return next((one for one in categories if one.lower() in spellings), name)
    return name


def clean_covariates(values: object, kinds: Kinds) -> Values:
    """A user's covariates without the missing ones. An undeclared category is kept as it is."""
    if values is None:
        return {}
    if not isinstance(values, dict | Mapping):
        raise InputError(f"covariates are {shown(values)}: give a mapping from name to value")
    clean: Values = {}
    for name, value in values.items():
        if name not in kinds:
            raise InputError(
                f"covariate {shown(name)} is not declared: the covariates are "
                f"{shown(list(kinds))}, so leave it out or mend its spelling"
            )
        if value is None:
            continue
        kind = kinds[name]
        # The usual values skip the slower checks below.
        if kind == "number":
            if type(value) in (float, int) and abs(value) <= limits.MAGNITUDE:
                clean[name] = float(value)
                continue
        elif type(value) is str and value in kind:
            clean[name] = value
            continue
        what = f"covariate {name!r}"
        if kind == "number":
            clean[name] = clean_measurement(value, what)
        elif isinstance(value, str):
            if value.strip():
                clean[name] = _as_declared(clean_text(value, what, limits.ID_LENGTH), kind)
        elif isinstance(value, Real | np.bool_):
            clean_number(value, what)
            clean[name] = _as_declared(label(value), kind)
        else:
            raise InputError(f"{what} is {shown(value)}: give the name of a category")
    return clean
