"""What an estimator's fit misses, as far as the data can tell. It is the source of its bias.

    Y - f(x, A) = features(x) . baseline + A * features(x) . slopes + curvature(A) . bends + noise

The slopes and bends come from a shrunken instrumental-variables fit, with their uncertainty. A line
fitted to a curve lands wherever the design puts its doses, so a design that ignores this can be far
worse than a uniform split.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from .._models.data.linear_algebra import square_root
from .._models.data.samples import Array, Samples, chunks, spread
from .._models.first_stage.drift import detrended
from .._models.first_stage.shrinkage import FIRST_PRIOR, learned_prior, regress
from .._models.first_stage.uptake import Uptake
from .._models.policy.information import at
from .doses import DoseGrid

# Bends of degree 2 up to this.
_DEGREE = 4
# A bend is never ruled out further than this share of its own sampling variance: the design that
# takes a line for granted is the one that could not show otherwise.
_PRIOR_FLOOR = 0.25


@dataclass(frozen=True)
class Misfit:
    grid: DoseGrid
    dose_scale: tuple[float, float]
    """The treatment's centre and spread."""
    baseline: Array
    """(d,)"""
    mean: Array
    """The slopes, then the bends."""
    root: Array
    """Of their covariance."""

    @classmethod
    def unknown(cls, grid: DoseGrid, treatment: Array, width: int) -> Misfit:
        """Before any outcome, in units of the noise: a curve is possible, and nothing is known."""
        bends = _bends(grid, treatment[:1]).shape[1]
        root = np.diag(np.append(np.zeros(width), np.full(bends, FIRST_PRIOR**0.5)))
        scale = float(treatment.mean()), spread(treatment)
        return cls(grid, scale, np.zeros(width), np.zeros(width + bends), root)

    @classmethod
    def fit(
        cls,
        samples: Samples,
        residual: Array,
        x: Array,
        groups: Array,
        uptake: Uptake,
        grid: DoseGrid,
    ) -> tuple[Misfit, Array]:
        """And the noise that it leaves of `residual`. `x` are the samples' features."""
        empty = cls.unknown(grid, samples.treatment, x.shape[1])
        gram = x.T @ x
        columns = np.column_stack([empty._columns(x, samples.treatment), residual])
        within = np.column_stack([detrended(column) for column in columns.T])
        within -= x @ np.linalg.solve(gram + np.eye(len(gram)), x.T @ within)
        scale = spread(within[:, -1])

        instruments = empty._instruments(samples, x, uptake)
        covariance = instruments.T @ instruments + 1e-6 * np.eye(instruments.shape[1])
        slope = instruments.T @ within[:, :-1]
        weighted = np.linalg.solve(covariance, slope).T
        precision, moment = weighted @ slope, weighted @ (within[:, -1] @ instruments) / scale
        prior = _prior(precision, moment, groups)
        posterior = np.linalg.inv(precision + np.diag(1 / prior))

        mean = scale * posterior @ moment
        left = residual - columns[:, :-1] @ mean
        baseline = regress(x, gram, detrended(left), groups)
        baseline[0] += left.mean()
        misfit = cls(grid, empty.dose_scale, baseline, mean, scale * square_root(posterior))
        return misfit, detrended(left - x @ baseline)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """(count, coefficients), in antithetic pairs."""
        offsets = rng.standard_normal((count // 2, len(self.mean))) @ self.root.T
        draws: Array = self.mean + np.concatenate([offsets, -offsets])
        return draws

    def at_doses(self, draws: Array, x: Array, treatment: Array) -> Array:
        """(draws, n)"""
        values: Array = x @ self.baseline + draws @ self._columns(x, treatment).T
        return values

    def on_grid(self, draws: Array, x: Array) -> Array:
        """(n, Q, draws)"""
        values = [self.at_doses(draws, x, np.full(len(x), dose)).T for dose in self.grid.points]
        return np.stack(values, axis=1)

    def _columns(self, x: Array, treatment: Array) -> Array:
        centre, scale = self.dose_scale
        slopes = x * ((treatment - centre) / scale)[:, None]
        return np.column_stack([slopes, _bends(self.grid, treatment)])

    def _expected_columns(self, x: Array, propensities: Array) -> Array:
        columns = self._columns(x, propensities @ self.grid.points)
        columns[:, x.shape[1] :] = propensities @ _bends(self.grid, self.grid.points)
        return columns

    def _instruments(self, samples: Samples, x: Array, uptake: Uptake) -> Array:
        """The expected columns under each row's instrument, less their mean under its policy."""
        assert samples.probabilities is not None
        parts = []
        for rows in chunks(0, len(samples), len(samples.instruments)):
            doses, propensities = (
                self.grid.probabilities(uptake.mean(x[rows])),
                samples.probabilities(rows),
            )
            own, usual = at(doses, samples.instrument[rows]), (propensities[:, None] @ doses)[:, 0]
            own, usual = (self._expected_columns(x[rows], table) for table in (own, usual))
            parts.append(own - usual)
        return np.concatenate(parts)


def _prior(precision: Array, moment: Array, groups: Array) -> Array:
    """Learned for each group of slopes and for each bend, with a floor for the bends."""
    bends = np.arange(len(groups), len(moment))
    own_groups = groups.max() + 1 + np.arange(len(bends))
    prior = learned_prior(precision, moment, np.append(groups, own_groups))
    with_free_bends = np.append(prior[: len(groups)], np.ones(len(bends)))
    sampling = np.linalg.inv(precision + np.diag(1 / with_free_bends)).diagonal()[bends]
    prior[bends] = np.maximum(prior[bends], (_PRIOR_FLOOR * sampling).clip(max=FIRST_PRIOR))
    return prior


def _bends(grid: DoseGrid, treatment: Array) -> Array:
    """(n, degrees) Legendre polynomials over the grid, flat beyond it. None for two doses."""
    place = np.interp(treatment, grid.points[[0, -1]], [-1, 1])
    return np.asarray(legendre.legvander(place, min(_DEGREE, len(grid.points) - 1))[:, 2:])
