"""The geometry of the report's plots. Positions are percentages, so plots fit any width."""

from __future__ import annotations

import colorsys
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from ..._base.display import number
from ..._base.values import DAY
from ..._inference.result.estimate import Estimate
from ..._inference.result.parts import Effect
from ..._log.read.snapshot import Snapshot
from ..._models.data.samples import Array, chunks, spaced
from .marks import Flags, Marks

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#444444")
_OTHERS = "#cfd4da"
# Of the colour wheel: each further hue then falls in the widest gap among those before it.
_GOLDEN_TURN = 0.381966


def colour_of(instrument: int) -> str:
    """By its place in the log, which never changes."""
    if instrument < len(_COLOURS):
        return _COLOURS[instrument]
    lightness = (0.3, 0.5, 0.68)[instrument % 3]
    parts = colorsys.hls_to_rgb(instrument * _GOLDEN_TURN % 1, lightness, 0.6)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    @classmethod
    def around(cls, values: Iterable[float]) -> Axis:
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        margin = max(0.08 * (high - low), 1e-6 * abs(high)) or 1.0
        return cls(low - margin, high + margin)

    def __call__(self, value: float) -> float:
        return round(min(max(100 * (value - self.low) / (self.high - self.low), 0), 100), 2)

    def ticks(self, least: float = 0) -> list[tuple[float, str]]:
        rough = max((self.high - self.low) / 5, least)
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        places = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [
            (
                self(place * step),
                f"{place * step:,.0f}" if 1 <= step < 1e9 else number(place * step, 8),
            )
            for place in places
        ]


@dataclass(frozen=True)
class Shape:
    name: str
    colour: str
    points: str
    filled: bool = True


@dataclass(frozen=True)
class Chart:
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    shapes: list[Shape]
    flags: Sequence[tuple[float, str]] = ()


def _dated_ticks(x: Axis, times: Array) -> list[tuple[float, str]]:
    """For an axis of users, each tick with the day on which that user came."""
    written = _time_format(times)
    ticks = x.ticks(1)
    users = (min(int(place / 100 * len(times)), len(times) - 1) for place, _ in ticks)
    return [
        (place, f"{text}\n{datetime.fromtimestamp(times[user], UTC):{written}}")
        for (place, text), user in zip(ticks, users, strict=True)
    ]


def _time_format(times: Array) -> str:
    seconds = np.ptp(times)
    return "%d %b" if seconds > 2 * DAY else "%H:%M" if seconds > 600 else "%H:%M:%S"


def enrolment(times: Array, now: float, marks: Marks) -> Chart | None:
    """The users so far, from each one's time of arrival."""
    times = np.sort(times)  # A wave counts from when it is sent.
    if len(times) < 2 or now <= times[0]:
        return None
    x, y = Axis(*marks.span), Axis(0, 1.05 * len(times))
    moments = np.linspace(x.low, x.high, 200)
    counts = np.searchsorted(times, moments, side="right")
    edge = [(x(moment), y(count)) for moment, count in zip(moments, counts, strict=True)]
    written = _time_format(moments)
    ticks = [
        (x(moment), f"{datetime.fromtimestamp(moment, UTC):{written}}")
        for moment in np.linspace(x.low, x.high, 4)
    ]
    area = Shape("users enrolled", "#9cc6e5", _points([(0, 0), *edge, (100, 0)]))
    return Chart(ticks, y.ticks(1), [area], marks.in_time())


def effect_over_time(estimate: Estimate, times: Array, flags: Flags) -> Chart | None:
    """`times` are the arrivals of the complete samples."""
    scale = 100 if estimate._is_rate else 1
    path = [point for point in estimate.history if math.isfinite(point.effect)]
    if len(path) < 2 or not math.isfinite(estimate.interval[0]):
        return None
    # Early intervals are huge. The axis follows the later ones, and the rest run off its edge.
    later = path[len(path) // 5 :]
    farthest = 4 * (estimate.interval[1] - estimate.interval[0])
    ends = [end for point in later for end in (*point.interval, *point.sequential_interval)]
    farthest = min(farthest, 1.0) if estimate._is_rate else farthest  # A rate cannot move further.
    near = [end for end in ends if abs(end - estimate.effect) <= farthest]
    x, y = Axis(0, estimate.n), Axis.around([0, *near, *estimate.interval])

    edges = [[(x(p.n), y(p.sequential_interval[side])) for p in path] for side in (0, 1)]
    line = _points((x(point.n), y(point.effect)) for point in path)
    shapes = [
        Shape(
            "likely range, however often you look", "#c4ddf0", _points(edges[0] + edges[1][::-1])
        ),
        Shape("effect", "#08415f", line, filled=False),
        Shape("no effect", "#8a939e", _points([(0, y(0)), (100, y(0))]), filled=False),
    ]
    y_ticks = Axis(scale * y.low, scale * y.high).ticks()
    return Chart(_dated_ticks(x, times), y_ticks, shapes, flags)


def dose_response(estimate: Estimate) -> Chart | None:
    curve = [point for point in estimate.curve if math.isfinite(np.ptp(point.interval))]
    if len(curve) < 2:
        return None
    # Where few users had a dose the band is huge, and runs off the edge.
    usual = np.median([np.ptp(point.interval) for point in curve])
    ends = [end for point in curve if np.ptp(point.interval) <= 4 * usual for end in point.interval]
    x = Axis(curve[0].treatment, curve[-1].treatment)
    y = Axis.around([*ends, *(point.outcome for point in curve)])
    edges = [[(x(p.treatment), y(p.interval[side])) for p in curve] for side in (0, 1)]
    line = _points((x(point.treatment), y(point.outcome)) for point in curve)
    shapes = [
        Shape(f"{100 * estimate.level:g}% interval", "#9cc6e5", _points(edges[0] + edges[1][::-1])),
        Shape("mean outcome", "#08415f", line, filled=False),
    ]
    return Chart(x.ticks(), y.ticks(), shapes)


def policy_over_time(data: Snapshot, times: Array, flags: Flags) -> Chart | None:
    """The mean probabilities that users really had, so pauses and rollbacks show too."""
    count, names = len(data.enrolled), data.enrolled.instruments
    if not count:
        return None
    changes = np.flatnonzero(np.diff(data.history.regime)) + 1
    changes = changes[spaced(len(changes), 100)]
    stretches = pairwise([0, *changes.tolist(), len(data.described)])
    shares = np.array([_mean_propensities(data, *rows) for rows in stretches])
    edges = [0, *data.described[changes].tolist(), count]
    order = np.argsort(-(np.diff(edges) @ shares), kind="stable")
    named, rest = np.sort(order[: len(_COLOURS)]), order[len(_COLOURS) :]
    layers = [(names[z], colour_of(z), shares[:, z]) for z in named.tolist()]
    if len(rest):
        layers.append((f"{len(rest)} more", _OTHERS, shares[:, rest].sum(axis=1)))
    x, floor, shapes = Axis(0, count), np.zeros(len(shares)), []
    steps = [x(edge) for pair in pairwise(edges) for edge in pair]
    for name, colour, share in layers:
        low, high = (
            [*zip(steps, 100 * level.repeat(2), strict=True)] for level in (floor, floor + share)
        )
        shapes.append(Shape(name, colour, _points(low + high[::-1])))
        floor = floor + share
    y_ticks: list[tuple[float, str]] = [(place, f"{place}%") for place in range(0, 101, 25)]
    return Chart(_dated_ticks(x, times), y_ticks, shapes, flags)


def _mean_propensities(data: Snapshot, start: int, stop: int) -> Array:
    """Over all who are described: a sample of each n-th can fall in step with who arrives when."""
    parts = chunks(start, stop, len(data.enrolled.instruments))
    total = sum(data.history.probabilities(rows).sum(axis=0) for rows in parts)
    return np.asarray(total / (stop - start))


def uptake_axis(uptakes: Iterable[float]) -> Axis:
    rates = [0.0, *filter(math.isfinite, uptakes)]
    return Axis(min(rates), max(rates) if max(rates) > min(rates) else 1.0)


def interval_axis(effects: Sequence[Effect], mark: float) -> Axis:
    """Wide enough for the usual interval; a rare huge one runs off the edge."""
    bounded = [one for one in effects if math.isfinite(one.std_error)]
    usual = np.median([one.std_error for one in bounded]) if bounded else 0
    ends = [end for one in bounded if one.std_error <= 4 * usual for end in one.interval]
    return Axis.around([mark, *ends])


def _points(points: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{x:.2f},{100 - y:.2f}" for x, y in points)
