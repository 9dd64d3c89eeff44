"""Fitting the network, by MacKay's automatic relevance determination.

Each linear term and each block of units has a prior variance of its own, for the baseline and for
the slope, which is learned from the marginal likelihood. Most end near zero. But to find
little evidence for a term is not to know that it is absent, so the last fit keeps a floor under the
prior of every linear term, and of the ramps across the inputs that matter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.linear_algebra import orthonormal
from ..data.samples import Array
from .network import Doses, Network

# Prior variances, for a standardized outcome or a logit.
_WIDE_PRIOR, _FIRST_PRIOR, _LEAST_PRIOR = 25.0, 0.02, 1e-7
# In degrees of freedom: a block needs some evidence to stay on.
_PENALTY = 0.3
_PRIOR_UPDATES = 25
# Of Gauss-Newton, for a bounded outcome. One is exact for any other.
_STEPS = 6
# Covariates that get ramps. An update of the priors costs the cube of the number of weights.
_RAMPED = 10
# Inputs whose pairs get units: ten pairs.
_PAIRED = 5
# A block whose weights have fewer degrees of freedom than this is dropped.
_UNUSED = 0.01
# A covariate matters if it takes this many: about one term with a t statistic of 2.
_MATTERS = 0.75
# The least prior of a term or a block in the last fit, as a share of its sampling variance.
_PRIOR_FLOOR = 0.5
# And no more than this for all of its weights together, where the data say nothing of it.
_FLOOR_CAP = 0.05


class Posterior(NamedTuple):
    network: Network
    weights: Array
    prior: Array
    """(P,) variances."""
    dof: Array
    """(P,): how far the data determine each weight, from 0 to 1."""
    noise: float


def fit_network(
    x: Array, treatment: Array, doses: Doses, outcome: Array, *, bounded: bool
) -> Posterior:
    """First each input alone, then with pairs of those that matter most."""
    network = _screened(Network.additive(x, treatment, bounded=bounded), x, doses, outcome)
    posterior = fit_weights(network, x, doses, outcome)
    relevance = _relevance(posterior)
    chosen = np.argsort(-relevance, kind="stable")[:_PAIRED].tolist()
    if len(np.unique(treatment)) > 2:  # The slopes are all that a binary treatment can interact by.
        chosen = [*chosen[: _PAIRED - 1], x.shape[1]]
    matters = np.append(relevance > _MATTERS, True)
    if len(chosen) > 1:
        network = _pruned(posterior, matters).with_pairs(x, treatment, chosen)
        posterior = fit_weights(network, x, doses, outcome)
    return fit_weights(_pruned(posterior, matters), x, doses, outcome, _PRIOR_FLOOR)


def fit_weights(
    network: Network, x: Array, doses: Doses, outcome: Array, floor: float = 0
) -> Posterior:
    """The weights with which the expected outcome fits best, and their priors."""
    groups, weights = _groups(network), np.zeros(network.size)
    prior = np.where(groups > 0, _FIRST_PRIOR, _WIDE_PRIOR)
    if network.bounded:
        mean = np.clip(outcome.mean(), 1e-4, 1 - 1e-4)
        weights[0] = np.log(mean / (1 - mean))
    most = _FLOOR_CAP / np.bincount(groups).clip(1)
    steps = _STEPS if network.bounded else 1
    for _ in range(steps):
        gradient = network.gradient(weights, x, doses)
        residual = outcome - network.expected(weights, x, doses)
        working = residual + gradient @ weights
        gram, moment, square = gradient.T @ gradient, working @ gradient, working @ working
        least_noise = max(1e-6 * outcome.var(), 1e-12)
        noise = max(float(residual.var()), least_noise)
        sampling = _sampling_variances(gram, groups, len(network.layer) - 1) if floor else 0
        for update in range(_PRIOR_UPDATES // steps + 1):
            covariance = np.linalg.inv(gram / noise + np.diag(1 / prior))
            best, dof = covariance @ moment / noise, 1 - covariance.diagonal() / prior
            left = square - 2 * best @ moment + best @ gram @ best
            noise = max(left / max(len(x) - dof.sum(), 1), least_noise)
            if update < _PRIOR_UPDATES // steps:
                learned = np.bincount(groups, best**2) / (np.bincount(groups, dof) + _PENALTY)
                learned = np.maximum(learned, np.minimum(floor * noise * sampling, most))
                prior = np.where(groups > 0, learned[groups].clip(_LEAST_PRIOR, _WIDE_PRIOR), prior)
        weights = _toward(best, weights, network, x, doses, outcome, noise / prior)
    return Posterior(network, weights, prior, dof, float(noise))


def _toward(
    best: Array,
    weights: Array,
    network: Network,
    x: Array,
    doses: Doses,
    outcome: Array,
    penalty: Array,
) -> Array:
    """The step to `best`, halved until it goes downhill."""

    def loss(point: Array) -> float:
        return float(
            np.sum((outcome - network.expected(point, x, doses)) ** 2) + penalty @ point**2
        )

    for _ in range(8 if network.bounded else 0):
        if loss(best) <= loss(weights):
            break
        best = (best + weights) / 2
    return best


def _screened(network: Network, x: Array, doses: Doses, outcome: Array) -> Network:
    """With ramps on the treatment, and on the covariates whose own ramps explain the most."""
    owner = np.abs(network.layer[1:]).argmax(axis=0)
    ramped = np.unique(owner[owner < x.shape[1]])
    if len(ramped) <= _RAMPED:
        return network

    def gradient(units: Array) -> Array:
        part = network.only(units)
        return part.gradient(np.zeros(part.size), x, doses)

    linear = orthonormal(gradient(owner < 0), 1e-6)
    residual, evidence = outcome - linear @ (outcome @ linear), []
    for index in ramped:
        ramps = gradient(owner == index).reshape(len(x), 2, -1)[:, :, 1 + x.shape[1] :]
        ramps = ramps.reshape(len(x), -1)
        beyond = orthonormal(ramps - linear @ (linear.T @ ramps), 1.0)
        evidence.append(np.sum((residual @ beyond) ** 2) - residual.var() * beyond.shape[1])
    return network.only(np.isin(owner, [*ramped[np.argsort(evidence)[-_RAMPED:]], x.shape[1]]))


def _sampling_variances(gram: Array, groups: Array, linear_terms: int) -> Array:
    """For each group and unit noise: of a linear term, or of what a block adds to those terms."""
    is_linear = np.arange(len(gram)) % (len(gram) // 2) < linear_terms
    inverse = np.linalg.inv(gram[is_linear][:, is_linear] + 1e-6 * np.eye(is_linear.sum()))
    information = gram.diagonal() - ((inverse @ gram[is_linear]) * gram[is_linear]).sum(axis=0)
    information[is_linear] = 1 / inverse.diagonal()
    variances: Array = 1 / np.bincount(groups, information).clip(1e-12)
    return variances


def _groups(network: Network) -> Array:
    """(P,): weights that share a prior. Group 0 is the two intercepts, whose prior stays wide."""
    width = len(network.layer) - 2
    half = np.append(np.arange(1 + width), 1 + width + network.blocks)
    return np.append(half, np.where(half > 0, half + half.max(), 0))


def _dof(posterior: Posterior) -> tuple[Array, Array]:
    """That of each linear term and of each unit, in the baseline and the slope together."""
    both, split = posterior.dof.reshape(2, -1).sum(axis=0), len(posterior.network.layer) - 1
    return both[1:split], both[split:]


def _relevance(posterior: Posterior) -> Array:
    """(d,) degrees of freedom spent on each covariate."""
    linear, units = _dof(posterior)
    relevance: Array = linear + (posterior.network.layer[1:-1] != 0) @ units
    return relevance


def _pruned(posterior: Posterior, matters: Array) -> Network:
    """With the blocks that are used, and those across one input that matters."""
    blocks, looks = posterior.network.blocks, posterior.network.layer[1:] != 0
    is_used = np.bincount(blocks, _dof(posterior)[1])[blocks] > _UNUSED
    return posterior.network.only(is_used | (looks.sum(axis=0) == 1) & looks[matters].any(axis=0))
