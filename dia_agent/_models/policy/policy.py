"""A policy pi(z|x), served with numpy from plain numbers.

The network has one tanh layer and a direct path, and 2K + 1 outputs: two sets of logits and a gate
between them. The most informative policy splits users between an instrument that raises uptake
and one that lowers it, so there is one softmax for each role. When a user is not eligible for an
instrument, its share then passes to the next best for the same role.

    pi = (1 - floor) * (gate * softmax(up) + (1 - gate) * softmax(down)) + floor * uniform

With `caps`, no probability exceeds its own: what does not fit passes to the next best in the same
role. With `trial`, each instrument that is allowed gets that share first, and the above shares out
the rest. Instruments that were added after the policy was made have probability zero.

The log keeps each policy and recomputes past probabilities from it, so this formula is part of the
log's format.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.basis import INTERCEPT, Basis
from ..data.samples import Array, Covariates

_WEIGHTS = ("direct", "hidden", "output")
_OPTIONAL = ("caps", "trial")


@dataclass(frozen=True)
class Policy:
    basis: Basis
    direct: Array
    """(d, 2K + 1)"""
    hidden: Array
    """(d, units)"""
    output: Array
    """(units, 2K + 1)"""
    floor: float
    caps: Array | None = None
    """(K,) largest probabilities."""
    trial: Array | None = None
    """(K,)"""

    @classmethod
    def linear(cls, basis: Basis, direct: Array, floor: float) -> Policy:
        return cls(basis, direct, np.zeros((basis.width, 0)), np.zeros((0, direct.shape[1])), floor)

    @classmethod
    def uniform(cls, instruments: int) -> Policy:
        return cls.linear(INTERCEPT, np.zeros((1, 2 * instruments + 1)), 1.0)

    @cached_property
    def memo(self) -> dict[Hashable, Array]:
        """For a caller to keep probabilities in, which then go when the policy does."""
        return {}

    @property
    def instruments(self) -> int:
        return int(self.direct.shape[1] // 2)

    def is_finite(self) -> bool:
        arrays = (self.direct, self.hidden, self.output, self.basis.centre, self.basis.scale)
        return all((np.abs(array) < 1e100).all() for array in arrays) and 0 < self.floor <= 1

    def probabilities(
        self, covariates: Covariates, eligible: Array | None = None, active: Array | bool = True
    ) -> Array:
        """(n, K) probabilities. `eligible` is (n, K), (1, K) or None for all, and `active` is (K,).

        A row for which nothing is both gets zeros.
        """
        if eligible is None:
            eligible = np.ones((1, self.instruments), bool)
        if self.basis.eligible:
            covariates = replace(
                covariates, eligible={z: eligible[:, z] for z in self.basis.eligible}
            )
        allowed = eligible & active
        own, later = self.instruments, allowed.shape[1] - self.instruments
        propensities = mixed(
            self.outputs(covariates), allowed[:, :own], self.floor, self.caps, self.trial
        )
        if later:
            propensities = np.pad(propensities, ((0, 0), (0, later)))
        return np.broadcast_to(propensities, (covariates.count, own + later))

    def outputs(self, covariates: Covariates) -> Array:
        """(n or 1, 2K + 1)"""
        inputs = np.ones((1, 1)) if self.basis.width == 1 else self.basis(covariates)
        # One product a row: a user's numbers then do not depend on who shares the batch.
        inputs = np.ascontiguousarray(inputs)[:, None, :]
        outputs: Array = inputs @ self.direct
        if self.hidden.size:
            outputs += np.tanh(inputs @ self.hidden) @ self.output
        return outputs[:, 0]

    def to_numbers(self) -> dict[str, Any]:
        weights = {name: getattr(self, name).tolist() for name in _WEIGHTS}
        for name in _OPTIONAL:
            if getattr(self, name) is not None:
                weights[name] = getattr(self, name).tolist()
        return {"basis": self.basis.to_numbers(), "floor": self.floor, **weights}

    @classmethod
    def from_numbers(cls, numbers: dict[str, Any]) -> Policy:
        direct, hidden, output = (np.array(numbers[name], float) for name in _WEIGHTS)
        output = output.reshape(hidden.shape[1], direct.shape[1])
        return cls(
            basis=Basis.from_numbers(numbers["basis"]),
            direct=direct,
            hidden=hidden,
            output=output,
            floor=numbers["floor"],
            **{name: np.array(numbers[name]) for name in _OPTIONAL if name in numbers},
        )


def mixed(
    outputs: Array, allowed: Array, floor: float, caps: Array | None, trial: Array | None = None
) -> Array:
    """The probabilities for (n or 1, 2K + 1) outputs, and (n or 1, K) allowed instruments."""
    logits = outputs[:, :-1].reshape(len(outputs), 2, -1)
    logits = np.where(allowed[:, None, :], logits, -1e300)
    gate = 0.5 + 0.5 * np.tanh(0.5 * outputs[:, -1:])
    even = floor / np.maximum(allowed.sum(axis=1, keepdims=True), 1)
    roles: Array | float = 1 - floor
    if trial is not None:
        untried = 1 - (trial * allowed).sum(axis=1, keepdims=True)
        even, roles = untried * even + trial, untried * roles
    if caps is None:
        heads = np.exp(logits - logits.max(axis=2, keepdims=True))
        heads /= heads.sum(axis=2, keepdims=True)
        propensities = roles * (gate * heads[:, 0] + (1 - gate) * heads[:, 1]) + even
        return np.asarray(np.minimum(propensities, 1) * allowed)
    even, caps = np.minimum(even, caps) * allowed, caps * allowed
    rest = 1 - even.sum(axis=1, keepdims=True)
    propensities = even + _filled(logits[:, 0], rest * gate, caps - even)
    propensities = np.minimum(
        propensities + _filled(logits[:, 1], rest * (1 - gate), caps - propensities), caps
    )
    # If the caps of all that a user may get sum to less than 1, they are exceeded in proportion.
    total = propensities.sum(axis=1, keepdims=True)
    return np.asarray(propensities / np.where((total > 0) & (total < 1 - 1e-9), total, 1))


def _filled(logits: Array, mass: Array, room: Array) -> Array:
    """`mass` shared out by a softmax, with none of the shares above its `room`."""
    room = np.broadcast_to(room.clip(0), logits.shape)
    is_full = room <= 0
    while True:
        open_logits = np.where(is_full, -1e300, logits)
        shares = np.exp(open_logits - open_logits.max(axis=1, keepdims=True)) * ~is_full
        left = (mass - (room * is_full).sum(axis=1, keepdims=True)).clip(0)
        shares *= left / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        if not (overflows := shares > room).any():
            return np.where(is_full, room, shares)
        is_full = is_full | overflows


def draw(probabilities: Array, uniforms: Array) -> Array:
    """Each row's instrument by inversion, for uniforms in [0, 1). A zero is never drawn."""
    cumulative = probabilities.cumsum(axis=1)
    chosen: Array = (cumulative <= uniforms[:, None] * cumulative[:, -1:]).sum(axis=1)
    return chosen
