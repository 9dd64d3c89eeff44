"""Each instrument's probability of being the best for a role, and logits that match it."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._models.data.samples import Array

# Points at which the distribution of the maximum is evaluated. It is smooth, so few are needed.
_NODES = 24
# Rarer probabilities are left to the plain softmax, whose order says who is next best.
_LEAST_CHANCE = 1e-6
# One round is exact without covariates.
_ROUNDS = 6
# Instruments within this many standard errors of the best cannot be told from it, and share its
# role evenly. Otherwise luck picks one, and with it the users whose effect is measured.
_INDISTINCT = 2.5


def probability_of_best(means: Array, spread: Array) -> Array:
    """(users, K), for independent normals with (users, K) means and (K,) standard deviations."""
    low, high = (means - 3 * spread).max(axis=1), (means + 3.5 * spread).max(axis=1)
    nodes = np.linspace(low, high, _NODES)[:, :, None]
    below = np.log(special.ndtr((nodes - means) / spread).clip(1e-12))
    # The chance that the maximum lies in each step, shared out by each one's hazard.
    mass, hazard = np.diff(np.exp(below.sum(axis=2)), axis=0), np.diff(below, axis=0)
    probabilities: Array = (hazard * (mass / (hazard.sum(axis=2) + 1e-300))[:, :, None]).sum(axis=0)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return probabilities


def _with_ties(logits: Array, posterior_sd: Array, cost: float) -> Array:
    """(users, K) logits, with those near the best drawn as close to it as `cost` allows."""
    shortfall = logits.max(axis=1, keepdims=True) - logits
    std_error = np.hypot(posterior_sd, posterior_sd[logits.argmax(axis=1), None])
    factors = np.geomspace(1, 0.01, 21)[:, None, None]
    tied = -shortfall * np.where(shortfall < _INDISTINCT * std_error, factors, 1)
    odds = np.exp(tied)
    # Information goes with the square of the gap, so it falls twice as fast.
    costs = 2 * ((odds * shortfall).sum(axis=2) / odds.sum(axis=2)).mean(axis=1)
    closest: Array = tied[np.flatnonzero(np.append(True, costs[1:] <= cost))[-1]]
    return closest


def offsets(
    outputs: Array, narrow: Array, wide: Array, costs: tuple[float, float], active: Array
) -> Array:
    """(2K + 1,) to add to (users, 2K + 1) outputs. `costs` are what each role's ties may take.

    The logits are uncertain by `wide`, which tempering makes `narrow`.

    A softmax treats all instruments as equally uncertain. With the offsets, each has on average its
    chance of being the best, so one that has been seen little is tried more.
    """
    result = np.zeros(outputs.shape[1])
    # Between the roles' best instruments, and after their prices.
    gap = outputs[:, :-1].reshape(len(outputs), 2, -1)[:, :, active].max(axis=2).sum(axis=1).mean()
    for start, cost in zip((0, len(active)), costs, strict=True):
        role = start + np.flatnonzero(active)
        tied = _with_ties(outputs[:, role], wide[active], cost * gap)
        wanted = probability_of_best(tied, narrow[active]).mean(axis=0)
        for _ in range(_ROUNDS if len(outputs) > 1 else 1):
            logits = outputs[:, role] + result[role]
            logits -= np.logaddexp.reduce(logits, axis=1, keepdims=True)
            current = np.logaddexp.reduce(logits, axis=0) - np.log(len(logits))
            step = np.log(wanted.clip(_LEAST_CHANCE)) - current
            result[role] += np.where(wanted > _LEAST_CHANCE, step, step.clip(max=0))
    return result
