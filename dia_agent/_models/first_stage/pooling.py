"""The posterior of each instrument's mean uptake, from all instruments' noisy means.

    nudge z:  level + features[z] . beta + own[z],    beta ~ N(0, rho^2),  own[z] ~ N(0, tau^2)
    control:  level - lift

Everything is in standard deviations of the treatment. Real nudges differ so little that no run can
tell tau from zero, and a point estimate would either pool them for good or chase their noise. So
tau and rho are integrated out on a grid. A few nudges may stand far outside tau. The control is not
one more nudge: the lift is probably positive, but data can overturn that.

Shapes: G points of the grid, N nudges, q components of the features.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.nudges import Nudges
from ..data.samples import Array

# Evenly likely, from a difference that a million users could not see to the whole range.
_TAUS = np.geomspace(0.003, 1, 12)
# Evenly likely too. Whoever gives features expects them to matter: even odds that they explain
# nothing would cost a tenth of the information when they do, and save nothing when they do not.
_RHOS = np.append(0, np.geomspace(0.008, 0.8, 6))
# One nudge in thirty is an outlier, with five times the usual spread.
_OUTLIER_CHANCE, _OUTLIER_VARIANCE = 1 / 30, 25.0
# The lift is a mixture of normals. Field studies report 0.02 to 0.1, and trials in the laboratory
# up to 0.6. The last two have no direction, so that in all it is negative one time in seven.
_LIFTS = np.array([0.02, 0.06, 0.2, 0.6, 0, 0])
_LIFT_VARIANCES = np.append(0.7 * _LIFTS[:4], [0.05, 0.5]) ** 2
_LIFT_WEIGHTS = np.array([0.25, 0.3, 0.2, 0.1, 0.1, 0.05])
# In published studies of many nudges, they differ by a quarter to a half of their mean lift. The
# prior leans that way, by a lognormal with this standard deviation.
_SPREAD_OVER_LIFT, _SPREAD_LOG_SD = 0.4, 1.2
# Where the nudges may be alike: the prior odds of the least tau and rho against all others.
_ODDS_OF_ALIKE = 6.0
# Of the level: all but flat.
_LEVEL_PRECISION = 1e-3


class Pooled(NamedTuple):
    mean: Array
    variance: Array


class _Explained(NamedTuple):
    """The features' part, at each point of the grid."""

    tau: Array
    """(G,)"""
    rho: Array
    mean: Array
    """(G, N or 1)"""
    variance: Array
    log_weight: Array
    """(G,): less what fitting the features costs in the marginal likelihood."""


def pool(means: Array, precisions: Array, nudges: Nudges) -> Pooled:
    """An instrument that nobody got has a precision of zero."""
    is_nudge = np.arange(len(means)) != nudges.control
    features = None if nudges.features is None else nudges.features[is_nudge]
    y, precision = means[is_nudge], precisions[is_nudge]
    explained = _explained(y, precision, features)
    y = y - explained.mean

    # (2, G, N): for a usual nudge and for an outlier.
    prior = np.array([1, _OUTLIER_VARIANCE])[:, None, None] * explained.tau[:, None] ** 2
    weights = precision / (1 + precision * prior)
    constant = np.log([1 - _OUTLIER_CHANCE, _OUTLIER_CHANCE])[:, None, None]
    constant = constant - np.log1p(precision * prior) / 2
    weight = weights[0]
    for _ in range(3):  # The level, with the outliers weighed down.
        level_precision = weight.sum(axis=1, keepdims=True) + _LEVEL_PRECISION
        level = (weight * y).sum(axis=1, keepdims=True) / level_precision
        residual = y - level
        kinds, evidence = _normalized(constant - weights * residual**2 / 2)
        weight = (kinds * weights).sum(axis=0)
    log_weight = explained.log_weight + evidence.sum(axis=1) - np.log(level_precision[:, 0]) / 2

    gains = prior * weights
    gain = (kinds * gains).sum(axis=0)
    mean = level + explained.mean + gain * residual
    variance = (kinds * (prior * (1 - gains) + ((gains - gain) * residual) ** 2)).sum(axis=0)
    variance += (1 - gain) ** 2 * (1 / level_precision + explained.variance)

    if nudges.control is not None:
        spread = np.hypot(explained.tau, explained.rho)
        control, shift, evidence = _control(
            means[nudges.control], precisions[nudges.control], level, level_precision, spread
        )
        log_weight = log_weight + evidence
        mean = np.insert(mean + (1 - gain) * shift[:, None], nudges.control, control.mean, axis=1)
        variance = np.insert(variance, nudges.control, control.variance, axis=1)
    if nudges.may_be_alike:
        log_weight[0] += np.log(_ODDS_OF_ALIKE * len(log_weight))
    return _mixed(_normalized(log_weight)[0][:, None], mean, variance)


def _explained(y: Array, precision: Array, features: Array | None) -> _Explained:
    if features is None:
        nothing = np.zeros((len(_TAUS), 1))
        return _Explained(_TAUS, nothing[:, 0], nothing, nothing, nothing[:, 0])
    means, variances, costs = [], [], []
    for tau in _TAUS:
        weight = precision / (1 + precision * tau**2)
        centred = features - weight @ features / (weight.sum() + _LEVEL_PRECISION)
        information, vectors = np.linalg.eigh(centred.T @ (centred * weight[:, None]))
        rotated, information = centred @ vectors, information.clip(0)
        # (rhos, q): in these axes the coefficients are independent, for every rho at once.
        shrinkage = 1 + information * _RHOS[:, None] ** 2
        posterior = _RHOS[:, None] ** 2 / shrinkage
        moment = (weight * y) @ rotated
        means.append((posterior * moment) @ rotated.T)
        variances.append(posterior @ (rotated**2).T)
        costs.append((np.log(shrinkage) + posterior * moment**2 / shrinkage).sum(axis=1) / 2)
    return _Explained(
        tau=_TAUS.repeat(len(_RHOS)),
        rho=np.tile(_RHOS, len(_TAUS)),
        mean=np.concatenate(means),
        variance=np.concatenate(variances),
        log_weight=-np.ravel(costs),
    )


def _control(
    y: float, precision: float, level: Array, level_precision: Array, spread: Array
) -> tuple[Pooled, Array, Array]:
    """At each point of the grid: its posterior, how far it shifts the level, and its evidence."""
    lifts, level, level_precision = _LIFTS[:, None], level[:, 0], level_precision[:, 0]
    usual_spread = np.where(lifts > 0, _SPREAD_OVER_LIFT * lifts, 1)

    def leaning(spreads: Array) -> Array:
        logarithm: Array = -((np.log(spreads / usual_spread) / _SPREAD_LOG_SD) ** 2) / 2
        return np.where(lifts > 0, logarithm, 0)

    log_prior = leaning(spread) - _normalized(leaning(_TAUS).T)[1][:, None]
    log_prior += np.log(_LIFT_WEIGHTS)[:, None]
    prior = 1 / level_precision + _LIFT_VARIANCES[:, None]
    weight = precision / (1 + precision * prior)
    residual = y - (level - lifts)
    likelihood = -(np.log1p(precision * prior) + weight * residual**2) / 2
    probabilities, evidence = _normalized(log_prior + likelihood)
    means = level - lifts + prior * weight * residual
    shift = (probabilities * weight * residual).sum(axis=0) / level_precision
    return _mixed(probabilities, means, prior * (1 - prior * weight)), shift, evidence


def _normalized(logarithms: Array) -> tuple[Array, Array]:
    """Chances that sum to 1 over the first axis, and the logarithm of what they summed to."""
    largest = logarithms.max(axis=0)
    probabilities = np.exp(logarithms - largest)
    total = probabilities.sum(axis=0)
    return probabilities / total, largest + np.log(total)


def _mixed(probabilities: Array, means: Array, variances: Array) -> Pooled:
    mean = (probabilities * means).sum(axis=0)
    return Pooled(mean, (probabilities * (variances + (means - mean) ** 2)).sum(axis=0))
