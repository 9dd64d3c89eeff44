"""From samples in memory to an `Estimate`. `analyze`, `simulate` and a small log all come here.

The steps are the same for any data: fit the scores, `reduce` them to sums, and `conclude`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.display import number, span
from .._base.errors import InputError
from .._definition.estimator import Estimator
from .._definition.experiment import effect_varies
from .._models.data.eligibility import with_eligibility
from .._models.data.samples import Array, Samples
from .blocks import layout
from .blocks.effect import EffectTrack, Settings
from .blocks.pooling import Pooling
from .conclude import Conclusion, Examples, counted, obstacle, with_advice, with_balance
from .diagnostics import homogeneity
from .diagnostics.enrolment import Enrolment, balance
from .intervals.history import Steps, wanted_ends
from .intervals.inversion import wald_interval
from .intervals.outlook import Horizon
from .predict.predictions import Regressors, linear_fit, with_predictions
from .reduce import Cuts, EffectSums, Extent
from .result import advice
from .result.estimate import Estimate, with_findings
from .result.parts import Effect
from .score.martingale import Martingale
from .score.scores import Serving, martingale_scores, tsls_scores
from .score.tsls import Tsls, instrument_blocks

# Textbook 2SLS decomposes a square matrix of this size, which takes a few seconds.
_MOST_COLUMNS = 2_500


def infer(
    enrolled: Samples,
    estimator: str | Estimator = "2sls",
    effect_modifiers: Sequence[str] = (),
    level: float = 0.95,
    serving: Serving | None = None,
    *,
    predicts: bool = True,
    horizon: Horizon | None = None,
    arrival: Array | None = None,
) -> Estimate:
    """With probabilities, by the martingale score; without them or with clusters, by 2SLS.

    Unless it `predicts`, the estimator's own fit is left out, and with it torch. With the users'
    `arrival` in a log, they fall into the same blocks as there.
    """
    arrival = np.arange(1, len(enrolled) + 1) if arrival is None else arrival
    by_martingale = enrolled.probabilities is not None and enrolled.cluster is None
    if by_martingale and len(enrolled) > layout.FIRST_BLOCK:
        varies = effect_varies(estimator, effect_modifiers)
        track = EffectTrack(Settings(tuple(effect_modifiers), varies, horizon and horizon.users))
        layout.reduce_all(track, enrolled, arrival)
        predictor = estimator if predicts else "2sls"
        rows = np.flatnonzero(layout.rank(arrival) < track.rate())
        now = serving and (lambda some: serving(rows[some]))
        return Pooling(track, arrival, enrolled.take(rows), now).estimate(predictor, level, horizon)
    result = _unchecked(enrolled, estimator, effect_modifiers, level, serving, predicts, horizon)
    p_values = {} if enrolled.probabilities is None else balance(enrolled)
    if not (unbalanced := advice.unbalanced(p_values)):
        return with_balance(result, p_values)
    others = [name for name in enrolled.covariates.columns if name not in unbalanced]
    without = replace(enrolled, covariates=enrolled.covariates.only(others))
    modifiers = [name for name in effect_modifiers if name in others]
    other = _unchecked(without, "2sls", modifiers, level, None, predicts=False)
    return with_balance(result, p_values, f"{number(other.effect, 3)} ({span(other.interval, 3)})")


def _unchecked(
    enrolled: Samples,
    estimator: str | Estimator,
    effect_modifiers: Sequence[str],
    level: float,
    serving: Serving | None,
    predicts: bool,
    horizon: Horizon | None = None,
) -> Estimate:
    """As one block. All but the check of the covariates' balance."""
    is_logged = enrolled.probabilities is not None
    by_martingale = is_logged and enrolled.cluster is None
    if not is_logged:
        enrolled = _with_constant_shares(enrolled)
    elif by_martingale:
        enrolled = with_eligibility(enrolled, enrolled.possible)
    complete = samples = enrolled.complete()
    extent, varies = Extent.of(complete), effect_varies(estimator, effect_modifiers)
    result = counted(Enrolment.of(enrolled), extent, enrolled, level, is_logged=is_logged)
    population = enrolled if by_martingale else None
    regressors = Regressors.of(complete, effect_modifiers, population)
    result = with_findings(result, *regressors.findings)
    if why := obstacle(len(complete), extent, by_martingale=by_martingale):
        return with_advice(result, [why])
    pooled = _tsls(complete, regressors, centred=False, required=not by_martingale)
    result = replace(result, textbook=_wald(pooled, len(complete), level))
    pooled = None if is_logged else pooled  # It is large, and of no more use.

    rows = complete.left_to_chance() if is_logged else np.arange(len(complete))
    if len(rows) < len(complete):
        samples = complete.take(rows)
        if why := obstacle(len(rows), Extent.of(samples), by_martingale=by_martingale):
            return with_advice(result, [why if len(rows) else advice.NO_CONTRAST])
        if population is not None:
            population = enrolled.take(enrolled.left_to_chance())
        regressors = Regressors.of(samples, effect_modifiers, population)
    scores = None
    if population is not None:
        terms = Martingale.fit(samples, varies=varies)
        scores = martingale_scores(
            terms, samples, enrolled, population.covariates, regressors.m, serving
        )
    elif fit := _tsls(samples, regressors, centred=True) if is_logged else pooled:
        scores = tsls_scores(fit, regressors.m, centred=is_logged)
    if scores is None or math.isnan(scores.average.totals()[0].effect):
        return with_advice(result, [advice.NO_CONTRAST])

    is_average = varies if by_martingale else bool(effect_modifiers)
    is_complete, cuts = enrolled.is_complete(), Cuts.fit(samples, scores.treatment)
    periods = rows[[one.stop - 1 for one in homogeneity.periods(len(rows))]] + 1
    ends, both = wanted_ends(is_complete, horizon, periods), (scores.average, scores.second_opinion)
    has_impact = is_logged or _has_one_share(samples)
    linear, untreated = linear_fit(samples, regressors, [scores.average, *scores.slopes])
    result = Conclusion(
        counts=result,
        steps=Steps.of(both, samples.outcome, is_complete, rows, ends),
        sums=EffectSums.of(samples, scores, cuts, is_average=is_average, has_impact=has_impact),
        cuts=cuts,
        modifiers=regressors.modifiers,
        examples=Examples(samples, scores, untreated),
        horizon=horizon,
        varies=varies,
        is_average=is_average,
    ).estimate()
    influence, score = np.zeros(len(enrolled)), scores.average
    influence[np.flatnonzero(is_complete)[rows]] = score.weight / (score.weight @ score.treatment)
    result = replace(result, _influence=influence)
    return with_predictions(
        result, estimator if predicts else "2sls", effect_modifiers, samples, linear
    )


def _with_constant_shares(enrolled: Samples) -> Samples:
    counts = np.bincount(enrolled.instrument, minlength=len(enrolled.instruments))
    table = np.broadcast_to(counts / max(len(enrolled), 1), (len(enrolled), len(counts)))
    return replace(enrolled, probabilities=table.__getitem__)


def _has_one_share(samples: Samples) -> bool:
    """Whether a study seems to have given the control to all kinds of users equally often."""
    has_control = samples.nudges.control is not None
    return has_control and min(balance(samples).values(), default=1) > advice.WARNING


def _tsls(
    samples: Samples, regressors: Regressors, *, centred: bool, required: bool = True
) -> Tsls | None:
    """None when the data do not identify the effect."""
    blocks = instrument_blocks(samples, regressors.m, centred=centred)
    unabsorbed = sum(codes.max() + 1 for codes in list(regressors.strata.values())[1:])
    columns = unabsorbed + sum(block.shape[1] for block in blocks)
    if columns <= _MOST_COLUMNS:
        textbook = Tsls(samples, regressors, blocks)
        return textbook if textbook.is_identified else None
    if not required:
        return None
    raise InputError(
        f"instruments times effect modifiers, and strata beyond the largest set, make {columns:,} "
        f"columns, and 2SLS takes {_MOST_COLUMNS:,}: name fewer, or give the probabilities"
    )


def _wald(pooled: Tsls | None, count: int, level: float) -> Effect:
    effect, error = math.nan, math.inf
    if pooled is not None:
        (totals,) = pooled.two_stage(corrected=False).slope(0).totals()
        effect, error = totals.effect, totals.std_error
    return Effect("textbook 2SLS", effect, error, wald_interval(effect, error, level), count)
