"""From samples to an `Estimate`. The agent, `analyze` and `simulate` all end here."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._errors import InputError
from .._estimator import Estimator
from .._experiment import effect_varies
from . import advice, diagnostics
from .counterfactual import Counterfactual, LinearCounterfactual
from .estimate import Checkpoint, Diagnostics, Effect, Estimate
from .intervals import EVERYTHING, LEAST_ROWS, Score, Totals, normal_quantile
from .linear_columns import LinearColumns
from .martingale import FIRST_FIT
from .samples import Array, Categories, Samples, spaced
from .scores import Scores, martingale_scores, textbook_scores
from .segments import segments
from .textbook import Textbook

_LEAST_DISTINCT_OUTCOMES = 5
_CHECKPOINTS = 100
_MOST_INTERACTIONS = 2_500
_MOST_TORCH_ROWS = 50_000


def infer(
    everyone: Samples,
    estimator: str | Estimator = "2sls",
    effect_modifiers: Sequence[str] = (),
    level: float = 0.95,
) -> Estimate:
    """With probabilities, by the martingale score; without, by textbook 2SLS."""
    adaptive = everyone.probabilities is not None
    if not adaptive:
        everyone = _with_constant_shares(everyone)
    samples = everyone.complete()
    count = len(samples)
    attendance = diagnostics.Attendance.of(everyone)
    columns = LinearColumns.fit(samples.covariates)
    modifiers = LinearColumns.fit(samples.covariates.only(effect_modifiers), LEAST_ROWS)
    if adaptive:
        modifiers = modifiers.centred_on(everyone.covariates)
    x, m = (part(samples.covariates, intercept=True) for part in (columns, modifiers))

    obstacle = _obstacle(samples, FIRST_FIT + LEAST_ROWS if adaptive else LEAST_ROWS)
    pooled = None
    interactions = len(samples.instruments) * m.shape[1]
    if interactions > _MOST_INTERACTIONS and not adaptive:
        raise InputError(
            f"instruments times effect modifiers make {interactions:,} columns, and textbook 2SLS "
            f"takes {_MOST_INTERACTIONS:,}: name fewer modifiers, or give the probabilities"
        )
    if not obstacle and interactions <= _MOST_INTERACTIONS:
        pooled = Textbook.fit(x, m, samples.instrument, samples.treatment, samples.outcome)
    scores, varies = None, effect_varies(estimator, effect_modifiers)
    if adaptive and not obstacle:
        scores = martingale_scores(samples, everyone.covariates, m, varies)
    elif pooled:
        scores = textbook_scores(pooled)
    if scores and math.isnan(scores.average.totals()[0].effect):
        scores = None

    outcome = None if scores is None else scores.outcome
    checks = Diagnostics(
        diagnostics.instrument_summaries(samples, attendance, outcome, level),
        assignment_p=attendance.assignment_p if adaptive else math.nan,
        missing_p=attendance.missing_p,
    )
    blank = Estimate(
        effect=math.nan,
        std_error=math.inf,
        interval=EVERYTHING,
        sequential_interval=EVERYTHING,
        level=level,
        n=count,
        method="probability-centred score" if adaptive else "textbook 2SLS",
        warnings=tuple(dict.fromkeys(columns.notes + modifiers.notes)),
        textbook=_wald(pooled, count, level),
        diagnostics=checks,
        _kinds={
            name: column.levels if isinstance(column, Categories) else "number"
            for name, column in samples.covariates.columns.items()
        },
    )
    if scores is None:
        notes = (obstacle or advice.NO_CONTRAST, *advice.advice(checks, bounded=False))
        return replace(blank, warnings=(*notes, *blank.warnings))

    slopes = np.nan_to_num([score.root() for score in (scores.average, *scores.slopes)])
    untreated = samples.outcome - (m @ slopes) * samples.treatment
    baseline = np.linalg.lstsq(x.T @ x, untreated @ x)[0]
    model: Counterfactual = LinearCounterfactual(columns, modifiers, baseline, slopes)
    if estimator not in ("2sls", "logistic"):
        from .._search.fitted import Fitted  # Loads torch.

        some = samples.take(spaced(count, _MOST_TORCH_ROWS))
        model = Fitted.fit(estimator, effect_modifiers, some).counterfactual

    result = _with_effect(blank, samples, scores.average, None if adaptive else pooled)
    result = _with_checks(result, samples, scores, untreated - x @ baseline, varies)
    return replace(
        _with_segments(result, samples, scores, varies),
        modifiers=tuple(
            _effect(term.name, score._replace(outcome=score.outcome / term.scale), level)
            for term, score in zip(modifiers.terms, scores.slopes, strict=True)
        ),
        _counterfactual=model,
    )


def _with_constant_shares(everyone: Samples) -> Samples:
    counts = np.bincount(everyone.instrument, minlength=len(everyone.instruments))
    table = np.broadcast_to(counts / max(len(everyone), 1), (len(everyone), len(counts)))
    return replace(everyone, probabilities=table.__getitem__)


def _obstacle(samples: Samples, least: int) -> str:
    if len(samples) < least:
        return advice.TOO_FEW.format(n=len(samples))
    if np.ptp(samples.treatment) == 0:
        return advice.SAME_TREATMENT
    return "" if _varied(samples.outcome) else advice.SAME_OUTCOME


def _varied(outcome: Array) -> bool:
    """Whether enough outcomes differ from the usual one for their noise to be estimated."""
    usual = np.median(outcome[: 2 * _LEAST_DISTINCT_OUTCOMES + 1])
    return bool(np.count_nonzero(outcome != usual) >= _LEAST_DISTINCT_OUTCOMES)


def _wald(pooled: Textbook | None, count: int, level: float) -> Effect:
    if pooled is None:
        return Effect("textbook 2SLS", math.nan, math.inf, EVERYTHING, count)
    totals = pooled.slope(0).totals()[0]
    effect, reach = totals.effect, normal_quantile(level) * totals.std_error
    interval = EVERYTHING if math.isnan(effect) else (effect - reach, effect + reach)
    return Effect("textbook 2SLS", effect, totals.std_error, interval, count)


def _effect(name: str, score: Score, level: float, *, usable: bool = True) -> Effect:
    totals = score.totals()[0]
    interval = totals.interval(level)
    if not usable or interval == EVERYTHING:
        return Effect(name, math.nan, math.inf, EVERYTHING, len(score.weight))
    return Effect(name, totals.effect, totals.std_error, interval, len(score.weight))


def _with_effect(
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
    first = next(end for end in ends if _varied(samples.outcome[:end]))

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


def _with_segments(result: Estimate, samples: Samples, scores: Scores, varies: bool) -> Estimate:
    effects = {
        covariate: [
            _effect(name, scores.within(rows), result.level, usable=_varied(samples.outcome[rows]))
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


def _with_checks(
    result: Estimate, samples: Samples, scores: Scores, untreated: Array, varies: bool
) -> Estimate:
    checks, average, residual = result.diagnostics, scores.average, scores.residual
    bounded = result.interval != EVERYTHING
    notes = [] if bounded else [advice.UNBOUNDED_AVERAGE if varies else advice.UNBOUNDED]
    if bounded:
        checks = replace(
            checks,
            overidentification_p=diagnostics.overidentification(
                samples, residual, scores.treatment
            ),
            baseline_drift_p=diagnostics.baseline_drift(
                untreated, samples.treatment, result.std_error
            ),
            effect_drift_p=diagnostics.effect_drift(average),
            gain=scores.gain,
            users_saved=result.n * (scores.gain - 1),
        )
        squares = (average.weight * residual) ** 2
        notes += scores.notes
        if result.n >= 500 and squares.max() > 0.4 * squares.sum():
            notes.append(advice.FEW_DECIDE)
    notes += advice.advice(checks, bounded=bounded)
    return replace(result, diagnostics=checks, warnings=(*notes, *result.warnings))
