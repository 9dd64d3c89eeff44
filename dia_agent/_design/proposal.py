"""What a redesign returns, and the policy that serves before the first."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._definition.experiment import Experiment
from .._models.data.basis import INTERCEPT
from .._models.data.samples import Covariates
from .._models.policy.policy import Policy
from .limits import Limits

# A logit that gives no users, unless nothing else is allowed or affordable.
_LAST_RESORT = -40.0


@dataclass(frozen=True)
class Proposal:
    """Errors are mean squared errors at the end of the budget, and None without any outcomes."""

    policy: Policy | None
    serve: bool
    reason: str
    samples: int
    mean_probabilities: list[float] = field(default_factory=list)
    error_before: float | None = None
    error_after: float | None = None
    error_warm_start: float | None = None
    attempted: bool = True
    """False when there was nothing to optimize."""


def first_policy(experiment: Experiment) -> Proposal:
    """Half of the users for the control and the rest evenly or, without one, all evenly."""
    count, limits = len(experiment.instruments), Limits.of(experiment, enrolled=0, spent=0)
    outputs, reason = np.zeros((1, 2 * count + 1)), "the uniform first policy"
    if experiment.control is not None:
        is_control = np.array(experiment.instruments) == experiment.control
        # The floor has given the control less than its half, and the gate makes up for that.
        raising = (0.5 - limits.floor * (1 - 1 / count)) / max(1 - limits.floor, 1e-9)
        raising = min(max(raising, 1e-9), 0.5)
        gate = math.log(raising / (1 - raising))
        outputs[0] = [*(_LAST_RESORT * is_control), *(_LAST_RESORT * ~is_control), gate]
        reason = "the first policy, with half of the users for the control"
    if limits.bind:
        outputs += limits.priced(outputs, np.ones((1, count), bool), np.zeros(1))
        reason += ", within the limits"
    policy = limits.policy(INTERCEPT, outputs) if outputs.any() or limits.bind else None
    policy = policy or Policy.uniform(count)
    shares = policy.probabilities(Covariates({}, 1))[0].tolist()
    return Proposal(policy, serve=True, reason=reason, samples=0, mean_probabilities=shares)
