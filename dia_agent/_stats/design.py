"""One re-optimization: fit the working models, start warm, search, and judge the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._experiment import Experiment, effect_varies
from .._values import clean_covariates
from .criterion import Criterion, summary
from .history import History, Regime
from .nuisance import Features, Nuisance, detrended, fitting_rows
from .policy import Policy
from .samples import Array, Covariates, Samples, spaced
from .warm_start import warm_start

LEAST_SAMPLES = 20
_FITTING_ROWS = 100_000
_DRAWS = 32
# The search sees the data that the warm start saw, and gains most easily by dropping its
# exploration. So its result must win for nearly every posterior draw.
_SEARCH_MUST_WIN = 0.9


@dataclass(frozen=True)
class Proposal:
    """The result of a re-optimization. Errors are mean squared errors at the end of the budget."""

    policy: Policy | None
    serve: bool
    reason: str
    samples: int
    mean_probabilities: list[float] = field(default_factory=list)
    error_before: float | None = None
    error_after: float | None = None
    error_warm_start: float | None = None
    attempted: bool = True
    """False when there was nothing to optimize."""


@dataclass(frozen=True)
class Problem:
    """What the search needs."""

    experiment: Experiment
    features: Features
    nuisance: Nuisance
    history: History
    everyone: Samples
    active: Array
    population: tuple[Covariates, Array] | None


def redesign(
    experiment: Experiment,
    everyone: Samples,
    history: History,
    serving: Regime,
    rng: np.random.Generator,
) -> Proposal:
    """The policy for the remaining users. `everyone` includes those without an outcome yet."""
    complete = np.flatnonzero(everyone.is_complete())
    obstacle = _obstacle(experiment, everyone, complete, serving.active)
    if obstacle:
        return Proposal(None, False, obstacle, len(complete), attempted=False)

    samples = everyone.take(complete[fitting_rows(everyone.instrument[complete], _FITTING_ROWS)])
    features = Features.fit(everyone.covariates)
    x = features(samples.covariates)
    varies = effect_varies(experiment.estimator, experiment.effect_modifiers)
    nuisance = Nuisance.fit(samples, x, features, varies=varies)
    residual = detrended(samples.outcome - (x @ nuisance.effect) * samples.treatment)
    level = float((residual - x @ nuisance.baseline).var()) or 1.0
    population = _population(experiment, samples)

    users = spaced(len(everyone), int(np.clip(20_000 // len(everyone.instruments), 200, 1000)))
    x = features(everyone.covariates[users])
    remaining = experiment.budget - len(everyone)
    criterion = Criterion(
        nuisance.uptake.draws(x, _DRAWS, rng),
        level * nuisance.tables(x)[1],
        history.probabilities(users),
        len(everyone),
        remaining,
        varies,
        None if population is None else population[1],
    )

    def chances(policy: Policy) -> Array:
        return history.under(Regime(policy, serving.active), users)

    settings, basis = experiment.search, features.basis
    if settings.warm_start:
        later = max(1 - experiment.batch_size / remaining, 0)
        policy = warm_start(nuisance, basis, x, serving.active, later, settings.floor)
    else:
        flat = np.zeros((basis.width, 2 * len(everyone.instruments) + 1))
        policy = Policy.linear(basis, flat, settings.floor)
    errors = start_errors = criterion.errors(chances(policy))
    source = "the warm start" if settings.warm_start else "the uniform start"

    if settings.steps != 0:
        from .._search.search import search  # Loads torch.

        problem = Problem(
            experiment, features, nuisance, history, everyone, serving.active, population
        )
        found = search(problem, policy, rng)
        if found.is_finite():
            found_errors = criterion.errors(chances(found))
            if not settings.warm_start or np.mean(found_errors < errors) >= _SEARCH_MUST_WIN:
                policy, errors, source = found, found_errors, "the search"
        elif settings.warm_start:
            source = "the warm start, as the search's result was not finite"
        else:
            policy = found

    before, after = summary(criterion.errors(chances(serving.policy))), summary(errors)
    if not (policy.is_finite() and math.isfinite(after) and math.isfinite(before)):
        return Proposal(None, False, "the result was not finite", len(complete))
    return Proposal(
        policy,
        after <= before,
        f"from {source}" if after <= before else "estimated to be worse than the policy in service",
        len(complete),
        chances(policy).mean(axis=0).tolist(),
        before,
        after,
        summary(start_errors) if settings.warm_start else None,
    )


def _obstacle(experiment: Experiment, everyone: Samples, complete: Array, active: Array) -> str:
    if len(everyone) >= experiment.budget:
        return f"the budget of {experiment.budget:,} users is spent, so the last policy stays"
    if len(complete) < LEAST_SAMPLES:
        return f"{len(complete)} complete samples are too few; {LEAST_SAMPLES} are needed"
    if np.ptp(everyone.treatment[complete]) == 0:
        return "every user so far has the same treatment, so no instrument is known to work"
    if active.sum() < 2:
        return "fewer than two instruments are not paused, so there is nothing to choose"
    return ""


def _population(experiment: Experiment, samples: Samples) -> tuple[Covariates, Array] | None:
    """The points at which predictions are judged: those given, or else users like the enrolled."""
    if experiment.target == "effect":
        return None
    if experiment.population:
        kinds, points = experiment.covariates, experiment.population
        users = [clean_covariates(point.get("covariates"), kinds) for point in points]
        return Covariates.of(users, kinds), np.array([float(p["treatment"]) for p in points])
    rows = spaced(len(samples), 128)
    if experiment.treatment == "binary":
        return samples.covariates[np.repeat(rows, 2)], np.tile([0.0, 1.0], len(rows))
    return samples.covariates[rows], samples.treatment[rows]
