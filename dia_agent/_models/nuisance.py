"""The working models behind both the design and the estimate: uptake, effect, baseline, noise.

None has to be right. The estimate's validity rests on the logged probabilities; better models only
narrow its interval.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .basis import Basis
from .information import at, weighted_sum
from .noise import Noise
from .samples import Array, Covariates, Samples, spaced, spread
from .shrinkage import regress, shrunken_solve
from .uptake import Uptake

# Taking out a period's mean costs one row in this many, and follows any drift that is slower.
_ROWS_A_PERIOD = 250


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

    def __call__(self, covariates: Covariates) -> Array:
        extra = [
            np.nan_to_num((covariates.numbers(name).clip(low, high) - centre) / scale)
            for name, (low, high, centre, scale) in self.numbers.items()
        ]
        return np.vstack([self.basis(covariates).T, *extra]).T


@dataclass(frozen=True)
class Nuisance:
    uptake: Uptake
    noise: Noise
    effect: Array
    """Coefficients on the features; only the first is used unless the effect varies."""
    baseline: Array
    """Coefficients of outcome - effect * treatment, less its level at the time."""

    @classmethod
    def fit(cls, samples: Samples, x: Array, features: Features, *, varies: bool) -> Nuisance:
        """Fit to complete samples, whose features are `x`."""
        assert samples.probabilities is not None
        instrument, instruments = samples.instrument, len(samples.instruments)
        groups, basis = features.groups, x[:, : features.basis.width]
        uptake = Uptake.fit(basis, groups, instrument, samples.treatment, instruments)
        table = uptake.mean(basis)
        own = at(table, instrument)
        lift = own - weighted_sum(samples.probabilities(slice(None)), table)

        gram = x.T @ x
        treatment, outcome = detrended(samples.treatment), detrended(samples.outcome)
        both = np.column_stack([treatment, outcome])
        both -= x @ np.linalg.solve(gram + np.eye(len(gram)), x.T @ both)
        effect = np.zeros(len(gram))
        width = len(gram) if varies else 1
        effect[:width] = _pilot_effect(x[:, :width], groups[:width], lift, *both.T)

        untreated = detrended(samples.outcome - (x @ effect) * samples.treatment)
        baseline = regress(x, gram, untreated, groups)
        relative = own - table.mean(axis=1)
        noise = Noise.fit(x, groups, relative, instrument, untreated - x @ baseline, instruments)
        return cls(uptake, noise, effect, baseline)

    def tables(self, x: Array) -> tuple[Array, Array]:
        """Uptake and variance, each (n or 1, K)."""
        uptake = self.uptake.mean(x)
        return uptake, self.noise.variance(uptake)


def fitting_rows(instrument: Array, least: int) -> Array:
    """All rows or, past `least`, the latest of each instrument, so that rare ones keep theirs."""
    wanted = max(least, len(instrument) // 16)
    if len(instrument) <= wanted:
        return np.arange(len(instrument))
    counts = np.bincount(instrument)
    ordered = np.sort(counts)
    below = ordered.cumsum() - ordered
    cap = ((wanted - below) // np.arange(len(counts), 0, -1)).max()
    order = np.argsort(instrument.astype(np.int16), kind="stable")
    ends = counts.cumsum()
    latest = [order[end - min(count, cap) : end] for end, count in zip(ends, counts, strict=True)]
    return np.sort(np.concatenate(latest))


def detrended(values: Array) -> Array:
    """Values less the mean of their period, which removes drift."""
    periods = max(len(values) // _ROWS_A_PERIOD, 1)
    starts = np.arange(periods) * len(values) // periods
    lengths = np.diff(starts, append=len(values))
    return values - np.repeat(np.add.reduceat(values, starts) / lengths, lengths)


def _pilot_effect(x: Array, groups: Array, lift: Array, treatment: Array, outcome: Array) -> Array:
    """A shrunken instrumental-variables fit, which stays tame when the instruments are weak."""
    treatment_scale, outcome_scale = spread(treatment), spread(outcome)
    instruments = x * (lift / treatment_scale)[:, None]
    slope = instruments.T @ (x * (treatment / treatment_scale)[:, None])
    covariance = instruments.T @ instruments + 1e-6 * np.eye(x.shape[1])
    weighted = np.linalg.solve(covariance, slope).T
    moment = weighted @ (outcome @ instruments) / outcome_scale
    return shrunken_solve(weighted @ slope, moment, groups) * outcome_scale / treatment_scale
