"""The working models behind both the design and the estimate: uptake, effect, baseline, noise.

None has to be right. The estimate's validity rests on the logged probabilities; better models only
narrow its interval.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.limits import LEAST_FOR_TREES
from ..data.basis import Basis
from ..data.samples import Array, Covariates, Rows, Samples, spaced, spread
from ..data.table import Table
from ..first_stage.compliance_heterogeneity import Sample, fit_heterogeneity
from ..first_stage.drift import detrended
from ..first_stage.shrinkage import regress, shrunken_solve
from ..first_stage.slopes import Slopes
from ..first_stage.sufficient_statistics import SufficientStatistics
from ..first_stage.trees import Boosted
from ..first_stage.uptake import Uptake
from .noise import Noise

# Small lifts need many rows to show how they vary with the covariates, and so do trees. The pilot
# effect and the noise hardly change past far fewer.
_MODEL_ROWS, OUTCOME_ROWS = 100_000, 16_384
# Without this many outcomes there is no model of them, and all instruments count as equally noisy.
_LEAST_OUTCOMES = 12


@dataclass(frozen=True)
class Features:
    """The policy's basis, then each number once more on its own scale.

    Outcomes are often close to linear in a long-tailed covariate, such as last year's revenue,
    which ranks alone would hide.
    """

    basis: Basis
    numbers: dict[str, tuple[float, float, float, float]]
    """Each one's lowest and highest value, centre and scale."""

    @classmethod
    def fit(cls, covariates: Covariates) -> Features:
        basis = Basis.fit(covariates)
        numbers = {}
        for name, (knots, _) in basis.ranks.items():
            if len(knots) > 2:
                values = covariates.numbers(name)[spaced(covariates.count, 20_000)]
                values = values[~np.isnan(values)]
                numbers[name] = (knots[0], knots[-1], values.mean(), spread(values))
        return cls(basis, numbers)

    @property
    def groups(self) -> Array:
        extra = self.basis.groups.max() + 1 + np.arange(len(self.numbers))
        return np.append(self.basis.groups, extra)

    def table(self, covariates: Covariates) -> Table:
        return Table(lambda rows: self(covariates[rows]), covariates.count, len(self.groups))

    def __call__(self, covariates: Covariates) -> Array:
        extra = [
            np.nan_to_num((covariates.numbers(name).clip(low, high) - centre) / scale)
            for name, (low, high, centre, scale) in self.numbers.items()
        ]
        return np.vstack([self.basis(covariates).T, *extra]).T


def _some(count: int) -> Rows:
    return slice(0, count) if count <= _MODEL_ROWS else spaced(count, _MODEL_ROWS)


def fit_slopes(samples: Samples, x_of: Callable[[Rows], Array], features: Features) -> Slopes:
    """How uptake varies from user to user. `x_of` gives the features of some of the rows."""
    basis, instruments = features.basis, len(samples.instruments)
    if basis.width == 1:
        return Slopes.none(instruments)
    rows = _some(len(samples))
    x, is_whole = x_of(rows)[:, : basis.width], isinstance(rows, slice)
    seen = basis.groups, samples.instrument[rows], samples.treatment[rows]
    if len(samples) >= LEAST_FOR_TREES:
        basis_of = x.__getitem__ if is_whole else lambda some: x_of(some)[:, : basis.width]
        if reach := fit_heterogeneity(samples, basis.inputs, basis_of, Sample(rows, x)):
            return Slopes.beyond(reach, x, *seen)
    return Slopes.fit(x, *seen, instruments)


@dataclass(frozen=True)
class Nuisance:
    uptake: Uptake
    noise: Noise
    effect: Array
    """Coefficients on the features; only the first is used unless the effect varies."""
    baseline: Array
    """Coefficients of outcome - effect * treatment, less its level at the time."""
    noise_level: float | None
    """The residual variance, in the outcome's units; None without outcomes."""
    slopes: Slopes
    trees: Boosted | None = None
    """Of what `baseline` leaves."""

    @classmethod
    def fit(
        cls,
        samples: Samples,
        tally: SufficientStatistics,
        slopes: Slopes,
        x_of: Callable[[Rows], Array],
        features: Features,
        *,
        varies: bool,
    ) -> Nuisance:
        """Every treatment must be known. The baseline is only as good as a design needs."""
        groups = features.groups
        nothing = np.zeros(len(groups))
        without_outcomes = cls(
            uptake=Uptake.fit(tally, slopes, samples.nudges),
            noise=Noise(nothing),
            effect=nothing,
            baseline=nothing,
            noise_level=None,
            slopes=slopes,
        )
        rows = np.flatnonzero(~np.isnan(samples.outcome))
        if len(rows) < _LEAST_OUTCOMES:
            return without_outcomes
        rows = rows[spaced(len(rows), OUTCOME_ROWS)]
        return without_outcomes._with_outcomes(samples.take(rows), x_of(rows), groups, varies)

    def refreshed(self, tally: SufficientStatistics, samples: Samples) -> Nuisance:
        """With each instrument's mean uptake brought up to date, which is quick."""
        return replace(self, uptake=Uptake.fit(tally, self.slopes, samples.nudges))

    def with_full_baseline(
        self, samples: Samples, x_of: Callable[[Rows], Array], features: Features
    ) -> Nuisance:
        """From these complete samples, with trees where they help."""
        if len(features.groups) == 1 or len(samples) < LEAST_FOR_TREES:
            return self
        rows = _some(len(samples))
        x = x_of(rows)
        untreated = detrended(samples.outcome[rows] - (x @ self.effect) * samples.treatment[rows])
        baseline = regress(x, x.T @ x, untreated, features.groups)
        residual = untreated - x @ baseline
        return replace(
            self, baseline=baseline, trees=Boosted.fit(x, features.basis.inputs, residual)
        )

    def expected_baseline(self, x: Array) -> Array:
        return np.asarray(x @ self.baseline + (self.trees(x) if self.trees else 0))

    def _with_outcomes(self, samples: Samples, x: Array, groups: Array, varies: bool) -> Nuisance:
        lift = self.uptake.lift(samples, x)
        gram = x.T @ x
        treatment, outcome = detrended(samples.treatment), detrended(samples.outcome)
        both = np.column_stack([treatment, outcome])
        both -= x @ np.linalg.solve(gram + np.eye(len(gram)), x.T @ both)
        effect = np.zeros(len(gram))
        width = len(gram) if varies else 1
        effect[:width] = _pilot_effect(x[:, :width], groups[:width], lift, *both.T)

        untreated = detrended(samples.outcome - (x @ effect) * samples.treatment)
        baseline = regress(x, gram, untreated, groups)
        residual = untreated - x @ baseline
        return replace(
            self,
            noise=Noise.fit(x, groups, lift, residual),
            effect=effect,
            baseline=baseline,
            noise_level=float(residual.var()) or 1.0,
        )

    def tables(self, x: Array) -> tuple[Array, Array]:
        """Uptake and variance, each (n or 1, K)."""
        uptake = self.uptake.mean(x)
        return uptake, self.noise.variance(uptake)


def _pilot_effect(x: Array, groups: Array, lift: Array, treatment: Array, outcome: Array) -> Array:
    """A shrunken instrumental-variables fit, which stays tame when the instruments are weak."""
    treatment_scale, outcome_scale = spread(treatment), spread(outcome)
    instruments = x * (lift / treatment_scale)[:, None]
    slope = instruments.T @ (x * (treatment / treatment_scale)[:, None])
    covariance = instruments.T @ instruments + 1e-6 * np.eye(x.shape[1])
    weighted = np.linalg.solve(covariance, slope).T
    moment = weighted @ (outcome @ instruments) / outcome_scale
    return shrunken_solve(weighted @ slope, moment, groups) * outcome_scale / treatment_scale
