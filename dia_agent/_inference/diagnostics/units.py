"""The independent units that the checks sum over: users, or the users of a cluster in one arm.

Instruments are compared through d = onehot(z) - pi, which has mean zero under the logged
probabilities. Raw group means would be confounded by time and covariates once the policy adapts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._models.data.samples import Array, Rows, Samples, chunks
from ..._models.data.table import Table

# Units in an arm. A test is read far out in its tail, so it needs more than a mean's interval does.
LEAST_FOR_A_TEST = 30


@dataclass(frozen=True)
class Units:
    """The users of one cluster in one arm. A check that takes them as independent is cautious."""

    arms: int
    instrument: Array
    probabilities: Callable[[Rows], Array]
    size: Array
    member: Array | None
    """Each user's unit; None if every user is one."""
    cluster: Array | None = None
    """Each unit's."""

    @classmethod
    def of(cls, samples: Samples) -> Units:
        assert samples.probabilities is not None
        arms, source = len(samples.instruments), samples.probabilities
        if samples.cluster is None:
            return cls(arms, samples.instrument, source, np.ones(len(samples)), None)
        cells = samples.cluster * arms + samples.instrument
        _, first, member, size = np.unique(cells, True, True, True)
        instrument, cluster = samples.instrument[first], samples.cluster[first]
        return cls(arms, instrument, lambda rows: source(first[rows]), size, member, cluster)

    @property
    def counts(self) -> Array:
        return np.bincount(self.instrument, minlength=self.arms)

    def sum(self, values: Array) -> Array:
        """From a value, or a row of values, for each user to their sum for each unit."""
        if self.member is None:
            return values
        sums = np.zeros((len(self.size), *values.shape[1:]))
        np.add.at(sums, self.member, values)
        return sums

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Some of the units, and their probabilities."""
        for rows in chunks(0, len(self.size), self.arms):
            yield rows, self.probabilities(rows)

    def centred_dummies(self, rows: slice, propensities: Array) -> Array:
        """d, for one chunk."""
        dummies = -propensities
        dummies[np.arange(len(propensities)), self.instrument[rows]] += 1
        return dummies

    def imbalance(self, values: Array | Table) -> Imbalance:
        score, seen, expected = np.zeros((3, self.arms, values.shape[1]))
        for rows, propensities in self.chunks():
            dummies, own = self.centred_dummies(rows, propensities), values[rows]
            squares = own**2
            score += dummies.T @ own
            seen += (dummies**2).T @ squares
            expected += (propensities * (1 - propensities)).T @ squares
        return Imbalance(score, seen, expected)


@dataclass(frozen=True)
class Imbalance:
    """(K, columns) each: how far each column of the units' values differs in each arm."""

    score: Array
    seen: Array
    expected: Array

    def p_values(self) -> Array:
        # The larger of two variances guards against rare instruments and rare values alike.
        variance = np.maximum(self.seen, self.expected) + 1e-300
        return np.asarray(2 * special.ndtr(-np.abs(self.score) / np.sqrt(variance)))


def bonferroni(p_values: Array) -> float:
    return float(min(1, p_values.size * p_values.min()))
