"""One re-optimization: fit the working models, start warm, search, and judge the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._experiment import Experiment, effect_varies
from .._models.history import History, Regime
from .._models.nuisance import Features, Nuisance, detrended, fitting_rows
from .._models.policy import Policy
from .._models.samples import Array, Covariates, Samples, spaced
from .._values import clean_covariates
from .criterion import Criterion, summary
from .problem import Problem
from .warm_start import warm_start

# With fewer, a fit is little but its prior.
LEAST_SAMPLES = 20
# More rows add time and memory to a redesign, and hardly change the policy.
_FITTING_ROWS = 100_000
# Enough posterior draws to tell a win in nine of ten from a tie.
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


def first_policy(experiment: Experiment) -> Proposal:
    count = len(experiment.instruments)
    return Proposal(
        policy=Policy.uniform(count),
        serve=True,
        reason="the uniform first policy",
        samples=0,
        mean_probabilities=[1 / count] * count,
    )


def redesign(
    experiment: Experiment,
    enrolled: Samples,
    history: History,
    serving: Regime,
    rng: np.random.Generator,
) -> Proposal:
    """The policy for the remaining users. `enrolled` includes those without an outcome yet."""
    complete = np.flatnonzero(enrolled.is_complete())
    obstacle = _obstacle(experiment, enrolled, complete, serving.active)
    if obstacle:
        return Proposal(None, serve=False, reason=obstacle, samples=len(complete), attempted=False)

    samples = enrolled.take(complete[fitting_rows(enrolled.instrument[complete], _FITTING_ROWS)])
    features = Features.fit(enrolled.covariates)
    x = features(samples.covariates)
    varies = effect_varies(experiment.estimator, experiment.effect_modifiers)
    nuisance = Nuisance.fit(samples, x, features, varies=varies)
    residual = detrended(samples.outcome - (x @ nuisance.effect) * samples.treatment)
    level = float((residual - x @ nuisance.baseline).var()) or 1.0
    population = _population(experiment, samples)

    users = spaced(len(enrolled), int(np.clip(20_000 // len(enrolled.instruments), 200, 1000)))
    x = features(enrolled.covariates[users])
    remaining = experiment.budget - len(enrolled)
    criterion = Criterion(
        uptakes=nuisance.uptake.draws(x, _DRAWS, rng),
        variance=level * nuisance.tables(x)[1],
        past=history.probabilities(users),
        enrolled=len(enrolled),
        remaining=remaining,
        varies=varies,
        treatments=None if population is None else population[1],
    )

    def chances(policy: Policy) -> Array:
        return history.under(Regime(policy, serving.active), users)

    settings, basis = experiment.search, features.basis
    if settings.warm_start:
        later = max(1 - experiment.batch_size / remaining, 0)
        policy = warm_start(nuisance, basis, x, serving.active, later, settings.floor)
    else:
        flat = np.zeros((basis.width, 2 * len(enrolled.instruments) + 1))
        policy = Policy.linear(basis, flat, settings.floor)
    errors = start_errors = criterion.errors(chances(policy))
    source = "the warm start" if settings.warm_start else "the uniform start"

    if settings.steps != 0:
        from .search.descent import search  # Loads torch.

        problem = Problem(
            experiment=experiment,
            features=features,
            nuisance=nuisance,
            history=history,
            enrolled=enrolled,
            active=serving.active,
            population=population,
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

    before = summary(criterion.errors(chances(serving.policy)))
    after = summary(errors)
    if not (policy.is_finite() and math.isfinite(after) and math.isfinite(before)):
        return Proposal(
            None, serve=False, reason="the result was not finite", samples=len(complete)
        )
    is_better = after <= before
    return Proposal(
        policy=policy,
        serve=is_better,
        reason=f"from {source}"
        if is_better
        else "estimated to be worse than the policy in service",
        samples=len(complete),
        mean_probabilities=chances(policy).mean(axis=0).tolist(),
        error_before=before,
        error_after=after,
        error_warm_start=summary(start_errors) if settings.warm_start else None,
    )


def _obstacle(experiment: Experiment, enrolled: Samples, complete: Array, active: Array) -> str:
    if len(enrolled) >= experiment.budget:
        return f"the budget of {experiment.budget:,} users is spent, so the last policy stays"
    if len(complete) < LEAST_SAMPLES:
        return f"{len(complete)} complete samples are too few; {LEAST_SAMPLES} are needed"
    if np.ptp(enrolled.treatment[complete]) == 0:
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
