"""The experiment's estimator as an instrumental-variables fit, which is how its influence sees it.

A user with covariates x and instrument z adds to three sums, whose parameters number R:

    slope += J* D'        squares += v J* J*'        bias += J* b

D is the expected gradient of the prediction, v the noise and b the expected misfit. J* is the
estimator's instrument J, less its mean under the user's policy, plus an anchor that does not depend
on the policy and that identifies the baseline. So only what is left to chance for a user tells
about the treatment, as in the estimate itself. The target's error is then

    trace(T slope^-1 squares slope^-T T') + |T slope^-1 bias - the target's own misfit|^2.

Shapes: U users, K instruments, Q doses, R directions, M values of the target.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._models.data.linear_algebra import orthonormal
from .._models.data.samples import Array, Covariates, Samples, spaced
from .._models.outcome.noise import Noise
from .._models.outcome.nuisance import OUTCOME_ROWS
from .._models.policy.information import at
from .doses import DoseGrid
from .misfit import Misfit
from .problem import Problem
from .second_stage import LinearStage, SecondStage

# The average effect is taken over this many users.
_EFFECT_USERS = 256


class Cells(NamedTuple):
    """Tables for some users and every instrument."""

    x: Array
    """(U, d) features."""
    doses: Array
    """(U, K, Q)"""
    instruments: Array
    """(U, K, R): J."""
    weights: Array
    """(U, K): on J, once it is centred."""
    anchor: Array
    """(U, R)"""
    gradients: Array
    """(U, Q, R), of the prediction at each dose."""
    uptake: Array
    variance: Array

    def centred(self, propensities: Array) -> Array:
        """(U, K, R): J*."""
        weights = propensities * self.weights
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        within = self.instruments - weights[:, None] @ self.instruments
        centred: Array = self.weights[:, :, None] * within + self.anchor[:, None]
        return centred


class Target(NamedTuple):
    """Its error is |readout @ change - misfit|^2 + beyond, with one misfit for each draw."""

    readout: Array
    """(M, R), with M at most R."""
    misfit: Array
    """(draws, M)"""
    beyond: float


@dataclass(frozen=True, kw_only=True)
class Linearization:
    problem: Problem
    stage: SecondStage
    misfit: Misfit
    noise: Noise
    noise_level: float

    @classmethod
    def fit(cls, problem: Problem) -> Linearization:
        nuisance, samples = problem.nuisance, problem.samples
        has_outcomes = problem.has_outcomes
        samples = samples.complete() if has_outcomes else samples
        samples = samples.take(spaced(len(samples), OUTCOME_ROWS))
        x, instrument = problem.features(samples.covariates), samples.instrument
        uptake = nuisance.uptake.mean(x)
        own = at(uptake, instrument)
        grid = DoseGrid.fit(samples.treatment, own)
        stage = _second_stage(problem, samples)

        misfit, noise = Misfit.unknown(grid, samples.treatment, x.shape[1]), nuisance.noise
        level = 1.0
        if has_outcomes:
            left = samples.outcome - stage.predict(samples.covariates, samples.treatment)
            groups = problem.features.groups
            misfit, left = Misfit.fit(samples, left, x, groups, nuisance.uptake, grid)
            noise = Noise.fit(x, groups, nuisance.uptake.lift(samples, x), left)
            left /= noise.user_deviation(x) * np.sqrt(at(noise.variance(uptake), instrument))
            level = float(left.var()) or 1.0
        return cls(problem=problem, stage=stage, misfit=misfit, noise=noise, noise_level=level)

    def cells(self, users: Covariates) -> Cells:
        """Without covariates, U is 1."""
        users = users if users.columns else users[:1]
        x, grid = self.problem.features(users), self.misfit.grid
        uptake = self.problem.nuisance.uptake.mean(x)
        uptake = np.broadcast_to(uptake, (len(x), uptake.shape[1]))
        doses, relative = grid.probabilities(uptake), self.noise.variance(uptake)
        gradients = np.stack(
            [self.stage.gradients(users, np.full(len(x), dose)) for dose in grid.points], axis=1
        )
        instruments = self.stage.instruments(users, uptake, doses @ gradients)
        baseline = gradients[:, np.abs(grid.points - self.misfit.dose_scale[0]).argmin()]
        basis = orthonormal(baseline, 0)
        return Cells(
            x=x,
            doses=doses,
            instruments=instruments,
            weights=1 / relative if self.stage.is_weighted else np.ones(uptake.shape),
            anchor=basis @ (basis.T @ instruments.mean(axis=1)),
            gradients=gradients,
            uptake=uptake,
            variance=self.noise_level * relative * self.noise.user_deviation(x)[:, None] ** 2,
        )

    def misfit_draws(self, count: int, rng: np.random.Generator) -> Array | None:
        """None for a target that leaves bias aside."""
        is_biased = self.problem.experiment.target == "prediction"
        return self.misfit.draws(count, rng) if is_biased else None

    def target(self, draws: Array | None) -> Target:
        if self.problem.population is None:
            enrolled = self.problem.enrolled.covariates
            users, (low, high) = enrolled[spaced(enrolled.count, _EFFECT_USERS)], self.stage.step
            ends = [self.stage.gradients(users, np.full(users.count, a)) for a in (low, high)]
            return Target(
                (ends[1] - ends[0]).mean(axis=0)[None] / (high - low), np.zeros((1, 1)), 0
            )
        users, treatments = self.problem.population
        scale = users.count**-0.5
        # R of a QR factorization has the same squared norms as the points, in fewer rows.
        basis, readout = np.linalg.qr(scale * self.stage.gradients(users, treatments))
        if draws is None:
            return Target(readout, np.zeros((1, len(readout))), 0)
        misfit = scale * self.misfit.at_doses(draws, self.problem.features(users), treatments)
        beyond = np.square(misfit - misfit @ basis @ basis.T).sum(axis=1).mean()
        return Target(readout, misfit @ basis, float(beyond))


def _second_stage(problem: Problem, samples: Samples) -> SecondStage:
    experiment = problem.experiment
    # Without steps torch is never loaded, and the linear model stands in for any estimator.
    if experiment.estimator == "2sls" or experiment.search.steps == 0:
        return LinearStage.fit(samples, experiment.effect_modifiers)
    from .search.own_stage import OwnStage  # Loads torch.

    return OwnStage.fit(problem, samples)
