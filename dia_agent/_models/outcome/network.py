"""The neural estimator's second stage.

    f(x, a) = [1, x, h] . baseline + a * [1, x, h] . slopes,    h = tanh([1, x, a] @ layer)

Each hidden unit looks at one input or at two. The units are placed across the data and only the
output weights are trained, since a free layer fits the noise of covariates that do not matter, or
stalls at a straight line. `relevance` decides which units are used.

Shapes: n rows, d columns, U units, P = 2 (1 + d + U) weights, Q nodes of the treatment.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..data.samples import Array, spaced, spread

# Each number gets a few wide ramps for a bend, and more narrow ones for steps and peaks.
_RAMPS = (4, 8)
# In standard deviations: where the ramps across a pair of inputs sit, along each diagonal.
_PAIR_OFFSETS = (-1.0, 0.0, 1.0)


class Doses(NamedTuple):
    """Each row's distribution of the treatment, as (Q, n) nodes and their probabilities."""

    nodes: Array
    probabilities: Array


@dataclass(frozen=True)
class Network:
    layer: Any
    """(1 + d + 1, U). With a torch tensor here, and `tanh=torch.tanh`, a call takes tensors."""
    blocks: Array
    """(U,): units with the same number share a prior."""
    bounded: bool
    """For an outcome of 0 or 1: f is a logit, and its chance is predicted."""

    @classmethod
    def additive(cls, x: Array, treatment: Array, *, bounded: bool) -> Network:
        """With ramps across each input that has more than two values."""
        inputs = np.column_stack([x, treatment])[spaced(len(x), 5000)]
        empty = cls(np.zeros((inputs.shape[1] + 1, 0)), np.zeros(0, int), bounded)
        return empty._with(list(_ramps(inputs)))

    def with_pairs(self, x: Array, treatment: Array, chosen: Sequence[int]) -> Network:
        """With ramps across each pair of the chosen inputs, of which the treatment is the last."""
        return self._with(list(_pairs(np.column_stack([x, treatment]), chosen)))

    def only(self, units: Array) -> Network:
        return replace(self, layer=self.layer[:, units], blocks=self.blocks[units])

    def _with(self, blocks: list[Array]) -> Network:
        first = self.blocks.max(initial=-1) + 1
        numbers = [np.full(block.shape[1], first + index) for index, block in enumerate(blocks)]
        layer = np.concatenate([self.layer, *blocks], axis=1)
        return replace(self, layer=layer, blocks=np.concatenate([self.blocks, *numbers]))

    @property
    def size(self) -> int:
        return int(2 * (sum(self.layer.shape) - 1))

    def __call__(self, weights: Any, x: Any, treatment: Any, tanh: Any = np.tanh) -> Any:
        """`treatment` is (..., n)."""
        hidden, split = self._hidden(x, treatment, tanh), 1 + x.shape[1]
        baseline, slope = (
            half[0] + x @ half[1:split] + hidden @ half[split:] for half in weights.reshape(2, -1)
        )
        output = baseline + treatment * slope
        return 0.5 + 0.5 * tanh(output / 2) if self.bounded else output

    def expected(self, weights: Array, x: Array, doses: Doses) -> Array:
        mean: Array = (doses.probabilities * self(weights, x, doses.nodes)).sum(axis=0)
        return mean

    def gradient(self, weights: Array, x: Array, doses: Doses) -> Array:
        """(n, P) derivatives of `expected`."""
        halves = np.zeros((len(x), 2, self.size // 2))
        for treatment, chance in zip(*doses, strict=True):
            columns = np.column_stack([np.ones(len(x)), x, self._hidden(x, treatment, np.tanh)])
            if self.bounded:
                output = self(weights, x, treatment)
                chance = chance * output * (1 - output)
            halves[:, 0] += chance[:, None] * columns
            halves[:, 1] += (chance * treatment)[:, None] * columns
        return halves.reshape(len(x), -1)

    def _hidden(self, x: Any, treatment: Any, tanh: Any) -> Any:
        return tanh(self.layer[0] + x @ self.layer[1:-1] + treatment[..., None] * self.layer[-1])


def _ramps(inputs: Array) -> Iterator[Array]:
    for index, values in enumerate(inputs.T):
        distinct = len(np.unique(values))
        for count in sorted({min(count, distinct - 1) for count in _RAMPS} if distinct > 2 else ()):
            edges = _edges(values, count, is_treatment=index == inputs.shape[1] - 1)
            block = np.zeros((inputs.shape[1] + 1, len(edges) - 1))
            block[1 + index] = 1 / np.diff(edges)
            block[0] = -block[1 + index] * (edges[1:] + edges[:-1]) / 2
            yield block


def _edges(values: Array, count: int, *, is_treatment: bool) -> Array:
    """Of stretches with equally many rows. Doses crowd where the design put them, so less there."""
    edges = np.quantile(values, np.linspace(0.01, 0.99, count + 1))
    if edges[0] == edges[-1]:
        edges[[0, -1]] = values.min(), values.max()
    if is_treatment:
        edges = (edges + np.linspace(edges[0], edges[-1], count + 1)) / 2
    return np.unique(edges)


def _pairs(inputs: Array, chosen: Sequence[int]) -> Iterator[Array]:
    for one, other in combinations(chosen, 2):
        block = np.zeros((inputs.shape[1] + 1, 2 * len(_PAIR_OFFSETS)))
        block[1 + one] = 0.5**0.5 / spread(inputs[:, one])
        block[1 + other] = np.repeat([1, -1], len(_PAIR_OFFSETS)) * 0.5**0.5
        block[1 + other] /= spread(inputs[:, other])
        block[0] = np.tile(_PAIR_OFFSETS, 2) - inputs.mean(axis=0) @ block[1:]
        yield block
