"""From scores to the effects for parts of the users: by nudge, period, segment and modifier."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..._models.data.linear_columns import LinearColumns
from ..._models.data.samples import Array, Samples, spaced
from ..diagnostics import homogeneity
from ..diagnostics.units import Units
from ..intervals.inversion import EVERYTHING, Totals, wald_interval
from ..result import advice
from ..result.estimate import Estimate, with_findings
from ..result.parts import Effect
from ..score.scores import Scores
from .contrasts import Contrasts, lowest_uptake
from .segments import segments

# The usual rule for a normal approximation to a count.
LEAST_DISTINCT_OUTCOMES = 5


def is_unusual(outcome: Array) -> Array:
    """Which outcomes differ from the usual one. Only they tell how noisy the outcome is."""
    unusual: Array = outcome != np.median(outcome[spaced(len(outcome), 101)])
    return unusual


def is_varied(outcome: Array) -> bool:
    return bool(np.count_nonzero(is_unusual(outcome)) >= LEAST_DISTINCT_OUTCOMES)


def with_contrasts(result: Estimate, samples: Samples, units: Units, scores: Scores) -> Estimate:
    """What each nudge did to the outcome, and the effect among the users whom it moves."""
    control = samples.nudges.control
    against = cache(partial(Contrasts.of, units, scores.outcome, scores.treatment))
    instruments = []
    for z, summary in enumerate(result.diagnostics.instruments):
        contrast, error = against(control or 0).intent_to_treat(z)
        interval = wald_interval(contrast, error, result.level)
        instruments.append(
            replace(summary, intent_to_treat=contrast, intent_to_treat_interval=interval)
        )

    reference = lowest_uptake(units, scores.treatment) if control is None else control
    arms = len(samples.instruments)
    counts = np.bincount(samples.instrument, minlength=arms)
    unusual = np.bincount(samples.instrument, is_unusual(samples.outcome), arms)
    nudges = [
        _effect(
            name,
            against(reference).ratio(z),
            result.level,
            n=int(counts[z]),
            usable=unusual[z] >= LEAST_DISTINCT_OUTCOMES,
        )
        for z, name in enumerate(samples.instruments)
        if z != reference
    ]
    checks = replace(
        result.diagnostics, instruments=tuple(instruments), reference=samples.instruments[reference]
    )
    return replace(result, nudges=tuple(nudges), diagnostics=checks)


def with_periods(result: Estimate, samples: Samples, scores: Scores) -> Estimate:
    parts = homogeneity.periods(len(samples)) if samples.in_order else []
    periods = [
        _effect(
            f"samples {rows.start + 1:,} to {rows.stop:,}",
            scores.average.part(rows).totals()[0],
            result.level,
            n=rows.stop - rows.start,
            usable=is_varied(samples.outcome[rows]),
        )
        for rows in parts
    ]
    return replace(result, periods=tuple(periods))


def with_segments(result: Estimate, samples: Samples, scores: Scores, varies: bool) -> Estimate:
    effects, p_values = [], {}
    for covariate, parts in segments(samples.covariates):
        own = [scores.within(rows) for _, rows in parts]
        p_values[covariate] = homogeneity.shared_effect(own, result.effect)
        for (name, rows), score in zip(parts, own, strict=True):
            usable = is_varied(samples.outcome[rows])
            effects.append(_effect(name, score.totals()[0], result.level, len(rows), usable))
    differing = [repr(name) for name, p in p_values.items() if p * len(p_values) < advice.WARNING]
    if differing and not varies:
        finding = advice.filled(advice.EFFECT_VARIES, names=", ".join(differing))
        result = with_findings(result, finding, *result.findings)
    return replace(result, segments=tuple(effects))


def with_modifiers(result: Estimate, modifiers: LinearColumns, scores: Scores) -> Estimate:
    slopes = []
    for term, score in zip(modifiers.terms, scores.slopes, strict=True):
        (totals,) = score._replace(outcome=score.outcome / term.scale).totals()
        slope = _effect(term.name, totals, result.level, result.n)
        if math.isfinite(slope.std_error):
            slope = replace(slope, std_error=std_error(totals, scores))
        slopes.append(slope)
    return replace(result, modifiers=tuple(slopes))


def _effect(name: str, totals: Totals, level: float, n: int, usable: bool = True) -> Effect:
    interval = totals.interval(level)
    if not usable or interval == EVERYTHING:
        return Effect(name, math.nan, math.inf, EVERYTHING, n)
    return Effect(name, totals.effect, totals.std_error, interval, n)


def std_error(totals: Totals, scores: Scores) -> float:
    return totals.std_error / math.sqrt(scores.average.inflation if scores.plain_error else 1)
