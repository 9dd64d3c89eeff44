"""The diagnostics that need a bounded estimate."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.display import counted, number
from ..._models.data.samples import Array, Samples
from ..._results.findings import Finding
from ..effects.parts import is_unusual
from ..result import advice
from ..result.estimate import Estimate, with_findings
from ..result.parts import DirectEffect
from ..score.scores import Scores
from . import homogeneity
from .inequality import violation
from .overidentification import overidentification, steady_periods

# With fewer rows one of them often holds this share of the squares by chance.
_MOST_OF_THE_NOISE, _LEAST_ROWS_FOR_TAILS = 0.4, 500
# So many users, or this share of those whose outcome is not the usual one, are a few.
_FEW, _FEW_SHARE = 5, 0.01
# Of the variance. A cap changes what is estimated, so it must be worth half as many users again.
_WORTH_A_CAP = 1 / 3
# In standard errors. A rate that is truly 0 comes out further below it at one look in six. A direct
# effect makes the effect clear before it makes the check fail, but seldom before this.
_SUSPECT = 1.0


def with_overidentification(result: Estimate, samples: Samples, scores: Scores) -> Estimate:
    """Whether the nudges agree, and what a direct effect would do."""
    score = scores.average
    # A direct effect of 1 on the outcome in an arm shifts the estimate by this much.
    shifts = np.bincount(samples.instrument, score.weight, len(samples.instruments))
    shifts = shifts / (score.weight @ score.treatment)
    leading = int(shifts.argmax())
    name, shift = samples.instruments[leading], float(shifts[leading]) or math.nan
    periods = steady_periods(samples) if scores.is_levelled else [slice(None)]
    p_value, detectable = overidentification(
        samples, scores.residual, scores.treatment, leading, periods
    )
    low, high = result.interval
    direct = DirectEffect(
        nudge=name,
        erases=result.effect / shift,
        makes_unclear=min(max(low, 0), high) / shift,
        detectable=detectable,
        undetected_bias=detectable * shift,
    )
    checks = replace(result.diagnostics, overidentification_p=p_value, direct_effect=direct)
    notes = advice.on_direct_effect(direct, result.interval)
    return with_findings(replace(result, diagnostics=checks), *result.findings, *notes)


def with_inequality(result: Estimate, samples: Samples, weight: Array) -> Estimate:
    """Whether valid nudges could have given these data. `result` has its baseline."""
    p_value, worst = violation(samples, weight)
    result = replace(result, diagnostics=replace(result.diagnostics, inequality_p=p_value))
    rates = np.array([result.baseline, result.baseline + result.effect])
    is_outside = abs(result.effect) > 1 + 1e-9 or (abs(rates - 0.5) > 0.5 + 1e-9).any()
    if not (result._is_rate and is_outside) or p_value < advice.ALARM:
        return result
    finding = advice.SUSPECT_RATE if worst > _SUSPECT else advice.RATE_OUTSIDE
    return with_findings(result, *result.findings, finding)


def with_drift(result: Estimate, samples: Samples, scores: Scores, untreated: Array) -> Estimate:
    """`untreated` is the outcome less the effect and less the covariates' part."""
    periods = homogeneity.periods(len(samples))
    if not (periods and samples.in_order):
        return result
    parts = [scores.average.part(rows) for rows in periods]
    means = np.array([untreated[rows].mean() for rows in periods])
    uptakes = np.array([samples.treatment[rows].mean() for rows in periods])
    variances = np.array(
        [homogeneity.variance_of_mean(untreated, rows, samples.cluster) for rows in periods]
    )
    # An error in the effect shifts each period by its mean treatment.
    shifts = result.std_error * uptakes
    outcome_p = homogeneity.shared_level(means, np.diag(variances) + np.outer(shifts, shifts))

    # The baseline itself drifts only if that still holds with each period's own effect.
    own = np.array([(totals.effect, totals.std_error) for (totals,) in (p.totals() for p in parts)])
    known = np.isfinite(own).all(axis=1)
    baseline_p = math.nan
    if known.sum() > 1:
        baselines = means[known] - (own[known, 0] - result.effect) * uptakes[known]
        variances = variances[known] + (own[known, 1] * uptakes[known]) ** 2
        baseline_p = max(outcome_p, homogeneity.shared_level(baselines, np.diag(variances)))
    checks = replace(
        result.diagnostics,
        outcome_drift_p=outcome_p,
        baseline_drift_p=baseline_p,
        effect_drift_p=homogeneity.shared_effect(parts, result.effect, trend=True),
    )
    return replace(result, diagnostics=checks)


def extreme_outcomes(scores: Scores, outcome: Array) -> list[Finding]:
    if len(outcome) < _LEAST_ROWS_FOR_TAILS:
        return []
    score = scores.average
    squares = score.terms(score.root())[0] ** 2
    is_lopsided = squares.max() > _MOST_OF_THE_NOISE * squares.sum()
    findings = [advice.FEW_DECIDE] * int(is_lopsided and len(squares) >= _LEAST_ROWS_FOR_TAILS)
    # A cap that leaves all but a few users as they are, rounded up to two digits.
    few = max(_FEW, int(_FEW_SHARE * is_unusual(outcome).sum()))
    cap = float(np.partition(outcome, -few - 1)[-few - 1])
    step = 10.0 ** (math.floor(math.log10(abs(cap) or 1)) - 1)
    cap = math.ceil(cap / step) * step
    excess = (outcome - cap).clip(0)
    if not excess.any() or cap <= np.median(outcome):
        return findings
    capped = score._replace(outcome=score.outcome - excess + excess.mean())
    share = 1 - float(np.square(capped.terms(score.root())[0]).sum() / squares.sum())
    if share > _WORTH_A_CAP:
        users = counted(int(np.count_nonzero(excess)), "user")
        values = {"users": users, "share": share, "cap": number(cap, 6).replace(",", "")}
        findings.append(advice.filled(advice.CAP_SUGGESTED, **values))
    return findings
