"""An estimate in the words of those who run the experiment."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._base.display import number, span, with_unit
from ..intervals.inversion import Interval


class Figures(NamedTuple):
    """What the headline reads of an estimate."""

    effect: float
    interval: Interval
    baseline: float
    baseline_interval: Interval
    relative_change: float
    relative_interval: Interval
    level: float


def headline(
    found: Figures,
    *,
    treatment: str,
    outcome: str,
    among: str,
    unit: str,
    is_rate: bool,
    is_dose: bool,
    is_sequential: bool,
) -> tuple[str, str]:
    """The sentence to repeat, and one with the intervals. The second may be empty.

    Beside a sequential interval it gives no others, since they do not allow for stopping.
    """
    low, high = found.interval
    if not math.isfinite(high - low):
        return (
            f"We cannot say yet what {treatment} does to {outcome}{among and f' among {among}'}.",
            "",
        )
    cause = f"each unit of {treatment}" if is_dose else treatment
    scale, unit = (100, "points") if is_rate else (1, unit)
    level = _level_writer(found, is_rate, unit)
    is_clear = low > 0 or high < 0
    sign = -1 if high < 0 else 1
    size = with_unit(_amount(sign * scale * found.effect, is_rate), unit)
    sizes = span(_signed(found.interval, sign * scale), 2 if is_rate else 3)
    sizes = sizes if is_rate else with_unit(sizes, unit)
    likely = f"{100 * found.level:g}% {'sequential ' * is_sequential}interval: {sizes}"

    further = []
    if math.isfinite(found.relative_change) and not is_sequential:
        ends = _between(_signed(found.relative_interval, sign), percent)
        further.append(f"a relative change of {percent(sign * found.relative_change)} ({ends})")
    if math.isfinite(found.baseline) and not is_sequential:
        ends = _between(found.baseline_interval, level)
        further.append(f"a baseline of {level(found.baseline)} ({ends})")
    rest, link = " on ".join(further), ", or " if len(further) > 1 else ", on "

    verb = "raises" if sign > 0 else "lowers"
    if not is_clear:
        first = f"No clear effect of {cause} on {outcome} among {among}."
        return first, f"The estimate is {size} ({likely}){rest and link + rest}."
    if _can_be_a_journey(found, level, is_rate):
        journey = f"from {level(found.baseline)} to {level(found.baseline + found.effect)}"
        first = f"{_capital(cause)} {verb} {outcome} {journey} among {among}."
        change = f"{size} {'more' if sign > 0 else 'less'}"
        return first, f"That is {change} ({likely}){rest and link + rest}."
    first = f"{_capital(cause)} {verb} {outcome} by about {size} ({likely}) among {among}."
    return first, rest and f"That is {'on ' * (len(further) == 1)}{rest}."


def percent(share: float) -> str:
    return f"{_amount(100 * share, is_rate=True)}%"


def _level_writer(found: Figures, is_rate: bool, unit: str) -> Callable[[float], str]:
    """With more digits where the baseline is large beside the effect, which rounding would hide."""
    digits = 2 if is_rate else 3
    reach = max(map(abs, found.interval))
    if reach and abs(found.baseline) > 10 * reach:
        digits += min(int(math.log10(abs(found.baseline) / reach)), 9)
    scale, unit = (100, "%") if is_rate else (1, unit)
    return lambda value: with_unit(number(scale * value, digits), unit)


def _can_be_a_journey(found: Figures, level: Callable[[float], str], is_rate: bool) -> bool:
    """Whether "from this to that" is possible, and shows the effect despite the rounding."""
    end = found.baseline + found.effect
    is_possible = (
        0 <= min(end, found.baseline) <= max(end, found.baseline) <= 1
        if is_rate
        else math.isfinite(end)
    )
    return is_possible and level(end) != level(found.baseline)


def _amount(value: float, is_rate: bool) -> str:
    return number(value, 2 if is_rate else 3)


def _signed(interval: Interval, factor: float) -> Interval:
    low, high = sorted(factor * end for end in interval)
    return low, high


def _between(interval: Interval, written: Callable[[float], str]) -> str:
    return " to ".join(map(written, interval))


def _capital(text: str) -> str:
    """But for a name such as iOS."""
    return text if text[1:2].isupper() else text[:1].upper() + text[1:]
