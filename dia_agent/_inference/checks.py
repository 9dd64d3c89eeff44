"""Running the diagnostics that need an estimate, and adding their warnings to it."""

from __future__ import annotations

from dataclasses import replace

from .._models.samples import Array, Samples
from . import advice, diagnostics
from .estimate import Estimate
from .intervals import EVERYTHING
from .scores import Scores


def with_checks(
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
