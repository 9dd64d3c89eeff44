"""From samples to an `Estimate`. The agent, `analyze` and `simulate` all end here."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base import limits
from .._base.display import number, span
from .._base.errors import InputError
from .._definition.estimator import Estimator
from .._definition.experiment import effect_varies
from .._models.data.eligibility import with_eligibility
from .._models.data.samples import Array, Samples, is_binary
from .._results.findings import Finding
from .diagnostics import checks
from .diagnostics.enrolment import Enrolment, balance
from .diagnostics.units import Units
from .effects import parts as effects
from .effects.baseline import with_baseline
from .effects.compliers import with_compliers
from .effects.estimand import with_estimand
from .effects.impact import with_totals
from .intervals.history import shares_at_looks, with_effect
from .intervals.inversion import EVERYTHING, LEAST_ROWS, wald_interval
from .intervals.outlook import Horizon
from .predict.predictions import Regressors, linear_fit, with_predictions
from .result import advice
from .result.estimate import Estimate, with_findings
from .result.parts import Diagnostics, Effect, InstrumentSummary
from .score.scores import Scores, Serving, martingale_scores, tsls_scores
from .score.terms import FIRST_FIT
from .score.tsls import Tsls, instrument_blocks

# Textbook 2SLS decomposes a square matrix of this size, which takes a few seconds.
_MOST_COLUMNS = 2_500
# The usual rule of thumb for the clustered sandwich.
_FEW_CLUSTERS = 30


def infer(
    enrolled: Samples,
    estimator: str | Estimator = "2sls",
    effect_modifiers: Sequence[str] = (),
    level: float = 0.95,
    serving: Serving | None = None,
    *,
    predicts: bool = True,
    horizon: Horizon | None = None,
) -> Estimate:
    """With probabilities, by the martingale score; without them or with clusters, by 2SLS.

    Unless it `predicts`, the estimator's own fit is left out, and with it torch.
    """
    result = _unchecked(enrolled, estimator, effect_modifiers, level, serving, predicts, horizon)
    p_values = {} if enrolled.probabilities is None else balance(enrolled)
    if not p_values:
        return result
    diagnostics = replace(result.diagnostics, balance_p=min(p_values.values()))
    result = replace(result, diagnostics=diagnostics)
    unbalanced = [name for name, p_value in p_values.items() if p_value < advice.ALARM]
    if not unbalanced:
        return result
    others = [name for name in enrolled.covariates.columns if name not in unbalanced]
    without = replace(enrolled, covariates=enrolled.covariates.only(others))
    modifiers = [name for name in effect_modifiers if name in others]
    other = _unchecked(without, "2sls", modifiers, level, None, predicts=False)
    finding = advice.filled(
        advice.UNBALANCED,
        names=", ".join(map(repr, unbalanced)),
        p=diagnostics.balance_p,
        effect=f"{number(other.effect, 3)} ({span(other.interval, 3)})",
    )
    return with_findings(result, finding, *result.findings)


def _unchecked(
    enrolled: Samples,
    estimator: str | Estimator,
    effect_modifiers: Sequence[str],
    level: float,
    serving: Serving | None,
    predicts: bool,
    horizon: Horizon | None = None,
) -> Estimate:
    """All but the check of the covariates' balance."""
    is_logged = enrolled.probabilities is not None
    by_martingale = is_logged and enrolled.cluster is None
    if not is_logged:
        enrolled = _with_constant_shares(enrolled)
    elif by_martingale:
        enrolled = with_eligibility(enrolled, enrolled.possible)
    complete = samples = enrolled.complete()
    result = _blank(enrolled, complete, level, is_logged=is_logged)
    varies = effect_varies(estimator, effect_modifiers)
    population = enrolled if by_martingale else None
    regressors = Regressors.of(complete, effect_modifiers, population)
    result = with_findings(result, *regressors.findings)
    if obstacle := _obstacle(complete, by_martingale):
        return _with_advice(result, [obstacle])
    pooled = _tsls(complete, regressors, centred=False, required=not by_martingale)
    result = replace(result, textbook=_wald(pooled, len(complete), level))
    pooled = None if is_logged else pooled  # It is large, and of no more use.

    rows = complete.left_to_chance() if is_logged else np.arange(len(complete))
    if len(rows) < len(complete):
        samples = complete.take(rows)
        if obstacle := _obstacle(samples, by_martingale):
            return _with_advice(result, [obstacle if len(rows) else advice.NO_CONTRAST])
        if population is not None:
            population = enrolled.take(enrolled.left_to_chance())
        regressors = Regressors.of(samples, effect_modifiers, population)
    scores = None
    if population is not None:
        scores = martingale_scores(
            samples, enrolled, population.covariates, regressors.m, varies, serving
        )
    elif fit := _tsls(samples, regressors, centred=True) if is_logged else pooled:
        scores = tsls_scores(fit, regressors.m, centred=is_logged)
    if scores is None or math.isnan(scores.average.totals()[0].effect):
        return _with_advice(result, [advice.NO_CONTRAST])

    is_average = varies if by_martingale else bool(effect_modifiers)
    linear, untreated = linear_fit(samples, regressors, [scores.average, *scores.slopes])
    everybody = advice.EVERYBODY + " who could be nudged" * (len(rows) < len(complete))
    among = everybody if is_average else advice.MOVED
    influence, score = np.zeros(len(enrolled)), scores.average
    influence[np.flatnonzero(enrolled.is_complete())[rows]] = score.weight
    influence /= score.weight @ score.treatment
    result = replace(result, method=scores.method, among=among, _influence=influence)
    result = with_findings(result, *scores.findings, *result.findings)
    result = effects.with_modifiers(result, regressors.modifiers, scores)
    shares = shares_at_looks(horizon, enrolled.is_complete()) if horizon else {}
    result = with_effect(result, samples, rows, scores, horizon, shares)
    result = _with_parts_and_checks(result, samples, scores, untreated, varies)
    if is_logged or _has_one_share(samples):
        result = with_totals(result, samples, scores)
    predictor = estimator if predicts else "2sls"
    return with_predictions(result, predictor, effect_modifiers, samples, linear)


def _with_parts_and_checks(
    result: Estimate, samples: Samples, scores: Scores, untreated: Array, varies: bool
) -> Estimate:
    result = effects.with_contrasts(result, samples, Units.of(samples), scores)
    result = effects.with_periods(result, samples, scores)
    if result.interval == EVERYTHING:
        findings = [advice.UNBOUNDED_AVERAGE if varies else advice.UNBOUNDED]
    else:
        plain = scores.within(np.arange(len(samples)))
        weight = plain.weight * np.sign(plain.weight @ plain.treatment)
        result = with_baseline(result, samples, scores)
        result = checks.with_overidentification(result, samples, scores)
        result = checks.with_inequality(result, samples, weight)
        result = checks.with_drift(result, samples, scores, untreated)
        result = with_estimand(result, samples, weight, scores.treatment)
        result = with_compliers(result, samples, scores, weight)
        result = _with_gain(result, scores)
        findings = [*checks.extreme_outcomes(scores, samples.outcome), *_few_clusters(samples)]
    return effects.with_segments(_with_advice(result, findings), samples, scores, varies)


def _with_constant_shares(enrolled: Samples) -> Samples:
    counts = np.bincount(enrolled.instrument, minlength=len(enrolled.instruments))
    table = np.broadcast_to(counts / max(len(enrolled), 1), (len(enrolled), len(counts)))
    return replace(enrolled, probabilities=table.__getitem__)


def _has_one_share(samples: Samples) -> bool:
    """Whether a study seems to have given the control to all kinds of users equally often."""
    has_control = samples.nudges.control is not None
    return has_control and min(balance(samples).values(), default=1) > advice.WARNING


def _obstacle(samples: Samples, by_martingale: bool) -> Finding | None:
    if len(samples) < LEAST_ROWS + FIRST_FIT * by_martingale:
        return advice.filled(advice.TOO_FEW, n=len(samples))
    if np.ptp(samples.treatment) == 0:
        return advice.SAME_TREATMENT
    for name, values in (("treatments", samples.treatment), ("outcomes", samples.outcome)):
        if 0 < (size := np.ptp(values)) < limits.LEAST_SPREAD:
            return advice.filled(advice.TOO_SMALL, name=name, size=size, limit=limits.LEAST_SPREAD)
    return None if effects.is_varied(samples.outcome) else advice.SAME_OUTCOME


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


def _blank(enrolled: Samples, samples: Samples, level: float, *, is_logged: bool) -> Estimate:
    """An estimate that has the counts, and says nothing yet about the effect."""
    enrolment = Enrolment.of(enrolled)
    arms, control = len(samples.instruments), samples.nudges.control
    complete = np.bincount(samples.instrument, minlength=arms)
    taken = np.bincount(samples.instrument, samples.treatment, arms)

    def summary(z: int) -> InstrumentSummary:
        return InstrumentSummary(
            name=samples.instruments[z],
            assigned=int(enrolment.assigned[z]),
            expected=float(enrolment.expected[z]),
            complete=int(complete[z]),
            uptake=float(taken[z] / complete[z]) if complete[z] else math.nan,
            intent_to_treat=math.nan,
            intent_to_treat_interval=EVERYTHING,
        )

    return Estimate(
        level=level,
        n=len(samples),
        method="probability-centred score" if is_logged else "textbook 2SLS",
        diagnostics=Diagnostics(
            instruments=tuple(map(summary, range(arms))),
            assignment_p=enrolment.assignment_p if is_logged else math.nan,
            missing_p=enrolment.missing_p,
            _missing=_what_is_missing(enrolled),
            control=None if control is None else samples.instruments[control],
        ),
        among=advice.MOVED,
        _is_rate=is_binary(samples.outcome) and is_binary(samples.treatment),
        _is_dose=not is_binary(samples.treatment),
        _kinds=samples.covariates.kinds(),
    )


def _what_is_missing(enrolled: Samples) -> str:
    """Of the two, those that some users lack while they have the other."""
    treatment, outcome = np.isnan(enrolled.treatment), np.isnan(enrolled.outcome)
    alone = {"treatments": (treatment & ~outcome).any(), "outcomes": (outcome & ~treatment).any()}
    return " and ".join([name for name, is_so in alone.items() if is_so] or alone)


def _wald(pooled: Tsls | None, count: int, level: float) -> Effect:
    effect, error = math.nan, math.inf
    if pooled is not None:
        (totals,) = pooled.two_stage(corrected=False).slope(0).totals()
        effect, error = totals.effect, totals.std_error
    return Effect("textbook 2SLS", effect, error, wald_interval(effect, error, level), count)


def _with_gain(result: Estimate, scores: Scores) -> Estimate:
    diagnostics = replace(
        result.diagnostics,
        gain=scores.gain,
        users_saved=result.n * (scores.gain - 1),
        gain_over_fixed=scores.gain_over_fixed,
        users_saved_over_fixed=result.n * (scores.gain_over_fixed - 1),
    )
    return replace(result, diagnostics=diagnostics)


def _few_clusters(samples: Samples) -> list[Finding]:
    count = math.inf if samples.cluster is None else len(np.unique(samples.cluster))
    return [advice.filled(advice.FEW_CLUSTERS, count=count)] if count < _FEW_CLUSTERS else []


def _with_advice(result: Estimate, first: list[Finding]) -> Estimate:
    """These, then those of the diagnostics, then those that it had."""
    failed = advice.advice(result.diagnostics, bounded=result.interval != EVERYTHING)
    return with_findings(result, *first, *failed, *result.findings)
