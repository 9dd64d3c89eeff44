"""Where a feed has stopped, stalled or left a gap: runs of defaults, and silences in time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.values import DAY
from ..._inference.result.advice import ALARM
from ..._models.data.samples import Array

# The values next to a run, whose pace it is held against: these, and the nearest quarter of them,
# which follow a sorted list more closely.
_NEIGHBOURS = 30
# For the stray values that a run may hold: by how much the true pace may fall at its edge, as it
# does from one audience to the next.
_SUDDEN_FALL = {0: 5.0, 8: 30.0}
# Values that have thinned to this share of their usual pace fade out, as on a sorted list.
_FADED = 0.6
# Seconds for which values may be due: a night and a holiday, or a nightly load that is a day late.
_GRACE = 42 * 3600.0
# Values that must have been due. Even at a quarter of that pace, none comes once in 1,800 times.
_LEAST_DUE = 30
# Of the values, from Saturday noon to Sunday noon in UTC. A feed that never rests has 14% there.
_OPEN_AT_WEEKENDS = 0.04
# 1970 began on a Thursday.
_MONDAY, _WEEK = 4 * DAY, 7 * DAY
# Values that come this many times more slowly than usual are strays, and end no silence.
_TRICKLE = 15
_MOST_DELAYS = 2_000


class Silence(NamedTuple):
    start: float
    end: float | None
    """None if it lasts."""
    share: float
    """Of the value among the users whose window has closed: what is missing."""
    users: int = 0
    """For a run of defaults, which `start` and `end` then give the assignments of."""
    fades: bool = False
    rows: slice | None = None


def runs(
    has_value: Array, assigned_at: Array, usual: Array, weight: Array, at: Array
) -> Iterator[Silence]:
    """Stretches of users who lack a value that their neighbours send. All have closed windows.

    `usual` is each user's chance of a value, over the mean. `weight` is theirs in the estimate,
    and `at` are the times of all values.
    """
    users, edges = len(has_value), np.r_[-1, np.flatnonzero(has_value), len(has_value)]
    covered, places = np.zeros(users, bool), np.r_[0, usual.cumsum(), usual.sum() + 1][edges + 1]
    for strays, fall in sorted(_SUDDEN_FALL.items(), reverse=True):
        for first in _unlikely(places, strays, fall):
            last = first + strays + 1
            run = slice(edges[first] + 1, edges[last])
            count, (start, end) = run.stop - run.start, assigned_at[[run.start, run.stop - 1]]
            if covered[run].any() or _is_a_weekend(start, end, at):
                continue
            covered[run] = True
            share = max(count / users, weight[run].sum() / (weight.sum() or np.inf))
            fades = _fades(places[first::-1]) or _fades(places[last:])
            yield Silence(
                start, None if run.stop == users else end, float(share), count, fades, run
            )


def _fades(side: Array) -> bool:
    """Whether the values on one side of a run thin out toward it. The nearest comes first."""
    spans = np.abs(np.diff(side))[max(_SUDDEN_FALL) :]  # Slow values blur any edge a little.
    count = min(max(_NEIGHBOURS, len(spans) // 10), len(spans) // 3)
    return count >= _NEIGHBOURS / 3 and spans[count:].mean() < _FADED * spans[:count].mean()


def _unlikely(edges: Array, strays: int, fall: float) -> list[int]:
    """The runs, by their first edge, that neither side's pace explains. The longest come first."""
    first = np.arange(len(edges) - strays - 1)
    last = first + strays + 1
    lengths = edges[last] - edges[first] - 1
    first = first[lengths > fall * (strays + 1)]  # No shorter one could be unlikely.
    last, lengths = last[first], lengths[first]
    sides = [(first, first, -1), (last, len(edges) - 1 - last, 1)]

    def p_value(neighbours: int) -> Array:
        chances = []
        for edge, room, step in sides:
            values = np.minimum(room, neighbours)
            span = np.abs(edges[edge + step * values] - edges[edge])
            chance = special.bdtr(strays, values + strays, lengths / (lengths + fall * span))
            chances.append(np.where(values > 0, chance, np.nan))
        return np.asarray(np.fmax(*chances))

    p_values = 2 * np.minimum(p_value(_NEIGHBOURS), p_value(_NEIGHBOURS // 4))
    # A run at either end is one test. One in the middle could have started at any value.
    p_values *= np.where((first > 0) & (last < len(edges) - 1), len(edges), 1)
    found = p_values < ALARM
    return list(first[found][np.argsort(-lengths[found], kind="stable")])


def silences(
    assigned_at: Array, at: Array, closes_at: Array, usual: Array, now: float, *, goes_on: bool
) -> list[Silence]:
    """Stretches of time in which values were due and none came. `at` is NaN for a user without.

    Unless it `goes_on`, a value may end for good at any age, as the uptake of an offer does.
    """
    has_value, is_closed = ~np.isnan(at), closes_at <= now
    times = np.sort(np.minimum(at[has_value], now))
    if len(np.unique(times // DAY)) < 3:  # It has not shown that it flows.
        return []
    # An open window hides the longer delays.
    known = has_value & is_closed if (has_value & is_closed).sum() > _LEAST_DUE else has_value
    delays = np.sort((at - assigned_at)[known]).clip(0)
    delays = delays[:: len(delays) // _MOST_DELAYS + 1]
    clock = _Clock(times)

    order = np.argsort(assigned_at, kind="stable")
    starts = assigned_at[order]
    everybody, closed = (np.append(0, one[order].cumsum()) for one in (usual, usual * is_closed))

    def due(users: Array, start: float, end: float) -> float:
        """Of the users in this running count: those whose value would fall in between."""
        early, late = (users[np.searchsorted(starts, time - delays)] for time in (start, end))
        return float((late - early).mean())

    edges, found = np.append(times[_flowing(clock.working(times))], now), []
    for gap in np.flatnonzero(np.diff(clock.working(edges)) > _GRACE):
        start, end = float(edges[gap]), float(edges[gap + 1])
        overdue = clock.before(end, _GRACE)
        working = float(np.diff(clock.working(np.array([start, overdue])))[0]) / (overdue - start)
        # The share of the users who send a value, and the pace of the two days before against that.
        overall = len(times) / max(
            len(starts) - due(everybody, start, end) - due(everybody, now, np.inf), 1
        )
        earlier, before, after = np.searchsorted(times, [start - 2 * DAY, start, overdue], "right")
        # A cautious count. A pace that has fallen is taken to fall as much again.
        recent = before - earlier + 1 - np.sqrt(before - earlier)
        pace = min(recent / (overall * due(everybody, start - 2 * DAY, start) + 1), 1)
        expected = min(overall, 1) * pace**2 * due(everybody, start, overdue)
        share = due(closed, start, end) / max(closed[-1], 1)
        if goes_on:
            further = _carried_on(assigned_at, at, closes_at, start)
            expected = max(expected, further(overdue).sum())
            lost = further(end)[is_closed].sum()
            share = max(share, lost / (lost + np.count_nonzero(has_value & is_closed) or 1))
        expected = min(expected, len(at) - len(times))
        if expected * working >= _LEAST_DUE + _TRICKLE * (after - before):
            found.append((end - start, Silence(start, end if end < now else None, share)))
    # A silence that has come and gone at other times too is the feed's rhythm, as of weekly loads.
    return [
        one
        for length, one in found
        if not any(other is not one and other.end and 3 * was > 2 * length for was, other in found)
    ]


def _flowing(times: Array) -> Array:
    """Which of these sorted times are no strays: three more values are near, on one side."""
    spans = times[3:] - times[:-3]
    far = np.full(min(len(times), 3), np.inf)
    nearest = np.minimum(np.append(far, spans), np.append(spans, far))
    return np.asarray(nearest <= _TRICKLE * np.median(spans if len(spans) else 0))


def _carried_on(
    assigned_at: Array, at: Array, closes_at: Array, start: float
) -> Callable[[float], Array]:
    """Each user's expected values up to a time, had those already there gone on as they did.

    The users of one wave are all of one age, so no other users show what is usual at that age.
    """
    is_there = (assigned_at < start - 2 * DAY) & (closes_at > start)
    days = start - DAY * np.array([2, 1, 0])
    earlier, later = (int((is_there & (at > a) & (at <= b)).sum()) for a, b in pairwise(days))
    decay = min(later / max(earlier, 1), 0.999)
    daily = min(earlier, later) / max(int(is_there.sum()), 1)

    def through(end: float) -> Array:
        span = (np.minimum(closes_at, end) - start).clip(0) / DAY
        return np.asarray(is_there * daily * decay * (1 - decay**span) / (1 - decay))

    return through


class _Clock:
    """It stands still at weekends, unless the feed is known to flow then."""

    def __init__(self, times: Array) -> None:
        days = (times - _MONDAY) % _WEEK / DAY
        self.rests = np.count_nonzero(abs(days - 6) < 0.5) < _OPEN_AT_WEEKENDS * len(times)
        self._week = 5 * DAY if self.rests else _WEEK

    def working(self, times: Array) -> Array:
        weeks, rest = np.divmod(times - _MONDAY, _WEEK)
        return np.asarray(weeks * self._week + np.minimum(rest, self._week))

    def before(self, time: float, seconds: float) -> float:
        weeks, rest = divmod(float(self.working(np.array(time))) - seconds, self._week)
        return _MONDAY + weeks * _WEEK + rest


def _is_a_weekend(start: float, end: float, at: Array) -> bool:
    """Whether these users came while a feed that rests at weekends was resting."""
    working = np.diff(_Clock(at).working(np.array([start, end])))[0]
    return bool(end - start > DAY / 2 and working < min(DAY, end - start - DAY / 2))
