"""The most information within a cost budget and within largest shares.

The shares are part of a policy's formula, so they hold for every user. The money is spread evenly
over the remaining users: a price times each instrument's cost is taken off its logits, and is
raised until the expected cost fits. The split between the two roles is then chosen anew, since a
dear nudge is best given to few users, beside many who get none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._definition.experiment import Experiment
from .._models.data.basis import Basis
from .._models.data.samples import Array, Covariates
from .._models.policy.information import information
from .._models.policy.policy import Policy, mixed

# Shifts of the gate's logit, then finer ones around the best. The first reach a share of 0.1%.
_GATE_SHIFTS = np.linspace(-7, 7, 15), np.linspace(-0.75, 0.75, 7)
# The price is in logits for the dearest instrument. Halving its logarithm's range this often pins
# it to a millionth, as the sharpest softmax needs.
_LOWEST_PRICE, _HIGHEST_PRICE, _HALVINGS = 1e-3, 1e9, 25
# Of the money: the most that the floor, which is spread evenly whatever it costs, may take.
_FLOOR_SPEND = 0.2
_LEAST_FLOOR = 1e-9


@dataclass(frozen=True, kw_only=True)
class Limits:
    floor: float
    caps: Array | None
    """(K,) largest shares."""
    costs: Array
    """(K,)"""
    allowance: float
    """What each remaining user may cost on average. Infinite without a cost budget."""

    @classmethod
    def of(cls, experiment: Experiment, enrolled: int, spent: float) -> Limits:
        names, floor, allowance = experiment.instruments, experiment.search.floor, np.inf
        costs = np.array([experiment.costs.get(name, 0.0) for name in names])
        if experiment.cost_budget is not None and costs.any():
            allowance = max(experiment.cost_budget - spent, 0) / (experiment.budget - enrolled)
            floor = max(min(floor, _FLOOR_SPEND * allowance / costs.mean()), _LEAST_FLOOR)
        caps = np.array([experiment.max_shares.get(name, 1.0) for name in names])
        return cls(
            floor=floor, caps=caps if caps.min() < 1 else None, costs=costs, allowance=allowance
        )

    @property
    def bind(self) -> bool:
        """Whether any policy could break them."""
        return self.caps is not None or self.allowance < self.costs.max()

    def policy(self, basis: Basis, direct: Array) -> Policy:
        return replace(Policy.linear(basis, direct, self.floor), caps=self.caps)

    def imposed(self, policy: Policy, users: Covariates, allowed: Array) -> Policy:
        """Any policy with this floor and these shares, and with prices if it costs too much."""
        policy = replace(policy, floor=self.floor, caps=self.caps)
        if self.allowance >= self.costs.max() or not policy.is_finite():
            return policy
        direct = policy.direct.copy()
        direct[0] += self.priced(policy.outputs(users), allowed, np.zeros(1))[0]
        return replace(policy, direct=direct)

    def shift(self, outputs: Array, allowed: Array, uptake: Array, variance: Array) -> Array:
        """(2K + 1,) to add to a policy's (users, 2K + 1) outputs: prices, and a gate shift."""
        if not self.bind:
            return np.zeros(outputs.shape[1])
        best = np.zeros(outputs.shape[1])
        for gates in _GATE_SHIFTS:
            shifts = self.priced(outputs, allowed, best[-1] + gates)
            propensities = self._propensities(outputs, allowed, shifts)
            best = shifts[information(propensities, uptake, variance).mean(axis=1).argmax()]
        return best

    def priced(self, outputs: Array, allowed: Array, gates: Array) -> Array:
        """(gates, 2K + 1): for each shift of the gate, that and the lowest prices that fit."""
        relative = np.tile(self.costs / (self.costs.max() or 1), 2)

        def shifts(prices: Array) -> Array:
            return np.column_stack([-prices[:, None] * relative, gates])

        def fits(prices: Array) -> Array:
            spend = self._propensities(outputs, allowed, shifts(prices)).mean(axis=1) @ self.costs
            return np.asarray(spend <= self.allowance)

        is_free = fits(np.zeros(len(gates)))
        low, high = np.full(len(gates), _LOWEST_PRICE), np.full(len(gates), _HIGHEST_PRICE)
        for _ in range(0 if is_free.all() else _HALVINGS):
            middle = np.sqrt(low * high)
            is_enough = fits(middle)
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return shifts(np.where(is_free, 0, high))

    def _propensities(self, outputs: Array, allowed: Array, shifts: Array) -> Array:
        """(shifts, users, K)"""
        users = max(len(outputs), len(allowed))
        shifted = np.broadcast_to(outputs, (users, outputs.shape[1])) + shifts[:, None]
        allowed = np.tile(np.broadcast_to(allowed, (users, allowed.shape[1])), (len(shifts), 1))
        propensities = mixed(shifted.reshape(len(allowed), -1), allowed, self.floor, self.caps)
        return propensities.reshape(len(shifts), users, -1)
