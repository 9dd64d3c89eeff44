"""Each instrument's probability of being the best for a role, and logits that match it."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._models.samples import Array

# Points at which the distribution of the maximum is evaluated. It is smooth, so few are needed.
_NODES = 24
# Rarer probabilities are left to the plain softmax, whose order says who is next best.
_LEAST_CHANCE = 1e-6
# One round is exact without covariates.
_ROUNDS = 6
# Each role gives up this share of the information for instruments that the data cannot yet tell
# from the best. Without it, one of two equal nudges is dropped for its bad luck in half of all
# runs.
_SECOND_CHANCE = 0.01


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


def _shares(logits: Array, narrow: Array, wide: Array, gap: float) -> Array:
    """(K,): the shares under `narrow`, mixed with as much of those under `wide` as is cheap."""
    bold, careful = probability_of_best(logits, narrow), probability_of_best(logits, wide)
    # Information goes with the square of the gap, so it falls twice as fast.
    loss = 2 * ((bold - careful) * logits).sum(axis=1).mean()
    mixed = 1 if loss <= _SECOND_CHANCE * gap else _SECOND_CHANCE * gap / loss
    shares: Array = (bold + mixed * (careful - bold)).mean(axis=0)
    return shares


def offsets(outputs: Array, narrow: Array, wide: Array, gap: float, active: Array) -> Array:
    """(2K + 1,) to add to (users, 2K + 1) outputs, whose roles lie `gap` apart.

    The logits are uncertain by `wide`, which tempering makes `narrow`.

    A softmax treats all instruments as equally uncertain. With the offsets, each has on average its
    chance of being the best, so one that has been seen little is tried more.
    """
    result = np.zeros(outputs.shape[1])
    for start in (0, len(active)):
        role = start + np.flatnonzero(active)
        wanted = _shares(outputs[:, role], narrow[active], wide[active], gap)
        for _ in range(_ROUNDS if len(outputs) > 1 else 1):
            logits = outputs[:, role] + result[role]
            logits -= np.logaddexp.reduce(logits, axis=1, keepdims=True)
            current = np.logaddexp.reduce(logits, axis=0) - np.log(len(logits))
            step = np.log(wanted.clip(_LEAST_CHANCE)) - current
            result[role] += np.where(wanted > _LEAST_CHANCE, step, step.clip(max=0))
    return result
