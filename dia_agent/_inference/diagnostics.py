"""Checks of an experiment's health.

Instruments are compared through d_i = onehot(z_i) - pi_i, which has mean zero under the logged
probabilities. Raw group means would be confounded by time and covariates once the policy adapts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._models.information import at
from .._models.samples import Array, Samples, chunks
from .estimate import Effect, InstrumentSummary
from .intervals import EVERYTHING, Score, normal_quantile

# Rows. A test is read far out in its tail, so it needs more than a mean's interval does.
_LEAST_FOR_A_TEST = 30
_LEAST_FOR_A_MEAN = 10
# Enough to see a step or a bend, and few enough to leave each period some power.
_PERIODS = 5


@dataclass(frozen=True)
class Enrolment:
    """Who was assigned what, and whose outcome is missing, among all enrolled users."""

    assigned: Array
    expected: Array
    assignment_p: float
    missing_p: float

    @classmethod
    def of(cls, enrolled: Samples) -> Enrolment:
        assert enrolled.probabilities is not None
        count, width = len(enrolled), len(enrolled.instruments)
        missing = 1.0 * ~enrolled.is_complete()
        any_missing = bool(missing.any())
        if any_missing:
            missing -= missing.mean()
        expected, score, chance, seen = np.zeros((4, width))
        for rows in chunks(0, count, width):
            chances = enrolled.probabilities(rows)
            expected += chances.sum(axis=0)
            if any_missing:
                terms = _centred_dummies(chances, enrolled.instrument[rows]) * missing[rows, None]
                score += terms.sum(axis=0)
                seen += (terms**2).sum(axis=0)
                chance += missing[rows] ** 2 @ (chances * (1 - chances))
        assigned = np.bincount(enrolled.instrument, minlength=width)
        if not count:
            return cls(assigned, expected, math.nan, math.nan)
        # With unequal probabilities the counts vary less than a binomial's, so this is cautious.
        share = (expected / count).clip(0, 1)
        tails = special.bdtr(assigned, count, share), special.bdtrc(assigned - 1, count, share)
        # The larger of two variances guards against rare instruments and rare gaps alike.
        z = score / np.sqrt(np.maximum(seen, chance) + 1e-300)
        return cls(
            assigned,
            expected,
            _bonferroni(2 * np.minimum(*tails)),
            _bonferroni(2 * special.ndtr(-np.abs(z))) if any_missing else math.nan,
        )


def overidentification(samples: Samples, residual: Array, treatment: Array) -> float:
    """The p-value of Hansen's J: does one effect explain what every instrument did?

    Every direction in which the instruments could move `treatment` is left free.
    """
    assert samples.probabilities is not None
    width = len(samples.instruments)
    common = np.bincount(samples.instrument, minlength=width) >= _LEAST_FOR_A_TEST
    if common.sum() < 3:
        return math.nan
    moments, covariance = np.zeros((2, width)), np.zeros((width, width))
    for rows in chunks(0, len(samples), width):
        dummies = _centred_dummies(samples.probabilities(rows), samples.instrument[rows])
        moments += np.stack([residual[rows], treatment[rows]]) @ dummies
        dummies *= residual[rows, None]
        covariance += dummies.T @ dummies
    moments, covariance = moments[:, common], covariance[np.ix_(common, common)]
    if not common.all():
        # Compare the common instruments with one another only, not with the few rare users.
        contrasts = np.linalg.svd(np.ones((1, common.sum())))[2][1:]
        moments, covariance = moments @ contrasts.T, contrasts @ covariance @ contrasts.T
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-9 * values[-1]
    if kept.sum() < 2:
        return math.nan
    outcome, uptake = moments @ vectors[:, kept] / np.sqrt(values[kept])
    if uptake.any():
        outcome = outcome - uptake * (uptake @ outcome) / (uptake @ uptake)
    return float(special.chdtrc(kept.sum() - 1, outcome @ outcome))


def instrument_summaries(
    samples: Samples, enrolment: Enrolment, outcome: Array | None, level: float
) -> tuple[InstrumentSummary, ...]:
    """`outcome` may be less any prediction that ignores the instrument."""
    width = len(samples.instruments)
    complete = np.bincount(samples.instrument, minlength=width)
    taken = np.bincount(samples.instrument, samples.treatment, width)
    contrast, error = np.full((2, width), math.nan)
    if outcome is not None:
        contrast, error = _intent_to_treat(samples, outcome)
    half_width = normal_quantile(level) * error
    return tuple(
        InstrumentSummary(
            name,
            int(enrolment.assigned[z]),
            float(enrolment.expected[z]),
            int(complete[z]),
            float(taken[z] / complete[z]) if complete[z] else math.nan,
            float(contrast[z]),
            EVERYTHING
            if math.isnan(half_width[z])
            else (float(contrast[z] - half_width[z]), float(contrast[z] + half_width[z])),
        )
        for z, name in enumerate(samples.instruments)
    )


def baseline_drift(untreated: Array, treatment: Array, std_error: float) -> float:
    """The p-value for outcome - effect * treatment having one mean in all periods."""
    if len(untreated) < _PERIODS * _LEAST_FOR_A_TEST or not math.isfinite(std_error):
        return math.nan
    periods = np.array_split(untreated, _PERIODS)
    means = np.array([period.mean() for period in periods])
    variance = np.diag([max(period.var(), untreated.var()) / len(period) for period in periods])
    # An error in the effect shifts each period by its mean treatment.
    shifts = std_error * np.array([part.mean() for part in np.array_split(treatment, _PERIODS)])
    steps = np.diff(np.eye(_PERIODS), axis=0)
    covariance = steps @ (variance + np.outer(shifts, shifts)) @ steps.T
    statistic = steps @ means @ np.linalg.lstsq(covariance, steps @ means)[0]
    return float(special.chdtrc(_PERIODS - 1, statistic))


def effect_drift(score: Score) -> float:
    """The p-value for the score being centred, at the overall effect, in all periods."""
    if len(score.weight) < _PERIODS * _LEAST_FOR_A_TEST:
        return math.nan
    terms = score.weight * (score.outcome - score.root() * score.treatment)
    pooled = (terms @ terms) / (score.weight @ score.weight)
    # A period without one of the rare outcomes would look far too sure of its own mean.
    squares = [
        part.sum() ** 2 / max(part @ part, pooled * (weight @ weight))
        for part, weight in zip(
            *(np.array_split(v, _PERIODS) for v in (terms, score.weight)), strict=True
        )
        if part @ part > 0
    ]
    return float(special.chdtrc(len(squares) - 1, sum(squares))) if len(squares) > 1 else math.nan


def heterogeneity(effects: list[Effect]) -> float:
    """The p-value of Cochran's Q: do these separate groups of users share one effect?"""
    known = [one for one in effects if 0 < one.std_error < math.inf]
    if len(known) < 2:
        return math.nan
    values, errors = np.array([(one.effect, one.std_error) for one in known]).T
    gaps = (values - np.average(values, weights=errors**-2)) / errors
    return float(special.chdtrc(len(known) - 1, gaps @ gaps))


def _intent_to_treat(samples: Samples, outcome: Array) -> tuple[Array, Array]:
    """Each instrument's mean outcome less the first's, and the standard error.

    Overlap weights make both groups stand for the same users, those who had a fair chance of
    either, and they stay below 1 however small a probability gets.
    """
    assert samples.probabilities is not None
    width = len(samples.instruments)
    sums = np.zeros((2, 5, width))  # For each group: w, w y, w^2, w^2 y and w^2 y^2.
    for rows in chunks(0, len(samples), width):
        chances, z, y = samples.probabilities(rows), samples.instrument[rows], outcome[rows]
        weight = chances[:, 0] / (chances[:, 0] + at(chances, z))
        weighted = weight * y
        for index, term in enumerate((weight, weighted, weight**2, weight * weighted, weighted**2)):
            sums[0, index] += np.bincount(z, term, width)
        first, y = chances[z == 0], y[z == 0]
        weight, powers = first / (first + first[:, :1]), np.vander(y, 3, increasing=True).T
        sums[1] += np.concatenate([powers[:2] @ weight, powers @ weight**2])
    total, weighted, squares, cross, outcomes = sums.transpose(1, 0, 2)
    enough = (total**2 > _LEAST_FOR_A_MEAN * squares).all(axis=0)
    total = np.where(enough, total, math.nan)
    mean = weighted / total
    variance = ((outcomes - 2 * mean * cross + mean**2 * squares) / total**2).sum(axis=0)
    contrast = mean[0] - mean[1]
    contrast[0] = variance[0] = 0
    return contrast, np.sqrt(variance.clip(0))


def _centred_dummies(chances: Array, instrument: Array) -> Array:
    dummies = -chances
    dummies[np.arange(len(instrument)), instrument] += 1
    return dummies


def _bonferroni(p_values: Array) -> float:
    return float(min(1, len(p_values) * p_values.min()))
