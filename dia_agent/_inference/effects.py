"""From scores to the effects that an estimate reports: overall, by segment and by modifier."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from .._models.linear_columns import LinearColumns
from .._models.samples import Array, Samples
from . import advice, diagnostics
from .estimate import Checkpoint, Effect, Estimate
from .intervals import EVERYTHING, Score, Totals
from .scores import Scores
from .segments import segments
from .textbook import Textbook

# The usual rule for a normal approximation to a count.
_LEAST_DISTINCT_OUTCOMES = 5
_CHECKPOINTS = 100


def is_varied(outcome: Array) -> bool:
    """Whether enough outcomes differ from the usual one for their noise to be estimated."""
    usual = np.median(outcome[: 2 * _LEAST_DISTINCT_OUTCOMES + 1])
    return bool(np.count_nonzero(outcome != usual) >= _LEAST_DISTINCT_OUTCOMES)


def _effect(name: str, score: Score, level: float, *, usable: bool = True) -> Effect:
    totals = score.totals()[0]
    interval = totals.interval(level)
    if not usable or interval == EVERYTHING:
        return Effect(name, math.nan, math.inf, EVERYTHING, len(score.weight))
    return Effect(name, totals.effect, totals.std_error, interval, len(score.weight))


def with_effect(
    blank: Estimate, samples: Samples, score: Score, pooled: Textbook | None
) -> Estimate:
    """The effect and its path over time. `pooled` is given when it is the method."""
    ends = np.unique(np.linspace(0, blank.n, _CHECKPOINTS + 1).round().astype(int))[1:]
    path, level = score.totals(ends), blank.level
    last = path[-1]
    strength, trusted = last.strength, True
    if pooled and pooled.excluded > 1:
        # A first stage fitted on the same rows looks strong by chance, so it gets its own test.
        strength = pooled.first_stage_f
        trusted = special.chdtrc(pooled.excluded, pooled.excluded * strength) < 1 - level
    first = next(end for end in ends if is_varied(samples.outcome[:end]))

    def checkpoint(end: int, totals: Totals) -> Checkpoint:
        intervals = totals.interval(level), totals.sequential_interval(level)
        usable = trusted and end >= first
        return Checkpoint(end, totals.effect, *(intervals if usable else (EVERYTHING,) * 2))

    history = tuple(map(checkpoint, ends.tolist(), path))
    bounded = history[-1].interval != EVERYTHING
    earlier = len(path) * 4 // 5
    share = 1 - path[earlier].clock / last.clock if last.clock else math.nan
    return replace(
        blank,
        effect=last.effect,
        std_error=last.std_error if bounded or pooled else math.inf,
        interval=history[-1].interval,
        sequential_interval=history[-1].sequential_interval,
        history=history,
        diagnostics=replace(blank.diagnostics, strength=strength),
        _recent_precision=share / int(blank.n - ends[earlier]) / (last.std_error**2 or math.nan),
    )


def with_segments(result: Estimate, samples: Samples, scores: Scores, varies: bool) -> Estimate:
    effects = {
        covariate: [
            _effect(
                name, scores.within(rows), result.level, usable=is_varied(samples.outcome[rows])
            )
            for name, rows in parts
        ]
        for covariate, parts in segments(samples.covariates)
    }
    differing = [
        repr(covariate)
        for covariate, parts in effects.items()
        if not varies and diagnostics.heterogeneity(parts) * len(effects) < advice.ALARM
    ]
    notes = [advice.EFFECT_VARIES.format(names=", ".join(differing))] if differing else []
    everything = tuple(effect for parts in effects.values() for effect in parts)
    return replace(result, segments=everything, warnings=(*notes, *result.warnings))


def with_modifiers(result: Estimate, modifiers: LinearColumns, scores: Scores) -> Estimate:
    slopes = [
        _effect(term.name, score._replace(outcome=score.outcome / term.scale), result.level)
        for term, score in zip(modifiers.terms, scores.slopes, strict=True)
    ]
    return replace(result, modifiers=tuple(slopes))
