"""Whether one effect explains every instrument, and what a direct effect of one would do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from ..._models.data.samples import Array, Samples, spaced
from ..result.advice import ALARM
from .units import LEAST_FOR_A_TEST, Units

_POWER = 0.8
# A policy is steady while it moves at most this share of the users, as seen in so many blocks.
_STEADY, _BLOCKS = 0.05, 40


def overidentification(
    samples: Samples, residual: Array, treatment: Array, leading: int, periods: Sequence[slice]
) -> tuple[float, float]:
    """The p-value of Hansen's J, and the least direct effect of `leading` that it would catch.

    Each period may have an effect of its own. With fewer than three instruments in use there is no
    test: NaN, and infinity.
    """
    parts = (_j(Units.of(samples.take(p)), residual[p], treatment[p], leading) for p in periods)
    statistic, dof, noncentrality = np.sum([*parts], axis=0)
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


def _j(units: Units, residual: Array, treatment: Array, leading: int) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom, and what a direct effect of 1 would add to it."""
    common = units.counts >= LEAST_FOR_A_TEST
    if common.sum() < 3:
        return 0, 0, 0
    direct = units.size * (units.instrument == leading)
    values = np.array([units.sum(residual), units.sum(treatment), direct])
    squares = values[0] ** 2
    moments, expected = np.zeros((3, common.sum())), np.zeros(common.sum())
    shared = np.zeros((common.sum(),) * 2)
    for rows, propensities in units.chunks():
        moments += values[:, rows] @ units.centred_dummies(rows, propensities)[:, common]
        weighted = propensities[:, common] * squares[rows, None]
        expected += weighted.sum(axis=0)
        shared += weighted.T @ propensities[:, common]
    # An arm that has had none of the rare outcomes would look free of noise by its own rows, and
    # one that has had a few would look too steady by everybody's. So each takes the larger.
    seen = np.bincount(units.instrument, squares, units.arms)[common]
    covariance = np.diag(np.maximum(seen, expected)) - shared
    # Compare the common instruments with one another only, not with the few rare users.
    contrasts = np.linalg.svd(np.ones((1, common.sum())))[2][1:]
    variances, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    kept = variances > 1e-9 * variances[-1]
    if kept.sum() < 2:
        return 0, 0, 0

    whitened = moments @ contrasts.T @ vectors[:, kept] / np.sqrt(variances[kept])
    uptake = whitened[1]
    if uptake.any():  # The direction in which the instruments move the treatment is left free.
        whitened = whitened - np.outer(whitened @ uptake / (uptake @ uptake), uptake)
    statistic, _, noncentrality = (whitened**2).sum(axis=1)
    return statistic, kept.sum() - 1, noncentrality
