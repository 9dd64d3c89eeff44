"""The effect and both of its intervals, now and at earlier sample sizes.

Without a horizon the sequential interval is Robbins', which holds at all times. With one, most of
the error rate goes to the planned looks, and Robbins' gets the rest. All of these intervals hold
together, so the result is their overlap. It is never narrower than the interval for one look.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._models.data.samples import Array, Samples
from ..effects.parts import LEAST_DISTINCT_OUTCOMES, is_unusual, std_error
from ..result.estimate import Estimate
from ..result.parts import Checkpoint
from ..score.scores import Scores
from . import spending
from .inversion import EVERYTHING, Score, Totals, hull, is_clear, overlap
from .outlook import Horizon, Look, Outlook
from .tails import samples_lacking, tail_factor

_CHECKPOINTS = 100
# On each side, for a sequential interval. A side that has had none would look free of noise.
_LEAST_EVENTS = 4


def with_effect(
    result: Estimate,
    samples: Samples,
    rows: Array,
    scores: Scores,
    horizon: Horizon | None,
    shares: dict[int, float],
) -> Estimate:
    """`samples` are these `rows` of the complete ones, which the history and the horizon count."""
    level, unusual = result.level, is_unusual(samples.outcome)
    shown = np.unique(np.linspace(0, result.n, _CHECKPOINTS + 1).round().astype(int))[1:]
    counts = np.union1d(shown, np.array([*shares], int))
    ends = np.searchsorted(rows, counts).clip(1)
    opinions = [score.totals(ends) for score in (scores.average, scores.second_opinion) if score]
    events = np.cumsum(unusual)[ends - 1]
    is_settled = _is_settled(scores.average.weight, unusual, ends)
    variances = np.cumsum(np.square(scores.average.weight * scores.average.outcome))[ends - 1]
    is_look = np.isin(counts, [*shares]) & is_settled & (variances > 0)
    looks = counts[is_look].tolist()
    values = spending.critical_values(
        [shares[n] for n in looks], variances[is_look].tolist(), level
    )
    critical = dict(zip(looks, values, strict=True))
    open_level = level if horizon is None else spending.reserved_level(level)

    points, planned = [], EVERYTHING
    for index, (count, *totals) in enumerate(zip(counts.tolist(), *opinions, strict=True)):
        interval = sequential = EVERYTHING
        if count in critical:
            # Where users differ over time, an earlier look was at another effect.
            earlier = EVERYTHING if scores.is_levelled else planned
            planned = overlap(earlier, hull(*(one.within(critical[count]) for one in totals)))
        if events[index] >= LEAST_DISTINCT_OUTCOMES:
            interval = hull(*(one.interval(level) for one in totals))
        if is_settled[index]:
            anytime = hull(*(one.sequential_interval(open_level) for one in totals))
            sequential = hull(interval, overlap(planned, anytime))
        points.append(Checkpoint(count, totals[0].effect, interval, sequential))

    last, now = points[-1], opinions[0][-1]
    strength = now.strength if scores.strength is None else scores.strength
    has_error = last.interval != EVERYTHING or scores.plain_error
    return replace(
        result,
        effect=last.effect,
        std_error=std_error(now, scores) if has_error else math.inf,
        interval=last.interval,
        sequential_interval=last.sequential_interval,
        history=tuple(
            point
            for point, is_shown in zip(points, np.isin(counts, shown), strict=True)
            if is_shown
        ),
        diagnostics=replace(result.diagnostics, strength=strength),
        _rate=scores.rate,
        _tail_factor=tail_factor(scores.average, last.effect, unusual),
        _lacking=samples_lacking(unusual),
        _outlook=_outlook(points, now, scores, horizon, level),
    )


def shares_at_looks(horizon: Horizon, is_complete: Array) -> dict[int, float]:
    """From the complete samples at each planned look so far to its share of the horizon.

    No look takes in a user past the horizon, or the last would move with every one of them.
    """
    count = int(is_complete[: horizon.users].sum())
    shares = {n: n / horizon.users for n in spending.planned_looks(horizon).tolist() if n <= count}
    return shares | {count: 1.0} if horizon.is_reached and count else shares


def _is_settled(weight: Array, unusual: Array, ends: Array) -> Array:
    """Whether each side of the comparison has had enough unusual outcomes, or should have had."""

    def so_far(values: Array) -> Array:
        return np.asarray(np.cumsum(values)[ends - 1])

    is_settled = np.ones(len(ends), bool)
    for side in (weight.clip(0), -weight.clip(max=0)):
        side = side / (side.max() or 1)
        users = so_far(side) ** 2 / np.maximum(so_far(side**2), 1e-300)
        expected = users * so_far(unusual) / ends
        is_settled &= np.maximum(so_far(unusual & (side > 0)), expected) >= _LEAST_EVENTS
    return is_settled


def _outlook(
    points: list[Checkpoint], now: Totals, scores: Scores, horizon: Horizon | None, level: float
) -> Outlook:
    if horizon is None:
        return Outlook()
    last, values = points[-1], spending.usual_critical_values(level)
    planned = map(Look, spending.planned_looks(horizon).tolist()[::-1], values[::-1])
    clear = ((p.n, p.sequential_interval) for p in points if is_clear(p.sequential_interval))
    return Outlook(
        n=last.n,
        t_statistic=_t_statistic(scores.average),
        growth=scores.rate * now.std_error**2,
        looks=tuple(
            sorted(look for look in planned if look.users > last.n and not horizon.is_reached)
        ),
        open_critical=now.mixture_boundary(spending.reserved_level(level)),
        first_clear=next(clear, Outlook.first_clear),
        is_borderline=is_clear(last.interval) and not is_clear(last.sequential_interval),
    )


def _t_statistic(score: Score) -> float:
    terms = score.terms(0)[0]
    return abs(float(terms.sum())) / (float(np.linalg.norm(terms)) or math.inf)
