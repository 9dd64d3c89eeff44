"""The diagnostics that need a bounded estimate."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._models.samples import Array, Samples
from .._results.findings import Finding
from . import advice, homogeneity
from .agreement import overidentification
from .estimate import Estimate, with_findings
from .parts import DirectEffect
from .scores import Scores
from .units import Units

# A nudge that supplies this much of the extra uptake is named as the one whose users are measured.
_DOMINANT_SHARE = 0.8
# With fewer rows one of them often holds this share of the squares by chance.
_MOST_OF_THE_NOISE, _LEAST_ROWS_FOR_TAILS = 0.4, 500


def with_agreement(result: Estimate, samples: Samples, units: Units, scores: Scores) -> Estimate:
    """Whose effect this is, whether the nudges agree, and what a direct effect would do."""
    score = scores.average
    # A direct effect of 1 on the outcome in an arm shifts the estimate by this much.
    shifts = np.bincount(samples.instrument, score.weight, units.arms)
    shifts = shifts / (score.weight @ score.treatment)
    leading = int(shifts.argmax())
    name, shift = samples.instruments[leading], float(shifts[leading]) or math.nan
    p_value, detectable = overidentification(units, scores.residual, scores.treatment, leading)
    low, high = result.interval
    direct = DirectEffect(
        nudge=name,
        erases=result.effect / shift,
        makes_unclear=min(max(low, 0), high) / shift,
        detectable=detectable,
        undetected_bias=detectable * shift,
    )
    among = result.among
    is_dominant = shift >= _DOMINANT_SHARE * shifts.clip(0).sum()
    if among == advice.MOVED and is_dominant and samples.instrument_columns is None:
        among = f"the users whom {name!r} moves"
    checks = replace(result.diagnostics, overidentification_p=p_value, direct_effect=direct)
    notes = advice.on_direct_effect(direct, result.interval)
    return with_findings(replace(result, among=among, diagnostics=checks), *result.findings, *notes)


def with_drift(result: Estimate, samples: Samples, scores: Scores, untreated: Array) -> Estimate:
    """`untreated` is the outcome less the effect and less the covariates' part."""
    periods = homogeneity.periods(result.n)
    if not (periods and samples.in_order):
        return result
    parts = [scores.average.part(rows) for rows in periods]
    means = np.array([untreated[rows].mean() for rows in periods])
    uptakes = np.array([samples.treatment[rows].mean() for rows in periods])
    variances = np.array([_variance_of_mean(samples, untreated, rows) for rows in periods])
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


def extreme_outcomes(scores: Scores) -> list[Finding]:
    squares = scores.average.terms(scores.average.root())[0] ** 2
    few_decide = squares.max() > _MOST_OF_THE_NOISE * squares.sum()
    return [advice.FEW_DECIDE] if len(squares) >= _LEAST_ROWS_FOR_TAILS and few_decide else []


def _variance_of_mean(samples: Samples, values: Array, rows: slice) -> float:
    count = rows.stop - rows.start
    centred = values[rows] - values[rows].mean()
    if samples.cluster is not None:
        centred = np.bincount(samples.cluster[rows], centred)
    # A period without one of the rare outcomes would look far too sure of its own mean.
    return max(float(centred @ centred) / count, float(values.var())) / int(count)
