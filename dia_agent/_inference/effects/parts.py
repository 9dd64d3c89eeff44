"""From scores to the effects for parts of the users: by nudge, period, segment and modifier."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from ..._models.data.linear_columns import LinearColumns
from ..._models.data.samples import Array, Samples
from ..._results.findings import Finding
from ..diagnostics import homogeneity
from ..intervals.history import LEAST_DISTINCT_OUTCOMES, Steps, is_unusual
from ..intervals.inversion import EVERYTHING, NOBODY, ScoreSums, Totals
from ..result import advice
from ..result.parts import Effect
from ..score.scores import Scores
from ..sums import JOINED, total
from .contrasts import Contrasts
from .segments import Segment


def by_nudge(
    names: Sequence[str], contrasts: Contrasts, reference: int, users: Array, level: float
) -> tuple[Effect, ...]:
    """The effect among those whom each nudge moves. `users` are (2, K): all, and the unusual."""
    return tuple(
        _effect(name, contrasts.ratio(z), level, *users[:, z])
        for z, name in enumerate(names)
        if z != reference
    )


def period_ends(steps: Steps) -> Array:
    """In steps. There are none if the periods would be too short."""
    rows = steps.score.rows.cumsum()
    return np.searchsorted(rows, [one.stop for one in homogeneity.periods(rows[-1])], "right")


def by_period(steps: Steps, ends: Array, level: float) -> tuple[Effect, ...]:
    effects, first = [], 1
    totals = steps.score.grouped(ends).totals()
    for own, (start, stop) in zip(totals, pairwise([0, *ends]), strict=True):
        count, outcomes = steps.score.rows[start:stop].sum(), steps.outcomes[start:stop]
        is_varied = outcomes[:, 0].min(initial=np.inf) < outcomes[:, 1].max(initial=-np.inf)
        name = f"samples {first:,} to {first + count - 1:,}"
        effects.append(
            _effect(name, own, level, count, is_varied * steps.unusual[start:stop].sum())
        )
        first += count
    return tuple(effects)


@dataclass(frozen=True)
class SegmentSums:
    scores: ScoreSums
    unusual: Array

    @classmethod
    def of(cls, segments: Sequence[Segment], samples: Samples, scores: Scores) -> SegmentSums:
        sums, unusual = [], []
        for rows in (one.rows(samples.covariates) for one in segments):
            sums.append(ScoreSums.of(scores.within(rows) if len(rows) else NOBODY))
            unusual.append(is_unusual(samples.outcome[rows]).sum())
        return cls(total(sums, JOINED), np.array(unusual))

    def effects(
        self, segments: Sequence[Segment], effect: float, level: float
    ) -> tuple[tuple[Effect, ...], list[Finding]]:
        """With a warning if they differ."""
        effects, p_values = list[Effect](), {}
        totals, rows = self.scores.totals(), self.scores.rows
        for covariate, members in groupby(
            np.flatnonzero(rows).tolist(), lambda one: segments[one].covariate
        ):
            if len(own := [*members]) > 1:
                p_values[covariate] = homogeneity.shared_effect(self.scores.only(own), effect)
                effects += (
                    _effect(segments[one].label, totals[one], level, rows[one], self.unusual[one])
                    for one in own
                )
        differing = [
            repr(name) for name, p in p_values.items() if p * len(p_values) < advice.WARNING
        ]
        finding = advice.filled(advice.EFFECT_VARIES, names=", ".join(differing))
        return tuple(effects), [finding] * bool(differing)


def by_modifier(
    modifiers: LinearColumns, slopes: ScoreSums, level: float, n: int, deflation: float
) -> tuple[Effect, ...]:
    """`deflation` is taken out of the standard errors' squares."""
    effects = []
    for term, totals in zip(modifiers.terms, slopes.totals(), strict=True):
        one = _effect(term.name, totals, level, n)
        low, high = (end / term.scale for end in one.interval)
        error = one.std_error / term.scale / math.sqrt(deflation)
        effects.append(Effect(one.name, one.effect / term.scale, error, (low, high), n))
    return tuple(effects)


def _effect(name: str, totals: Totals, level: float, n: float, unusual: float = math.inf) -> Effect:
    interval = totals.interval(level)
    if unusual < LEAST_DISTINCT_OUTCOMES or interval == EVERYTHING:
        return Effect(name, math.nan, math.inf, EVERYTHING, int(n))
    return Effect(name, totals.effect, totals.std_error, interval, int(n))
