"""How the page writes its figures."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

from ..._base.display import counted, number, span, when, with_unit
from ..._inference.intervals.inversion import Interval
from ..._inference.result.estimate import Estimate
from ..._inference.result.headline import percent
from ..._results.health import DO_NOT_TRUST

_STATISTICS = re.compile(r" \((p = |([\d.]+% )?(sequential )?interval: )[^()]*\)")


class Scale(NamedTuple):
    """A rate's level is in percent, and a change of it in points. Any other value has its unit."""

    unit: str
    is_rate: bool

    @classmethod
    def of(cls, estimate: Estimate) -> Scale:
        return cls(estimate._unit, estimate._is_rate)

    @property
    def change_unit(self) -> str:
        return "points" if self.is_rate else self.unit

    def level(self, value: float) -> str:
        if self.is_rate and math.isfinite(value):
            return percent(value)
        return with_unit(number(value, 3), self.unit)

    def size(self, value: float) -> str:
        figure = number(100 * value, 2) if self.is_rate else number(value, 3)
        return with_unit(figure, self.change_unit)

    def change(self, value: float) -> str:
        return "+" * (value > 0) + self.size(value)

    def range(self, interval: Interval) -> str:
        low, high = interval
        figure = span((100 * low, 100 * high), 2) if self.is_rate else span(interval, 3)
        return with_unit(figure, self.change_unit)

    def total(self, *values: float) -> str:
        """Of a rate, in users. Several values make a range."""
        figure = " to ".join(map(about, values))
        return with_unit(figure, "users" if self.is_rate else self.unit)


def about(value: float) -> str:
    """To two digits."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 10 else f"{rounded:g}"


def _in_plain_words(text: str) -> str:
    """Without its p-values and intervals, which the analyst's part has."""
    return _STATISTICS.sub("", text.replace(DO_NOT_TRUST, ""))


def _gist(message: str) -> str:
    """A finding's first sentence says what was found, and the rest what to do."""
    return re.split(r"(?<=\.) (?=[A-Z])", _in_plain_words(message))[0]


def _money(value: float, currency: str) -> str:
    is_whole = value == round(value) or value >= 1000
    figure = f"{value:,.0f}" if is_whole else f"{value:,.2f}" if value >= 0.1 else number(value, 2)
    return with_unit(figure, currency)


def _day(time: datetime) -> str:
    return f"{time.day}\xa0{time:%b}\xa0{time.year}"


FILTERS: dict[str, Callable[..., str]] = {
    "about": about,
    "count": lambda value: f"{value:,.0f}",
    "counted": counted,
    "day": _day,
    "gist": _gist,
    "in_plain_words": _in_plain_words,
    "money": _money,
    "number": number,
    "percent": percent,
    "span": span,
    "when": when,
}
