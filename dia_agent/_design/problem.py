"""What a redesign knows, as the judge and the search take it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.values import clean_covariates
from .._definition.experiment import Experiment
from .._models.data.basis import Basis
from .._models.data.samples import Array, Covariates, Samples, spaced
from .._models.outcome.nuisance import Features, Nuisance
from .._models.policy.history import History, Regime
from .._models.policy.policy import Policy
from .limits import Limits
from .schedule import LEAST_SAMPLES, next_redesign

# By default predictions are judged at this many of the users.
_POPULATION = 256


@dataclass(frozen=True, kw_only=True)
class Problem:
    experiment: Experiment
    features: Features
    nuisance: Nuisance
    history: History
    enrolled: Samples
    samples: Samples
    """Those whose treatment is known."""
    users: Array
    """The rows of the enrolled users who stand for those to come."""
    active: Array
    """(K,) of bool: the instruments that are not paused."""
    limits: Limits

    @cached_property
    def x(self) -> Array:
        """The features of `users`."""
        return self.features(self.enrolled.covariates[self.users])

    @cached_property
    def basis(self) -> Basis:
        """That of a new policy: with the columns that the model of uptake has learned."""
        return replace(self.features.basis, learned=self.nuisance.uptake.inputs.learned)

    @property
    def later(self) -> float:
        """The share of the remaining users who come after the next batch."""
        return max(1 - self.next_batch / (self.experiment.budget - len(self.enrolled)), 0)

    @property
    def next_batch(self) -> int:
        return next_redesign(self.experiment, len(self.samples)) - len(self.samples)

    @property
    def is_linear(self) -> bool:
        """Whether the reported effect is all that counts.

        Without steps, "2sls" stands in for any.
        """
        experiment = self.experiment
        is_2sls = experiment.estimator == "2sls" or experiment.search.steps == 0
        return is_2sls and experiment.target == "effect"

    @property
    def trusts_closed_form(self) -> bool:
        """Whether it is the known optimum, and no search was asked for."""
        settings = self.experiment.search
        return self.is_linear and settings.warm_start and not settings.steps

    @cached_property
    def has_outcomes(self) -> bool:
        """Whether there are enough of them to fit an estimator."""
        treatments = self.samples.treatment[self.samples.is_complete()]
        return len(treatments) >= LEAST_SAMPLES and bool(np.ptp(treatments))

    @property
    def allowed(self) -> Array:
        """(users or 1, K)"""
        return self.history.eligible(self.users) & self.active

    def propensities(self, policy: Policy) -> Array:
        """(users, K)"""
        return self.history.under(Regime(policy, self.active), self.users)

    def within_limits(self, policy: Policy) -> Policy:
        return self.limits.imposed(policy, self.enrolled.covariates[self.users], self.allowed)

    @cached_property
    def uniform(self) -> Policy:
        return self.within_limits(Policy.uniform(len(self.active)))

    @cached_property
    def population(self) -> tuple[Covariates, Array] | None:
        """The users and treatments at which predictions are judged; None if the effect is."""
        experiment, samples = self.experiment, self.samples
        if experiment.target == "effect":
            return None
        if experiment.population:
            kinds, points = experiment.covariates, experiment.population
            users = [clean_covariates(point.get("covariates"), kinds) for point in points]
            return Covariates.of(users, kinds), np.array([float(p["treatment"]) for p in points])
        rows = spaced(len(samples), _POPULATION)
        if experiment.treatment == "binary":
            return samples.covariates[np.repeat(rows, 2)], np.tile([0.0, 1.0], len(rows))
        return samples.covariates[rows], samples.treatment[rows]
