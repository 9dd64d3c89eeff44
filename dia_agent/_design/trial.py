"""Instruments that were added in mid-run get a share of their own until they have been tried.

To the model, a newcomer is an average nudge, and Thompson sampling would seldom try an average one
against the best so far. But it was written to be better.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._definition.experiment import Experiment
from .._models.data.samples import Array
from .._models.policy.policy import Policy
from .limits import Limits
from .proposal import Proposal

# Of the users: what newcomers get together, unless they are a larger share of all instruments, and
# the most that they ever get. Even useless ones then cost a batch little of its information.
_SHARE, _MOST_SHARE = 0.2, 0.5
# Of the money: the most that trials may take.
_MOST_SPEND = 0.5
# A newcomer is tried until the gap between the roles is this many of its standard errors, so that
# one with half as much again shows. Fewer users than the least could not show a spread at all.
_STANDARD_ERRORS, _LEAST_USERS = 5.0, 50
# Below any logit that a design gives.
_UNTRIED = -1e9


def with_newcomers(
    experiment: Experiment, policy: Policy, shares: Sequence[float], limits: Limits
) -> Proposal:
    """The policy in service, with its mean `shares`, widened to all of the instruments."""
    old, count = policy.instruments, len(experiment.instruments)

    def widened(weights: Array) -> Array:
        return np.insert(weights, [old] * (count - old) + [2 * old] * (count - old), 0, axis=1)

    direct = widened(policy.direct)
    direct[0, old:count] = direct[0, count + old : 2 * count] = _UNTRIED
    earlier = np.zeros(old) if policy.trial is None else policy.trial
    trial = _within_limits(np.append(earlier > 0, np.ones(count - old)), limits)
    policy = replace(
        policy, direct=direct, output=widened(policy.output), caps=limits.caps, trial=trial
    )
    before = np.append((shares - earlier) / (1 - earlier.sum()), np.zeros(count - old))
    before += policy.floor * (1 / count - (np.arange(count) < old) / old)
    reason = "the policy in service, with a trial of the instruments that were added"
    after = (1 - trial.sum()) * before.clip(0) + trial
    return Proposal(policy, serve=True, reason=reason, samples=0, mean_probabilities=after.tolist())


def trial_shares(lacking: Array, batch: int, limits: Limits) -> Array | None:
    """(K,) for newcomers that lack these users, and a next batch of this size."""
    return _within_limits(lacking.clip(0) / batch, limits) if (lacking > 0).any() else None


def users_for_a_trial(variance: float, gap: float) -> float:
    """From the treatment's variance, and the gap between the highest and the lowest uptake."""
    return max(_STANDARD_ERRORS**2 * variance / max(gap, 1e-150) ** 2, _LEAST_USERS)


def _within_limits(wanted: Array, limits: Limits) -> Array:
    most = np.clip(np.count_nonzero(wanted) / len(wanted), _SHARE, _MOST_SHARE)
    trial = wanted * min(most / wanted.sum(), 1)
    if limits.caps is not None:
        trial = np.minimum(trial, limits.caps)
    if (spend := trial @ limits.costs) > _MOST_SPEND * limits.allowance:
        trial = np.where(limits.costs > 0, trial * _MOST_SPEND * limits.allowance / spend, trial)
    return np.asarray(trial)
