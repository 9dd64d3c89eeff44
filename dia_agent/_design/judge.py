"""The one judge of every candidate: its error at the end, if it serves all remaining users.

That is the error of the experiment's own estimator on its own target, from the sums of
`linearization`. It is computed for posterior draws of the uptake and of the misfit, and over every
instrument for each user, so a policy gains little by betting on noise and nothing by fitting the
pairs of users and instruments that happen to be in the log.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._definition.experiment import effect_varies
from .._models.data.linear_algebra import dispersion, inverse
from .._models.data.samples import Array, spaced
from .._models.policy.policy import Policy
from .criterion import Criterion, summary
from .linearization import Cells, Linearization, Target
from .problem import Problem

# Errors of two policies are compared on the same draws, so few are needed.
_DRAWS = 32
# Users times instruments, and the range of users. Each draw costs R^2 for each pair.
_CELLS, _LEAST_USERS, _MOST_USERS = 6_000, 150, 400
# A harm of 10% to one of two errors then takes a gain of a third in the other.
_HARM_POWER = 1.5
# What a rival must gain over the closed form. Less could be the luck of the judge's draws.
MARGIN = 0.02


class Sums(NamedTuple):
    slope: Array
    """(draws, R, R)"""
    squares: Array
    """(R, R)"""
    bias: Array
    """(R, draws of the misfit)"""


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """The error of any estimator on any target."""

    cells: Cells
    regressors: Array
    """(draws, U K, R): D."""
    misfits: Array
    """(U K, draws): b."""
    target: Target
    misfit_draws: Array | None
    penalty: Array
    past: Array
    """(users, K): what these users were drawn from."""
    enrolled: int
    remaining: int

    @classmethod
    def of(cls, model: Linearization, users: Array, rng: np.random.Generator) -> Sandwich:
        problem = model.problem
        cells = model.cells(problem.enrolled.covariates[users])
        shifts = problem.nuisance.uptake.draws(cells.x, _DRAWS, rng) - cells.uptake
        slopes = model.misfit.grid.slopes(cells.uptake) @ cells.gradients
        regressors = cells.doses @ cells.gradients + shifts[..., None] * slopes
        draws, misfits = model.misfit_draws(_DRAWS, rng), np.zeros((cells.uptake.size, 1))
        if draws is not None:
            misfits = (cells.doses @ model.misfit.on_grid(draws, cells.x)).reshape(-1, _DRAWS)
        return cls(
            cells=cells,
            regressors=regressors.reshape(_DRAWS, cells.uptake.size, -1),
            misfits=misfits,
            target=model.target(draws),
            misfit_draws=draws,
            penalty=model.stage.penalty,
            past=problem.history.probabilities(users),
            enrolled=len(problem.enrolled),
            remaining=problem.experiment.budget - len(problem.enrolled),
        )

    @cached_property
    def so_far(self) -> Sums:
        """Those of the enrolled users, and the penalty's, which counts as a prior."""
        slope, squares, bias = self._sums(self.past, self.enrolled)
        noise = dispersion(squares.diagonal(), slope.mean(axis=0).diagonal())
        return Sums(slope + self.penalty, squares + noise * self.penalty, bias)

    def errors(self, propensities: Array) -> Array:
        """(draws,) mean squared errors."""
        slope, squares, bias = map(np.add, self.so_far, self._sums(propensities, self.remaining))
        influence = self.target.readout @ inverse(slope)
        variance = ((influence @ squares) * influence).sum(axis=(1, 2))
        squared_bias = np.square(influence @ bias - self.target.misfit.T).sum(axis=1).mean(axis=1)
        errors: Array = variance + squared_bias + self.target.beyond + 1e-300
        return errors

    def _sums(self, propensities: Array, count: int) -> Sums:
        centred = self.cells.centred(propensities)
        weighted = centred * (propensities * count / len(propensities))[:, :, None]
        size = centred.shape[2]
        squares = (weighted * self.cells.variance[:, :, None]).reshape(-1, size).T
        if len(self.cells.x) == 1:
            weighted = weighted.sum(axis=0)
        weighted = weighted.reshape(-1, size).T
        return Sums(
            weighted @ self.regressors, squares @ centred.reshape(-1, size), weighted @ self.misfits
        )


@dataclass(frozen=True)
class DesignCriterion:
    """With one set of draws. A search is stopped by one judge, and its result faces another."""

    problem: Problem
    criterion: Criterion | None
    """The sandwich in closed form, for the effect that is reported."""
    sandwich: Sandwich | None
    """For any other estimator or target."""
    sandwich_users: Array

    @classmethod
    def of(
        cls, problem: Problem, model: Linearization | None, rng: np.random.Generator
    ) -> DesignCriterion:
        """Without a `model`, by the reported effect alone."""
        is_effect = problem.experiment.target == "effect" or model is None
        count = int(np.clip(_CELLS // len(problem.active), _LEAST_USERS, _MOST_USERS))
        some = spaced(len(problem.users), count)
        sandwich = None if model is None else Sandwich.of(model, problem.users[some], rng)
        return cls(problem, _criterion(problem, rng) if is_effect else None, sandwich, some)

    def error(self, policy: Policy) -> float:
        """NaN for a policy that is not finite.

        `effect` comes from the score whatever the estimator, and `effect_at` from the estimator.
        So where the effect is the target, the error is the geometric mean of both, and is raised
        steeply if either is above the uniform policy's.
        """
        if not policy.is_finite():
            return np.nan
        errors = self._errors(policy)
        if len(errors) == 1:
            return float(errors[0])
        harm = np.maximum(errors / self._uniform_errors, 1)
        return float(np.sqrt(errors.prod()) * harm.prod() ** _HARM_POWER)

    def log_error_sd(self, policy: Policy) -> float:
        """How uncertain the uptake leaves that error: the standard deviation of its logarithm."""
        return float(np.log(self._draws(policy)[0]).std())

    @cached_property
    def _uniform_errors(self) -> Array:
        return self._errors(self.problem.uniform)

    def _errors(self, policy: Policy) -> Array:
        return np.array([summary(errors) for errors in self._draws(policy)])

    def _draws(self, policy: Policy) -> list[Array]:
        propensities, errors = self.problem.propensities(policy), []
        if self.criterion is not None:
            errors.append(self.criterion.errors(propensities))
        if self.sandwich is not None:
            errors.append(self.sandwich.errors(propensities[self.sandwich_users]))
        return errors


def _criterion(problem: Problem, rng: np.random.Generator) -> Criterion:
    experiment, nuisance = problem.experiment, problem.nuisance
    return Criterion(
        uptakes=nuisance.uptake.draws(problem.x, _DRAWS, rng),
        variance=(nuisance.noise_level or 1.0) * nuisance.tables(problem.x)[1],
        past=problem.history.probabilities(problem.users),
        enrolled=len(problem.enrolled),
        remaining=experiment.budget - len(problem.enrolled),
        varies=effect_varies(experiment.estimator, experiment.effect_modifiers),
    )
