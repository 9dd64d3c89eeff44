"""Ids and times as warehouses and spreadsheets write them into files."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ..._base.errors import InputError, shown
from ..._base.text import tidy
from ..._base.values import DAY, clean_id, clean_time
from .cells import is_no_label
from .export_format import unescaped

ODD_ID = r"(?i)^[ '=]| $|[.,]0+$|e\+\d+$|[^ -~]|^.{257}|^(|#?n/?a|nan|null|<na>|\\n)$"
"""Any other cell is an id as it stands."""
_WHOLE = re.compile(r"(-?\d+)(?:\.0+|,00?)", re.ASCII)  # But 12,000 is not 12.
_ROUNDED = re.compile(r"\d([.,]\d+)?e\+\d+", re.ASCII | re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r'="(.*)"')

_LOCAL = re.compile(
    r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})(?:[ T,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?"
    r"\s*([ap]m)?\s*(\S*)",
    re.ASCII | re.IGNORECASE,
)
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:e\+?\d+)?", re.ASCII | re.IGNORECASE)
# A spreadsheet counts days, and has these for 1970 and for 2173.
_EXCEL_1970, _EXCEL_LAST = 25_569, 100_000


def id_of(cell: str) -> str | None:
    text = unescaped(tidy(cell))
    if is_no_label(text):
        return None
    if _ROUNDED.fullmatch(text):
        raise InputError(
            f"the id {shown(text)} was rounded as a number, and its last digits are lost: export "
            "the column as text"
        )
    match = _WHOLE.fullmatch(text) or _KEPT_AS_TEXT.fullmatch(text)
    return clean_id(match[1] if match else text, "the id")


class Times:
    """Reads one column, whose dates all have the day first or all the month."""

    def __init__(self, cells: Iterable[str | None]) -> None:
        orders = set()
        for parts in filter(None, (_LOCAL.fullmatch(tidy(cell)) for cell in cells if cell)):
            if len(parts[1]) <= 2 and (parts[2] == "." or int(parts[1]) > 12):
                orders.add("day")
            elif len(parts[1]) <= 2 and int(parts[3]) > 12:
                orders.add("month")
        self._first = orders.pop() if len(orders) == 1 else None

    def read(self, cell: str | None) -> float | None:
        text = tidy(cell or "").removeprefix("'")
        if is_no_label(text):
            return None
        if _NUMBER.fullmatch(text) and not (text.isdecimal() and len(text) == len("20260131")):
            number = float(text.replace(",", "."))
            is_in_days = _EXCEL_1970 < number < _EXCEL_LAST
            return clean_time(
                round((number - _EXCEL_1970) * DAY, 3) if is_in_days else number, "at"
            )
        try:
            return clean_time(text, "the time")
        except InputError:
            if not (parts := _LOCAL.fullmatch(text)):
                raise
        return clean_time(self._in_iso(parts), "the time")

    def _in_iso(self, parts: re.Match[str]) -> str:
        first, _, middle, last, hour, minute, second, half, zone = parts.groups()
        year, month, day = first, middle, last
        if len(first) <= 2:
            if self._first is None and int(first) != int(middle):
                raise InputError(
                    f"the time {shown(parts[0])} may have the day or the month first: write it "
                    "as in 2026-01-31 12:00"
                )
            year = last if len(last) > 2 else f"20{last:0>2}"
            month, day = (middle, first) if self._first == "day" else (first, middle)
        hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
        seconds = (second or "00").replace(",", ".")
        return f"{year}-{month:0>2}-{day:0>2} {hours:02}:{minute or '00'}:{seconds} {zone}".strip()
