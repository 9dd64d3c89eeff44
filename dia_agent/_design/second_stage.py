"""What the design needs to know of an estimator, and the case of "2sls", which needs no torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._models.data.linear_algebra import main_directions
from .._models.data.linear_columns import LinearColumns
from .._models.data.samples import Array, Covariates, Samples, spaced

# A subsample has a few hundred rows, and cannot fit many more parameters than this.
_MOST_DIRECTIONS = 40
# The design matters to the directions that vary with the treatment, so they are kept first.
_TREATMENT_FIRST = 10.0
_DIRECTION_ROWS = 600


class SecondStage(Protocol):
    """Near its fit, along R directions of its parameters, and in the data's units."""

    @property
    def penalty(self) -> Array:
        """(R, R)"""

    @property
    def step(self) -> tuple[float, float]:
        """Its effect is the slope between these two treatments."""

    @property
    def is_weighted(self) -> bool:
        """Whether it weighs a user's instruments by their noise."""

    def predict(self, users: Covariates, treatment: Array) -> Array: ...

    def gradients(self, users: Covariates, treatment: Array) -> Array:
        """(U, R), of the prediction."""

    def instruments(self, users: Covariates, uptake: Array, expected: Array) -> Array:
        """(U, K, R): J, given the (U, K) mean treatments and the (U, K, R) expected gradients."""


@dataclass(frozen=True)
class LinearStage:
    """Its error does not depend on its parameters, so they are left at zero."""

    columns: LinearColumns
    modifiers: LinearColumns
    centre: float
    directions: Array
    step = (0.0, 1.0)
    is_weighted = True

    @classmethod
    def fit(cls, samples: Samples, effect_modifiers: Sequence[str]) -> LinearStage:
        columns = LinearColumns.fit(samples.covariates)
        modifiers = LinearColumns.fit(samples.covariates.only(effect_modifiers))
        size, centre = 2 + len(columns.terms) + len(modifiers.terms), samples.treatment.mean()
        whole = cls(columns, modifiers, centre, np.eye(size))
        directions = kept_directions(whole.gradients, samples, np.full(size, 1e-20))
        return cls(columns, modifiers, centre, directions)

    @property
    def penalty(self) -> Array:
        """A millionth of the rows so far, which only bounds what no instrument moves."""
        return 1e-6 * np.eye(self.directions.shape[1])

    def predict(self, users: Covariates, treatment: Array) -> Array:
        return np.zeros(users.count)

    def gradients(self, users: Covariates, treatment: Array) -> Array:
        slopes = self.modifiers(users, intercept=True) * (treatment - self.centre)[:, None]
        gradients: Array = np.column_stack([self.columns(users, intercept=True), slopes])
        return gradients @ self.directions

    def instruments(self, users: Covariates, uptake: Array, expected: Array) -> Array:
        return expected


def kept_directions(
    gradients: Callable[[Covariates, Array], Array], samples: Samples, penalty: Array
) -> Array:
    """(P, R), from the gradients by all P parameters."""
    rows = spaced(len(samples), _DIRECTION_ROWS)
    users, ordered = samples.covariates[rows], np.sort(samples.treatment)
    # Every kind of user meets every part of the range of doses, the rarest at its ends too.
    doses = ordered[np.linspace(0, len(ordered) - 1, len(rows)).astype(int)]
    doses = np.random.default_rng(0).permutation(doses)
    dosed = gradients(users, doses)
    usual = gradients(users, np.full(len(rows), ordered[len(ordered) // 2]))
    both = np.concatenate([dosed, _TREATMENT_FIRST * (dosed - usual)])
    return main_directions(both * np.sqrt(len(samples) / len(rows)), penalty, _MOST_DIRECTIONS)
