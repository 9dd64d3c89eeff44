"""From samples to an `Estimate`. The agent, `analyze` and `simulate` all end here."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._estimator import Estimator
from .._experiment import effect_varies
from .._models.samples import Categories, Samples
from . import advice, diagnostics
from .checks import with_checks
from .effects import is_varied, with_effect, with_modifiers, with_segments
from .estimate import Diagnostics, Effect, Estimate
from .intervals import EVERYTHING, LEAST_ROWS, normal_quantile
from .martingale import FIRST_FIT
from .predictions import Regressors, counterfactual, linear_fit
from .scores import Scores, martingale_scores, textbook_scores
from .textbook import Textbook

# Textbook 2SLS decomposes a square matrix of this size, which takes a few seconds.
_MOST_INTERACTIONS = 2_500


def infer(
    enrolled: Samples,
    estimator: str | Estimator = "2sls",
    effect_modifiers: Sequence[str] = (),
    level: float = 0.95,
) -> Estimate:
    """With probabilities, by the martingale score; without, by textbook 2SLS."""
    adaptive = enrolled.probabilities is not None
    if not adaptive:
        enrolled = _with_constant_shares(enrolled)
    samples = enrolled.complete()
    varies = effect_varies(estimator, effect_modifiers)
    regressors = Regressors.of(samples, effect_modifiers, enrolled if adaptive else None)

    obstacle = _obstacle(samples, FIRST_FIT + LEAST_ROWS if adaptive else LEAST_ROWS)
    pooled = None if obstacle else _pooled(samples, regressors, required=not adaptive)
    scores = None
    if adaptive and not obstacle:
        scores = martingale_scores(samples, enrolled.covariates, regressors.m, varies)
    elif pooled:
        scores = textbook_scores(pooled)
    if scores and math.isnan(scores.average.totals()[0].effect):
        scores = None

    result = _blank(enrolled, samples, scores, level, adaptive=adaptive)
    result = replace(result, textbook=_wald(pooled, len(samples), level), warnings=regressors.notes)
    if scores is None:
        notes = (obstacle or advice.NO_CONTRAST, *advice.advice(result.diagnostics, bounded=False))
        return replace(result, warnings=(*notes, *result.warnings))

    linear, untreated = linear_fit(samples, regressors, scores)
    result = with_effect(result, samples, scores.average, None if adaptive else pooled)
    result = with_checks(result, samples, scores, untreated, varies)
    result = with_segments(result, samples, scores, varies)
    result = with_modifiers(result, regressors.modifiers, scores)
    model = counterfactual(estimator, effect_modifiers, samples, linear)
    return replace(result, _counterfactual=model)


def _blank(
    enrolled: Samples, samples: Samples, scores: Scores | None, level: float, *, adaptive: bool
) -> Estimate:
    """An estimate that has the counts, and says nothing yet about the effect."""
    enrolment = diagnostics.Enrolment.of(enrolled)
    outcome = None if scores is None else scores.outcome
    return Estimate(
        effect=math.nan,
        std_error=math.inf,
        interval=EVERYTHING,
        sequential_interval=EVERYTHING,
        level=level,
        n=len(samples),
        method="probability-centred score" if adaptive else "textbook 2SLS",
        warnings=(),
        textbook=_wald(None, len(samples), level),
        diagnostics=Diagnostics(
            instruments=diagnostics.instrument_summaries(samples, enrolment, outcome, level),
            assignment_p=enrolment.assignment_p if adaptive else math.nan,
            missing_p=enrolment.missing_p,
        ),
        _kinds={
            name: column.levels if isinstance(column, Categories) else "number"
            for name, column in samples.covariates.columns.items()
        },
    )


def _pooled(samples: Samples, regressors: Regressors, *, required: bool) -> Textbook | None:
    interactions = len(samples.instruments) * regressors.m.shape[1]
    if interactions <= _MOST_INTERACTIONS:
        return Textbook.fit(
            regressors.x, regressors.m, samples.instrument, samples.treatment, samples.outcome
        )
    if required:
        raise InputError(
            f"instruments times effect modifiers make {interactions:,} columns, and textbook 2SLS "
            f"takes {_MOST_INTERACTIONS:,}: name fewer modifiers, or give the probabilities"
        )
    return None


def _with_constant_shares(enrolled: Samples) -> Samples:
    counts = np.bincount(enrolled.instrument, minlength=len(enrolled.instruments))
    table = np.broadcast_to(counts / max(len(enrolled), 1), (len(enrolled), len(counts)))
    return replace(enrolled, probabilities=table.__getitem__)


def _obstacle(samples: Samples, least: int) -> str:
    if len(samples) < least:
        return advice.TOO_FEW.format(n=len(samples))
    if np.ptp(samples.treatment) == 0:
        return advice.SAME_TREATMENT
    return "" if is_varied(samples.outcome) else advice.SAME_OUTCOME


def _wald(pooled: Textbook | None, count: int, level: float) -> Effect:
    if pooled is None:
        return Effect("textbook 2SLS", math.nan, math.inf, EVERYTHING, count)
    totals = pooled.slope(0).totals()[0]
    effect, half_width = totals.effect, normal_quantile(level) * totals.std_error
    interval = EVERYTHING if math.isnan(effect) else (effect - half_width, effect + half_width)
    return Effect("textbook 2SLS", effect, totals.std_error, interval, count)
