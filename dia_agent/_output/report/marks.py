"""Waves, pauses and amendments, as numbered flags on the charts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from ..._base.display import moment
from ..._log.control.changes import Change
from ..._models.data.samples import Array

# Of a chart's width, in percent. Flags that are closer would overlap on a phone.
_APART = 9
Flags = list[tuple[float, str]]
"""Each one's place in percent, and its text."""


class Marks:
    def __init__(self, changes: Sequence[Change], times: Array, now: float) -> None:
        """What was changed before the first user is how the experiment began."""
        start = times.min() if len(times) else np.inf
        self._changes = [one for one in changes if one.first_seq > 1 or one.kind == "wave"]
        self.span = min(start, now), max([now, *(one.created_at for one in self._changes)])

    def listed(self) -> list[tuple[datetime, str]]:
        return [(moment(change.created_at), _in_words(change)) for change in self._changes]

    def in_time(self) -> Flags:
        start, end = self.span
        return _flags(
            np.interp(change.created_at, (start, end), (0, 100)) for change in self._changes
        )

    def among(self, arrivals: Array) -> Flags:
        """On an axis of these users. What came after the last of them has no flag."""
        before = np.searchsorted(arrivals, [change.first_seq for change in self._changes])
        return _flags(100 * n / len(arrivals) if n < len(arrivals) else None for n in before)


def _flags(places: Iterable[float | None]) -> Flags:
    groups: list[tuple[float, list[int]]] = []
    numbered = ((place, number) for number, place in enumerate(places, 1) if place is not None)
    for place, number in sorted(numbered):
        if groups and place - groups[-1][0] < _APART:
            groups[-1][1].append(number)
        else:
            groups.append((round(float(place), 2), [number]))
    return [
        (place, "-".join(map(str, sorted({min(numbers), max(numbers)}))))
        for place, numbers in groups
    ]


def _in_words(change: Change) -> str:
    if change.kind == "wave":
        return f"Wave {change.subject!r} sent"
    subject = (
        change.subject if change.kind == "rolled back" else change.subject and repr(change.subject)
    )
    return f"{change.kind.capitalize()} {subject or 'the experiment'}"
