"""Whether one effect explains every instrument, and what a direct effect of one would do."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from ..._models.data.samples import Array, Samples, spaced
from ..result.advice import ALARM
from ..score.scores import Scores
from .units import LEAST_FOR_A_TEST, Units

_POWER = 0.8
# A policy is steady while it moves at most this share of the users, as seen in so many blocks.
_STEADY, _BLOCKS = 0.05, 40


@dataclass(frozen=True)
class Moments:
    """For each instrument, the sums of its centred dummy times the outcome and the treatments."""

    units: Array
    sums: Array
    """(3, K): the score's outcome and its treatment, and the plain treatment."""
    seen: Array
    expected: Array
    """The residuals' squares: the instrument's own, and everybody's times its probability."""

    @classmethod
    def of(cls, units: Units, scores: Scores) -> Moments:
        columns = scores.average.outcome, scores.average.treatment, scores.treatment
        values, squares = np.array([*map(units.sum, columns)]), units.sum(scores.residual) ** 2
        sums, expected = np.zeros((3, units.arms)), np.zeros(units.arms)
        for rows, propensities in units.chunks():
            sums += values[:, rows] @ units.centred_dummies(rows, propensities)
            expected += squares[rows] @ propensities
        return cls(units.counts, sums, np.bincount(units.instrument, squares, units.arms), expected)


def overidentification(
    moments: Moments,
    effect: float,
    samples: Samples,
    scores: Scores,
    leading: int,
    *,
    by_period: bool,
) -> tuple[float, float]:
    """The p-value of Hansen's J, and the least direct effect of `leading` that it would catch.

    The `samples` and their `scores` may be a sample of those behind the `moments`. `by_period`,
    each steady period has an effect of its own, and the test has only the samples. With fewer than
    three instruments in use there is no test: NaN, and infinity.
    """
    parts = []
    for rows in steady_periods(samples) if by_period else [slice(None)]:
        units, own = Units.of(samples.take(rows)), scores.part(rows)
        parts.append(
            _j(
                Moments.of(units, own) if by_period else moments,
                effect,
                units,
                own.residual,
                leading,
            )
        )
    statistic, dof, noncentrality = np.sum(parts, axis=0)
    if not dof:
        return math.nan, math.inf
    needed = special.chndtrinc(special.chdtri(dof, ALARM), dof, 1 - _POWER)
    detectable = math.sqrt(needed / noncentrality) if noncentrality > 0 else math.inf
    return float(special.chdtrc(dof, statistic)), detectable


def steady_periods(samples: Samples) -> list[slice]:
    """Stretches within which the policy hardly changes. The block in which it does is left out.

    Within one, all instruments meet the same users, however those change over time.
    """
    assert samples.probabilities is not None
    edges = np.linspace(0, len(samples), min(_BLOCKS, len(samples)) + 1).astype(int).tolist()
    periods: list[slice] = []
    usual = None
    for start, stop in pairwise(edges):
        shares = samples.probabilities(start + spaced(stop - start, 1000)).mean(axis=0)
        if usual is None:
            periods, usual = [*periods, slice(start, stop)], shares
        elif np.abs(shares - usual).sum() / 2 <= _STEADY:
            periods[-1] = slice(periods[-1].start, stop)
        else:
            usual = None
    return periods


def _j(
    moments: Moments, effect: float, units: Units, residual: Array, leading: int
) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom, and what a direct effect of 1 would add to it."""
    common = moments.units >= LEAST_FOR_A_TEST
    if common.sum() < 3:
        return 0, 0, 0
    squares, is_leading = units.sum(residual) ** 2, units.size * (units.instrument == leading)
    direct, own = np.zeros((2, common.sum()))
    shared = np.zeros((common.sum(),) * 2)
    for rows, propensities in units.chunks():
        direct += is_leading[rows] @ units.centred_dummies(rows, propensities)[:, common]
        weighted = propensities[:, common] * squares[rows, None]
        own += weighted.sum(axis=0)
        shared += weighted.T @ propensities[:, common]
    # A sample gives the correlations, which would take K^2 numbers for each block.
    seen, expected = moments.seen[common], moments.expected[common]
    scale = np.sqrt(expected / np.where(own > 0, own, np.inf))
    direct *= moments.units.sum() / len(units.size)
    # An arm that has had none of the rare outcomes would look free of noise by its own rows, and
    # one that has had a few would look too steady by everybody's. So each takes the larger.
    covariance = np.diag(np.maximum(seen, expected)) - shared * np.outer(scale, scale)
    outcome, treatment, uptake = moments.sums[:, common]
    values = np.array([outcome - effect * treatment, uptake, direct])
    # Compare the common instruments with one another only, not with the few rare users.
    contrasts = np.linalg.svd(np.ones((1, common.sum())))[2][1:]
    variances, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    kept = variances > 1e-9 * variances[-1]
    if kept.sum() < 2:
        return 0, 0, 0

    whitened = values @ contrasts.T @ vectors[:, kept] / np.sqrt(variances[kept])
    uptake = whitened[1]
    if uptake.any():  # The direction in which the instruments move the treatment is left free.
        whitened = whitened - np.outer(whitened @ uptake / (uptake @ uptake), uptake)
    statistic, _, noncentrality = (whitened**2).sum(axis=1)
    return statistic, kept.sum() - 1, noncentrality
