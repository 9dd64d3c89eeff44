"""A first policy from the large-sample optimum, for the search to start from.

With known uptake and noise, the best policy gives each user one of two instruments: those with the
highest and the lowest (p - c) / sd. Here each of the two choices is softened by how uncertain p
still is, and more so while later batches remain to profit from what is learned.
"""

from __future__ import annotations

import numpy as np

from .._models.basis import Basis
from .._models.information import best_policy, centre, weighted_sum
from .._models.nuisance import Nuisance
from .._models.policy import Policy
from .._models.samples import Array

# In posterior standard deviations: for the last batch, and added while many batches remain.
_TEMPERATURE, _EXPLORATION = 0.08, 0.12
# On the logit scale: neither role gets under 18% of the users, whatever the noise model says.
_MOST_GATE = 1.5


def warm_start(
    nuisance: Nuisance, basis: Basis, x: Array, active: Array, later: float, floor: float
) -> Policy:
    """`later` is the share of the remaining users who come after the next batch."""
    uptake, variance = np.broadcast_arrays(*nuisance.tables(x))
    choices = uptake[:, active], variance[:, active]
    best = best_policy(*choices)
    middle = centre(best, *choices)[:, None]
    # Noise that is common to all of a user's instruments has no bearing on the choice.
    deviation = np.sqrt(variance / weighted_sum(best, choices[1])[:, None])
    merit = (uptake - middle) / deviation
    posterior_sd = nuisance.uptake.uncertainty(x) / deviation.mean(axis=0)
    temperature = (_TEMPERATURE + _EXPLORATION * later) * np.median(posterior_sd[active])

    raising = (best * (choices[0] > middle)).sum(axis=1)
    raising = np.where(best.max(axis=1) < 1, raising, 0.5).clip(1e-3, 1 - 1e-3)
    gate = np.log(raising / (1 - raising)).clip(-_MOST_GATE, _MOST_GATE)
    outputs = np.column_stack([merit / temperature, -merit / temperature, gate])

    columns = nuisance.uptake.columns
    inputs = x[: len(outputs), columns]
    gram = inputs.T @ inputs + 1e-6 * len(inputs) * np.eye(len(columns))
    direct = np.zeros((basis.width, outputs.shape[1]))
    direct[columns] = np.linalg.solve(gram, inputs.T @ outputs)
    return Policy.linear(basis, direct, floor)
