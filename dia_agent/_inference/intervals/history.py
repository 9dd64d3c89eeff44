"""The effect and both of its intervals, now and at earlier sample sizes.

Without a horizon the sequential interval is Robbins', which holds at all times. With one, most of
the error rate goes to the planned looks, and Robbins' gets the rest. All of these intervals hold
together, so the result is their overlap. It is never narrower than the interval for one look.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ..._models.data.samples import Array, spaced
from ..result.parts import Checkpoint
from ..sums import Weighted
from . import spending
from .inversion import EVERYTHING, Score, ScoreSums, Totals, between, hull, is_clear, overlap
from .outlook import Horizon, Look, Outlook

# The usual rule for a normal approximation to a count.
LEAST_DISTINCT_OUTCOMES = 5
_CHECKPOINTS = 100
# On each side, for a sequential interval. A side that has had none would look free of noise.
_LEAST_EVENTS = 4


def is_unusual(outcome: Array) -> Array:
    """Which outcomes differ from the usual one. Only they tell how noisy the outcome is."""
    unusual: Array = outcome != np.median(outcome[spaced(len(outcome), 101)] if len(outcome) else 0)
    return unusual


def is_varied(outcome: Array) -> bool:
    return bool(np.count_nonzero(is_unusual(outcome)) >= LEAST_DISTINCT_OUTCOMES)


@dataclass(frozen=True)
class Steps:
    """The score's sums for short runs of users, in their order. A look can come after any step."""

    score: ScoreSums
    second_opinion: ScoreSums | None
    enrolled: Array
    complete: Array
    unusual: Array
    sides: Annotated[Array, Weighted(np.array([1, 2, 0]))]
    """(steps, 2, 3): for weights of each sign, their size, their squares and the unusual users."""
    outcomes: Array
    """(steps, 2): the least and the most."""

    @classmethod
    def of(
        cls,
        scores: tuple[Score, Score | None],
        outcome: Array,
        is_complete: Array,
        rows: Array,
        ends: Array,
    ) -> Steps:
        """The `scores` and the `outcome` are of these `rows` of the complete users.

        `ends` count the enrolled users.
        """
        complete = np.append(0, is_complete.cumsum())[ends]
        own, unusual = np.searchsorted(rows, complete), is_unusual(outcome)
        sides = np.array([scores[0].weight, -scores[0].weight]).clip(0).T
        sides = np.stack([sides, sides**2, unusual[:, None] & (sides > 0)], axis=-1)
        parts = np.split(outcome, own[:-1])
        return cls(
            score=ScoreSums.of(scores[0], own),
            second_opinion=scores[1] and ScoreSums.of(scores[1], own),
            enrolled=np.diff(ends, prepend=0),
            complete=np.diff(complete, prepend=0),
            unusual=between(unusual, own),
            sides=between(sides, own),
            outcomes=np.array(
                [(one.min(initial=np.inf), one.max(initial=-np.inf)) for one in parts]
            ),
        )

    def up_to(self, complete: Array) -> Array:
        """How many steps hold no more than so many complete users."""
        return np.asarray(np.searchsorted(self.complete.cumsum(), complete, "right"))


class Effects(NamedTuple):
    points: tuple[Checkpoint, ...]
    """The last is now."""
    totals: Totals
    outlook: Outlook


def wanted_ends(is_complete: Array, horizon: Horizon | None, more: Array) -> Array:
    """Of steps that give every checkpoint and look exactly, and `more` counts of complete users."""
    ends = np.flatnonzero(is_complete) + 1
    looks = spending.planned_looks(horizon) if horizon else more
    counts = np.concatenate([_checkpoints(len(ends)), looks, more])
    last = [min(horizon.users, len(is_complete))] if horizon else []
    counts = counts[(counts > 0) & (counts <= len(ends))]
    return np.unique([*ends[counts - 1], *last, len(is_complete)])


def over_time(
    steps: Steps, level: float, horizon: Horizon | None, rate: float, *, is_levelled: bool
) -> Effects:
    """`rate` is what each further user adds to 1 / std_error^2."""
    counts = steps.complete.cumsum()
    shown = steps.up_to(_checkpoints(int(counts[-1]))) - 1
    shares = _shares_at_looks(steps, horizon) if horizon else {}
    sums = [score.so_far() for score in (steps.score, steps.second_opinion) if score]
    opinions, events = [one.totals() for one in sums], steps.unusual.cumsum()
    is_settled = _is_settled(steps, events / np.maximum(sums[0].rows, 1))
    at_zero, variances, _ = sums[0].at(0)
    looks = [step for step in sorted(shares) if is_settled[step] and variances[step] > 0]
    values = spending.critical_values([shares[n] for n in looks], variances[looks].tolist(), level)
    critical = dict(zip(looks, values, strict=True))
    open_level = level if horizon is None else spending.reserved_level(level)

    points, planned = {}, EVERYTHING
    for step in sorted({*shown[shown >= 0].tolist(), *shares}):
        totals = [opinion[step] for opinion in opinions]
        interval = sequential = EVERYTHING
        if step in critical:
            # Where users differ over time, an earlier look was at another effect.
            earlier = EVERYTHING if is_levelled else planned
            planned = overlap(earlier, hull(*(one.within(critical[step]) for one in totals)))
        if events[step] >= LEAST_DISTINCT_OUTCOMES:
            interval = hull(*(one.interval(level) for one in totals))
        if is_settled[step]:
            anytime = hull(*(one.sequential_interval(open_level) for one in totals))
            sequential = hull(interval, overlap(planned, anytime))
        points[step] = Checkpoint(int(counts[step]), totals[0].effect, interval, sequential)

    now, t_statistic = opinions[0][-1], abs(at_zero[-1]) / (math.sqrt(variances[-1]) or math.inf)
    outlook = _outlook([*points.values()], now, float(t_statistic), rate, horizon, level)
    return Effects(
        tuple(one for step, one in points.items() if step in shown and one.n), now, outlook
    )


def _checkpoints(count: int) -> Array:
    return np.unique(np.linspace(0, count, _CHECKPOINTS + 1).round().astype(int))[1:]


def _shares_at_looks(steps: Steps, horizon: Horizon) -> dict[int, float]:
    """From the step of each planned look so far to its share of the horizon.

    No look takes in a user past the horizon, or the last would move with every one of them.
    """
    count = int(steps.complete[steps.enrolled.cumsum() <= horizon.users].sum())
    shares = {n: n / horizon.users for n in spending.planned_looks(horizon).tolist() if n <= count}
    shares |= {count: 1.0} if horizon.is_reached and count else {}
    own = zip(steps.up_to(np.array([*shares])).tolist(), shares.values(), strict=True)
    return {end - 1: share for end, share in own if end}


def _is_settled(steps: Steps, unusual_share: Array) -> Array:
    """Whether each side of the comparison has had enough unusual outcomes, or should have had."""
    sizes, squares, seen = np.moveaxis(steps.sides.cumsum(axis=0), -1, 0)
    expected = sizes**2 / np.maximum(squares, 1e-300) * unusual_share[:, None]
    return np.asarray((np.maximum(seen, expected) >= _LEAST_EVENTS).all(axis=1))


def _outlook(
    points: list[Checkpoint],
    now: Totals,
    t_statistic: float,
    rate: float,
    horizon: Horizon | None,
    level: float,
) -> Outlook:
    if horizon is None:
        return Outlook()
    last, values = points[-1], spending.usual_critical_values(level)
    planned = map(Look, spending.planned_looks(horizon).tolist()[::-1], values[::-1])
    clear = ((p.n, p.sequential_interval) for p in points if is_clear(p.sequential_interval))
    return Outlook(
        n=last.n,
        t_statistic=t_statistic,
        growth=rate * now.std_error**2,
        looks=tuple(
            sorted(look for look in planned if look.users > last.n and not horizon.is_reached)
        ),
        open_critical=now.mixture_boundary(spending.reserved_level(level)),
        first_clear=next(clear, Outlook.first_clear),
        is_borderline=is_clear(last.interval) and not is_clear(last.sequential_interval),
    )
