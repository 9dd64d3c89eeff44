"""Times as warehouses and spreadsheets write them into files."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

from ..._base.errors import InputError, shown
from ..._base.text import tidy
from ..._base.values import DAY, clean_time, written_time
from .numerals import EMPTY

_CLOCK = re.compile(
    r"(?i)[ T,:]+(?:at |um |à )?(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(\S*)"
)
_IN_DIGITS = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})", re.ASCII)
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:e\+?\d+)?", re.ASCII | re.IGNORECASE)
# How their names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = re.compile(
    r"(jan|jän|ene|gen)|(feb|f[eé]v)|(m[aä]r|mrz|maa|mrt)|(a[pvb]r)|(ma[yig]|mei)|(jun|juin|giu)"
    r"|(jul|juil|lug)|(aug|ao[uû]|ago)|(se[pt])|(o[ckt]t|out)|(nov)|(d[eéi][cz])"
)
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de", "del"}
# A spreadsheet counts days, and has these for 1970 and for 2173.
_EXCEL_1970, _EXCEL_LAST = 25_569, 100_000


class Times:
    """Reads one column, whose dates all have the day first or all the month."""

    def __init__(self, cells: Iterable[str]) -> None:
        orders = set()
        for parts in filter(None, (_IN_DIGITS.match(tidy(cell)) for cell in cells)):
            if len(parts[1]) <= 2 and (parts[2] == "." or int(parts[1]) > 12):
                orders.add("day")
            elif len(parts[1]) <= 2 and int(parts[3]) > 12:
                orders.add("month")
        self._first = orders.pop() if len(orders) == 1 else None

    def read(self, cell: str) -> tuple[float, bool]:
        """Seconds since 1970, and whether it has no zone and was taken as UTC."""
        text = tidy(cell).removeprefix("'")
        if text.casefold() in EMPTY:
            raise InputError("it is empty: give the time")
        if _NUMBER.fullmatch(text) and not (text.isdecimal() and len(text) == len("20260131")):
            number = float(text.replace(",", "."))
            is_in_days = _EXCEL_1970 < number < _EXCEL_LAST
            seconds = round((number - _EXCEL_1970) * DAY, 3) if is_in_days else number
            return clean_time(seconds, "the time"), is_in_days
        moment = _in_iso(text) or _in_iso(self._rewritten(text))
        return clean_time(moment or text, "the time"), not (moment and moment.tzinfo)

    def _rewritten(self, text: str) -> str:
        clock = _CLOCK.search(text)
        hour, minute, second, half, zone = clock.groups("") if clock else ("0", "00", "", "", "")
        date = text[: clock.start()] + " " + text[clock.end() :] if clock else text
        if zone.isdecimal():  # The year, where C and Java put it.
            date, zone = f"{date} {zone}", ""
        if not (parts := self._in_digits(date.strip()) or _with_a_name(date)):
            return text
        year, month, day = parts
        year = year if len(year) > 2 else f"20{year:0>2}"
        hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
        seconds = (second or "00").replace(",", ".")
        return f"{year}-{month:0>2}-{day:0>2} {hours:02}:{minute}:{seconds} {zone}".strip()

    def _in_digits(self, date: str) -> tuple[str, str, str] | None:
        if not (parts := _IN_DIGITS.fullmatch(date)):
            return None
        first, _, middle, last = parts.groups()
        if len(first) > 2:
            return first, middle, last
        if self._first is None and int(first) != int(middle):
            raise InputError(
                f"the time {shown(date)} may have the day or the month first: write it as in "
                "2026-01-31 12:00"
            )
        return (last, middle, first) if self._first == "day" else (last, first, middle)


def _with_a_name(date: str) -> tuple[str, str, str] | None:
    """The year, the month and the day. The day of the week may come first."""
    words = [word for word in re.findall(r"[^\W\d_]+", date.lower()) if word not in _FILLERS]
    numbers = re.findall("[0-9]+", date)
    month = _MONTHS.match(words[-1]) if len(words) in (1, 2) else None
    if not month or len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) > 2 else numbers
    return year, str(month.lastindex), day


def _in_iso(text: str) -> datetime | None:
    with suppress(ValueError, KeyError, OSError):
        return written_time(text)
    return None
