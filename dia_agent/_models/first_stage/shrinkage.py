"""Empirical-Bayes ridge regression: each group of columns learns its own prior variance.

The updates are MacKay's fixed point for the marginal likelihood, with a small penalty that
switches off the groups for which there is little evidence.
"""

from __future__ import annotations

import numpy as np

from ..data.samples import Array, spread

# The fixed point converges fast for the groups that matter, and the rest are near zero by then.
_ITERATIONS = 5
# On standardized columns: each starts out as explaining about 5% of the variance.
FIRST_PRIOR = 0.05
# In degrees of freedom. A lone column then stays on only if its t statistic is above about 2.8.
_PENALTY = 1.5


def updated_prior(squares: Array, dof: Array, groups: Array, tries: float = 1) -> Array:
    """Each column's prior variance, from its squared coefficient and its degrees of freedom.

    The penalty grows with the `tries`, so that hardly any of so many groups stays on by chance.
    """
    penalty = _PENALTY * max(np.log(tries), 1)
    prior = np.bincount(groups, squares) / (np.bincount(groups, dof) + penalty)
    return np.maximum(prior, 1e-9).take(groups)


def learned_prior(precision: Array, moment: Array, groups: Array) -> Array:
    """The prior variances of coefficients of order 1 or less. Column 0 keeps a prior of N(0, 1)."""
    prior = np.append(1, np.full(len(moment) - 1, FIRST_PRIOR))
    for _ in range(_ITERATIONS if len(moment) > 1 else 0):
        covariance = np.linalg.inv(precision + np.diag(1 / prior))
        mean = covariance @ moment
        prior = updated_prior(mean**2, 1 - covariance.diagonal() / prior, groups)
        prior[0] = 1
    return prior


def shrunken_solve(precision: Array, moment: Array, groups: Array) -> Array:
    """The posterior mean under that prior."""
    prior = learned_prior(precision, moment, groups)
    mean: Array = np.linalg.inv(precision + np.diag(1 / prior)) @ moment
    return mean


def regress(columns: Array, gram: Array, response: Array, groups: Array) -> Array:
    """Shrunken coefficients. Column 0 is the intercept, and `gram` is columns' columns."""
    centre = response.mean()
    if len(gram) == 1:
        return np.array([centre])
    scale = spread(response)
    moment = (response - centre) @ columns / scale
    count = len(response)
    rough = np.linalg.solve(gram + np.eye(len(gram)), moment)
    noise = 1.0
    if count > 2 * len(gram):
        noise = np.clip((count - rough @ moment) / (count - len(gram)), 1e-4, 1)
    coefficients = scale * shrunken_solve(gram / noise, moment / noise, groups)
    coefficients[0] += centre
    return coefficients
