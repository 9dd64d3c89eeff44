"""The closed-form design: the large-sample optimum, with exploration where uptake is uncertain.

With known uptake and noise, the best policy gives each user one of two instruments: those with the
highest and the lowest merit (p - c) / sd. Here each of these two roles goes to an instrument with
its chance of being the best for it, under a narrowed posterior: Thompson sampling, tempered.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._models.data.basis import Basis
from .._models.data.samples import Array, spaced
from .._models.outcome.nuisance import Nuisance
from .._models.policy.information import best_policy, centre, weighted_sum
from .._models.policy.policy import Policy
from .limits import Limits
from .thompson import offsets

# The posterior is narrowed to this share of its standard deviation for the last batch, and to the
# sum while most users come after the next. With less the worst runs lock onto a wrong nudge, and
# with more the mean falls. Beside a control any nudge tells something, so a wrong one costs less.
_NARROWING, _EXPLORATION, _EXPLORATION_WITH_CONTROL = 0.08, 0.3, 0.2
# Of the gap between the roles. Nudges this close share a role however long the experiment runs.
_TIE = 0.02
# Of the information, as the model of uptake expects it; without a control, both roles divide it.
# Most comes back, since what is shared is also explored. With half, equal nudges share unevenly.
_SHARING_COST = 0.1
# The control's role is hardly shared, since a weak nudge in its place blurs whose effect it is.
# This much keeps in view a nudge that may lower uptake.
_CONTROL_COST = 0.01
# Of the gap between the roles. For the users whom a nudge does not reach it is level with the
# control, and chance would give it that role. So the control counts as this much lower.
_CONTROL_LEAD = 0.15
# On the logit scale: neither role gets under 18% of the users, whatever the noise model says.
_MOST_GATE = 1.5
# A softmax at this many standard deviations is closest to the probabilities of normal draws.
_TEMPERATURE = 0.8
# The probabilities are matched, and the limits met, on this many users.
_USERS = 200


class Exploration(NamedTuple):
    """The defaults explore as little as there is."""

    narrowing: float = _NARROWING
    """The factor on the posterior's standard deviation."""
    sharing_costs: tuple[float, float] = (0.0, 0.0)
    """Of the information: what each role may give up for nudges that cannot be told apart."""

    @classmethod
    def of(cls, later: float, *, has_control: bool) -> Exploration:
        """`later` is the share of the remaining users who come after the next batch."""
        if has_control:
            return cls(
                _NARROWING + _EXPLORATION_WITH_CONTROL * later**2, (_SHARING_COST, _CONTROL_COST)
            )
        return cls(_NARROWING + _EXPLORATION * later**2, (_SHARING_COST / 2,) * 2)


def warm_start(
    nuisance: Nuisance,
    basis: Basis,
    x: Array,
    allowed: Array,
    exploration: Exploration,
    limits: Limits,
    control: int | None = None,
) -> Policy:
    """`x` are the features of some users, and `allowed` their (users or 1, K) instruments."""
    active = np.asarray(allowed.any(axis=0))
    uptake, variance = np.broadcast_arrays(*nuisance.tables(x))
    choices = uptake[:, active], variance[:, active]
    best = best_policy(*choices)
    middle = centre(best, *choices)[:, None]
    # Noise that is common to all of a user's instruments has no bearing on the choice.
    deviation = np.sqrt(variance / weighted_sum(best, choices[1])[:, None])
    merit = (uptake - middle) / deviation

    posterior_sd = nuisance.uptake.uncertainty(x) / deviation.mean(axis=0)
    gap = np.ptp(merit[:, active], axis=1).mean()
    if control is not None and basis.learned is not None:
        merit[:, control] -= _CONTROL_LEAD * gap
    spread = np.hypot(exploration.narrowing * posterior_sd, _TIE * gap)
    temperature = _TEMPERATURE * np.median(spread[active])
    raising = (best * (choices[0] > middle)).sum(axis=1)
    raising = np.where(best.max(axis=1) < 1, raising, 0.5).clip(1e-3, 1 - 1e-3)
    gate = np.log(raising / (1 - raising)).clip(-_MOST_GATE, _MOST_GATE)

    columns, inputs = nuisance.uptake.inputs.places(basis.width), nuisance.uptake.inputs(x)
    gram = inputs.T @ inputs + 1e-6 * len(inputs) * np.eye(len(columns))
    wanted = np.column_stack([merit / temperature, -merit / temperature, gate])
    direct = np.zeros((basis.width, wanted.shape[1]))
    direct[columns] = np.linalg.solve(gram, inputs.T @ wanted)

    users = spaced(len(x), _USERS)
    outputs = (inputs if len(inputs) == 1 else inputs[users]) @ direct[columns]
    tables = [table if len(table) == 1 else table[users] for table in (allowed, uptake, variance)]
    # What is worth exploring depends on the prices, and the prices on what is explored.
    rough = limits.shift(outputs, *tables)
    narrow, wide = spread / temperature, posterior_sd / temperature
    shifts = offsets(outputs + rough, narrow, wide, exploration.sharing_costs, active)
    direct[0] += shifts + limits.shift(outputs + shifts, *tables)
    return limits.policy(basis, direct)
