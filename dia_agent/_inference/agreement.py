"""Whether one effect explains every instrument, and what a direct effect of one would do."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .._models.samples import Array
from .advice import ALARM
from .units import LEAST_FOR_A_TEST, Units

_POWER = 0.8


def overidentification(
    units: Units, residual: Array, treatment: Array, leading: int
) -> tuple[float, float]:
    """The p-value of Hansen's J, and the least direct effect of `leading` that it would catch.

    Every direction in which the instruments could move `treatment` is left free. With fewer than
    three instruments in use there is no test: NaN, and infinity.
    """
    common = units.counts >= LEAST_FOR_A_TEST
    if common.sum() < 3:
        return math.nan, math.inf
    direct = units.size * (units.instrument == leading)
    values = np.array([units.sum(residual), units.sum(treatment), direct])
    moments, covariance = np.zeros((3, common.sum())), np.zeros((common.sum(),) * 2)
    for rows, propensities in units.chunks():
        dummies = units.centred_dummies(rows, propensities)
        dummies = dummies if common.all() else dummies[:, common]
        moments += values[:, rows] @ dummies
        dummies *= values[0, rows, None]
        covariance += dummies.T @ dummies
    if not common.all():
        # Compare the common instruments with one another only, not with the few rare users.
        contrasts = np.linalg.svd(np.ones((1, common.sum())))[2][1:]
        moments, covariance = moments @ contrasts.T, contrasts @ covariance @ contrasts.T
    variances, vectors = np.linalg.eigh(covariance)
    kept = variances > 1e-9 * variances[-1]
    if kept.sum() < 2:
        return math.nan, math.inf

    whitened = moments @ vectors[:, kept] / np.sqrt(variances[kept])
    uptake = whitened[1]
    if uptake.any():
        whitened = whitened - np.outer(whitened @ uptake / (uptake @ uptake), uptake)
    statistic, _, noncentrality = (whitened**2).sum(axis=1)  # The last for a direct effect of 1.
    dof = kept.sum() - 1
    needed = special.chndtrinc(special.chdtri(dof, ALARM), dof, 1 - _POWER)
    detectable = math.sqrt(needed / noncentrality) if noncentrality > 0 else math.inf
    return float(special.chdtrc(dof, statistic)), detectable
