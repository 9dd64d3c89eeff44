"""Two-stage least squares with the sandwich, and its jackknife for many instruments.

    regressors [X, A * M],    instruments [X, Z * M]

X is the intercept, the covariates and the strata. M is the intercept and the effect modifiers,
which are centred, so that the first effect coefficient is the average effect. Each method is a
matrix of weights W, with W' (Y - A * M slopes) = 0 once X is partialled out of all three:

- 2SLS takes the fitted treatment. Each user's own treatment is in it, which biases the result by
  about (K - 2) / sqrt(K F) standard errors, with K instruments whose first stage has that F.
- The jackknife takes that own part out: Kolesar's UJIVE, by user or by whole cluster.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._models.data.samples import Array, Categories, Samples, spread
from ..intervals.inversion import Score
from ..predict.predictions import Regressors
from .projection import SLACK, Block, Projection, dummies

# Up to this many instruments, 2SLS is what a reader expects, and its bias stays small.
_FEW = 4
# In standard errors. A 95% interval that is off by this much still covers 93%.
_MOST_BIAS = 0.4


@dataclass(frozen=True)
class LinearFit:
    slopes: Array
    """Of the effect on M."""
    residual: Array
    effects: Array
    """(n,) M . slopes"""
    weights: Array
    """(n, m): for each slope, its column of W less what the others explain."""
    treatments: Array
    """(n, m): the same combination of the actual regressors."""
    cluster: Array | None
    inflation: float
    """What fitting X took out of the sandwich's variance, as a factor to restore it."""
    pairs: Array | None
    """(n,) weights of the jackknife's term in the variance from pairs of users."""

    def slope(self, index: int) -> Score:
        """The score of one coefficient; that of index 0 is the (average) effect."""
        treatment = self.treatments[:, index]
        outcome = self.residual + self.slopes[index] * treatment
        pairs = (0.0, 0.0)
        if self.pairs is not None and index == 0:
            pairs = float(self.pairs @ outcome), float(self.pairs @ treatment)
        return Score(
            weight=self.weights[:, index],
            outcome=outcome,
            treatment=treatment,
            cluster=self.cluster,
            inflation=self.inflation,
            pairs=pairs,
        )

    def within(self, members: Array) -> Score:
        """The score of the effect among the users of these rows."""
        weight, treatment, residual = (
            values[members] - values[members].mean()
            for values in (self.weights[:, 0], self.treatments[:, 0], self.residual)
        )
        return Score(
            weight=weight,
            outcome=residual + self.effects[members].mean() * treatment,
            treatment=treatment,
            cluster=None if self.cluster is None else self.cluster[members],
            inflation=self.inflation,
        )


class Tsls:
    def __init__(self, samples: Samples, regressors: Regressors, instruments: list[Block]) -> None:
        self._cluster, self._modifiers = samples.cluster, regressors.m
        strata, *others = [*regressors.strata.values()] or [np.zeros(len(samples), np.intp)]
        controls = [regressors.x, *map(dummies, others)]
        self._controls = Projection(controls, strata)
        self._full = Projection([*controls, *instruments], strata)
        self.excluded = self._full.rank - self._controls.rank
        """How many instruments there are beyond X."""

        self._scale = spread(samples.treatment)
        treatment = (samples.treatment - samples.treatment.mean()) / self._scale
        both = np.column_stack([regressors.m * treatment[:, None], samples.outcome])
        both = self._controls.residual(both)
        self._endogenous, self._outcome = both[:, :-1], both[:, -1]
        self._unexplained = self._full.residual(self._endogenous)
        self._fitted = self._endogenous - self._unexplained

    @property
    def is_identified(self) -> bool:
        count, width = self._fitted.shape
        if self.excluded < width or count <= self._full.rank:
            return False
        return bool(np.linalg.eigvalsh(self._fitted.T @ self._fitted)[0] >= 1e-13 * count)

    @cached_property
    def first_stage_f(self) -> float:
        fitted, unexplained = self._fitted[:, 0], self._unexplained[:, 0]
        explained, count = float(fitted @ fitted), len(fitted)
        noise = float(unexplained @ unexplained) / (count - self._full.rank)
        if self._cluster is not None:
            terms = np.bincount(self._cluster, fitted * unexplained)
            # It is zero by construction where an arm is one cluster, as with judges.
            noise = max(noise, float(terms @ terms) / explained)
        return explained / self.excluded / max(noise, 1e-12)

    @property
    def is_biased(self) -> bool:
        """Whether 2SLS may be off by enough to matter."""
        count = self.excluded / self._modifiers.shape[1]
        total_strength = self.excluded * self.first_stage_f
        return count > _FEW and self.excluded - 2 > _MOST_BIAS * math.sqrt(total_strength)

    def two_stage(self, *, corrected: bool) -> LinearFit:
        """Without `corrected`, its inflation is 1: the plain HC0 or clustered sandwich."""
        return self._solved(self._fitted, None, corrected)

    def jackknife(self) -> LinearFit:
        own = None if self._cluster is None else self._clusters_own(self._cluster)
        own = self._users_own() if own is None else own
        pairs = self._scale * own[:, 0] / math.sqrt(self.excluded)
        return self._solved(self._fitted - self._controls.residual(own), pairs, corrected=True)

    def _users_own(self) -> Array:
        """The part of each user's fitted treatment that comes from their own."""
        full = self._full.leverage()
        alone = full > 1 - SLACK  # In their arm. They have no residual, and the fit is all theirs.
        share = (full - self._controls.leverage()) / np.where(alone, 1, 1 - full)
        own: Array = np.where(alone[:, None], self._fitted, share[:, None] * self._unexplained)
        return own

    def _clusters_own(self, cluster: Array) -> Array | None:
        """The same for whole clusters. None if most arms are one cluster, which leaves nothing."""
        own = []
        for fitted, unexplained in zip(self._fitted.T, self._unexplained.T, strict=True):
            alone = SLACK * self._full.left_out(fitted, cluster)
            if alone @ alone > 0.5 * fitted @ fitted:
                return None
            left_out = self._full.left_out(unexplained, cluster)
            shared = self._full.within_clusters(left_out, cluster)
            own.append(alone + shared - self._controls.within_clusters(left_out, cluster))
        return np.array(own).T

    def _solved(self, weights: Array, pairs: Array | None, corrected: bool) -> LinearFit:
        inverse = np.linalg.pinv(weights.T @ self._endogenous)
        slopes = inverse @ (self._outcome @ weights)
        diagonal = np.where(inverse.diagonal() == 0, 1, inverse.diagonal())
        weights = weights @ (inverse.T / diagonal) * self._scale
        return LinearFit(
            slopes=slopes / self._scale,
            residual=self._outcome - self._endogenous @ slopes,
            effects=self._modifiers @ slopes / self._scale,
            weights=weights,
            treatments=self._endogenous @ (inverse / diagonal) * self._scale,
            cluster=self._cluster,
            inflation=self._inflation(weights[:, 0]) if corrected else 1.0,
            pairs=pairs,
        )

    def _inflation(self, weight: Array) -> float:
        """Bell and McCaffrey's correction, as one factor. It is 2 for strata that are pairs."""
        if self._cluster is None:
            own = self._controls.leverage() * weight
        else:
            own = self._controls.within_clusters(weight, self._cluster)
        return 1 / max(1 - float(weight @ own) / (float(weight @ weight) or 1), 0.01)


def instrument_blocks(samples: Samples, modifiers: Array, *, centred: bool) -> list[Block]:
    """Z * M. With `centred`, Z is each dummy less its logged probability."""
    if centred:
        assert samples.probabilities is not None
        z = -np.array(samples.probabilities(slice(None)))
        z[np.arange(len(z)), samples.instrument] += 1
        return [z * column[:, None] for column in modifiers.T]
    if samples.instrument_columns is None:
        return [dummies(samples.instrument, modifiers)]
    blocks = []
    for column in samples.instrument_columns.columns.values():
        if isinstance(column, Categories):
            blocks.append(dummies(column.codes, modifiers))
        else:
            standard = (column - column.mean()) / spread(column)
            blocks.append(sparse.csr_array(modifiers * standard[:, None]))
    return [sparse.hstack(blocks, format="csr")]
