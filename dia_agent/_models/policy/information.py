"""What a user tells about the effect, given probabilities pi, uptake p and residual variance v.

    I = sum_z pi_z (p_z - c)^2 / v_z,    c = sum_z (pi_z / v_z) p_z / sum_z (pi_z / v_z)

1 / sum(I) is the large-sample variance of the reported effect. A policy that leaves nothing to
chance for a user has I = 0. Arrays end in K and broadcast.
"""

from __future__ import annotations

import numpy as np

from ..data.samples import Array


def weighted_sum(weights: Array, values: Array) -> Array:
    total: Array = np.einsum("...k,...k->...", weights, values)
    return total


def centre(propensities: Array, uptake: Array, variance: Array) -> Array:
    """c, which makes the weight (p_z - c) / v_z average to zero over the draw of z."""
    precision = 1 / variance
    total = np.maximum(weighted_sum(propensities, precision), 1e-300)
    mean: Array = weighted_sum(propensities, precision * uptake) / total
    return mean


def information(propensities: Array, uptake: Array, variance: Array) -> Array:
    """I, expanded so that no array of (draws, users, K) is formed beyond `uptake` itself."""
    weights, gap = propensities / variance, uptake - uptake.mean(axis=-1, keepdims=True)
    total = np.maximum(weights.sum(axis=-1), 1e-300)
    spread: Array = weighted_sum(weights, gap**2) - weighted_sum(weights, gap) ** 2 / total
    return spread.clip(0)


def best_policy(uptake: Array, variance: Array) -> Array:
    """The (n, K) probabilities with the most information: Neyman's split of the best pair."""
    uptake, deviation = np.broadcast_arrays(uptake, np.sqrt(variance))
    users = np.arange(len(uptake))
    high, low = uptake.argmax(axis=1), uptake.argmin(axis=1)
    for _ in range(20):  # Dinkelbach's method for the largest (p_i - p_j) / (sd_i + sd_j).
        gap = uptake[users, high] - uptake[users, low]
        ratio = (gap / (deviation[users, high] + deviation[users, low]))[:, None]
        pair = (uptake - ratio * deviation).argmax(1), (uptake + ratio * deviation).argmin(1)
        if np.array_equal(pair, (high, low)):
            break
        high, low = pair
    share = deviation[users, high] / (deviation[users, high] + deviation[users, low])
    propensities = np.zeros(uptake.shape)
    propensities[users, high] += share
    propensities[users, low] += 1 - share
    return propensities


def fixed_split(arms: int, control: int) -> Array:
    """(K,): half of the users for the control, and the rest evenly."""
    return np.where(np.arange(arms) == control, 0.5, 0.5 / (arms - 1))


def fixed_split_information(
    uptake: Array, unseen: Array, variance: Array, control: int, precision: float
) -> float:
    """For each user, by the better of two analyses: the nudges pooled, or a dummy for each.

    `unseen` is the variance of each true uptake about the one given, and `precision` is the users
    over the treatment's variance. Fitting a dummy costs one unit of the first stage's strength, as
    in the jackknife's variance.
    """
    shares = fixed_split(len(uptake), control)
    pooled = (shares @ uptake - uptake[control]) ** 2
    signal = shares @ ((uptake - shares @ uptake) ** 2 + unseen)
    strength = precision * signal
    dummies = signal * strength / (strength + len(uptake) - 2 + 1e-300)
    return float(max(pooled, dummies) / (shares @ variance))


def at(table: Array, instrument: Array) -> Array:
    """Each row's entry for its own instrument, from a table of (n or 1, K)."""
    rows = 0 if len(table) == 1 else np.arange(len(instrument))
    entries: Array = table[rows, instrument]
    return entries


def typical(per_user: Array, *, varies: bool) -> Array:
    """The information per user that sets the variance, over the last axis.

    An average of effects that vary must weigh all users alike, so there the harmonic mean counts.
    """
    mean: Array = per_user.mean(axis=-1)
    if not varies:
        return mean
    least = LEAST_SHARE * mean[..., None] + 1e-300
    harmonic: Array = 1 / (1 / np.maximum(per_user, least)).mean(axis=-1)
    return harmonic


LEAST_SHARE = 0.02
"""Users with less than this share of the mean information are not weighted up any further."""
