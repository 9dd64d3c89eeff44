"""One redesign: fit the working models, take the closed form, search, and judge the result."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._experiment import Experiment, effect_varies
from .._models.history import History, Regime
from .._models.nuisance import Features, Nuisance
from .._models.policy import Policy
from .._models.samples import Array, Covariates, Samples, spaced
from .._models.tally import Tally
from .._values import clean_covariates
from .criterion import Criterion, summary
from .limits import Limits
from .problem import Problem
from .proposal import Proposal
from .schedule import LEAST_SAMPLES, next_redesign
from .settled import settled_rows
from .warm_start import posterior_width, warm_start

# Enough posterior draws to tell a win in nine of ten from a tie.
_DRAWS = 32
# The search sees the data that the warm start saw, and gains most easily by dropping its
# exploration. So its result must win for nearly every posterior draw.
_SEARCH_MUST_WIN = 0.9
_NOT_FINITE = "the result was not finite"


def redesign(
    experiment: Experiment,
    enrolled: Samples,
    history: History,
    serving: Regime,
    rng: np.random.Generator,
    spent: float = 0.0,
) -> Proposal:
    """The policy for the remaining users. It needs treatments, and uses what outcomes there are."""
    rows = settled_rows(enrolled.treatment)
    samples = enrolled if len(rows) == len(enrolled) else enrolled.take(rows)
    if obstacle := _obstacle(experiment, len(enrolled), samples, serving.active):
        return Proposal(None, serve=False, reason=obstacle, samples=len(samples), attempted=False)
    problem = Problem(
        experiment=experiment,
        features=(features := Features.fit(enrolled.covariates)),
        nuisance=_fit(experiment, samples, features),
        history=history,
        enrolled=enrolled,
        active=serving.active,
        population=_population(experiment, samples),
    )

    users = spaced(len(enrolled), _user_count(features, len(enrolled.instruments)))
    allowed = np.broadcast_to(
        history.eligible(users) & serving.active, (len(users), len(serving.active))
    )
    users = users[allowed.any(axis=1)]
    if allowed.sum(axis=1).max() < 2:
        reason = "users like those so far have fewer than two instruments left to choose from"
        return Proposal(None, serve=False, reason=reason, samples=len(samples), attempted=False)
    x = features(enrolled.covariates[users])
    criterion = _criterion(problem, users, x, rng)

    def chances(policy: Policy) -> Array:
        return history.under(Regime(policy, serving.active), users)

    def errors(policy: Policy) -> Array:
        return criterion.errors(chances(policy))

    settings, limits = experiment.search, Limits.of(experiment, len(enrolled), spent)
    next_batch = next_redesign(experiment, len(samples)) - len(samples)
    later = max(1 - next_batch / criterion.remaining, 0)
    if settings.warm_start:
        allowed = history.eligible(users) & serving.active
        width = posterior_width(later, has_control=experiment.control is not None)
        start = warm_start(problem.nuisance, features.basis, x, allowed, width, limits)
    else:
        flat = np.zeros((features.basis.width, 2 * len(enrolled.instruments) + 1))
        start = limits.policy(features.basis, flat)
    policy, source = start, "the warm start" if settings.warm_start else "the uniform start"
    if _is_worth_searching(problem, limits, later):
        policy, source = _searched(problem, start, errors, rng)

    before, after = summary(errors(serving.policy)), summary(errors(policy))
    if not (policy.is_finite() and math.isfinite(after) and math.isfinite(before)):
        return Proposal(None, serve=False, reason=_NOT_FINITE, samples=len(samples))
    # The criterion sees neither what exploring is worth nor the limits, and the warm start does.
    is_trusted = settings.warm_start and (experiment.target == "effect" or limits.bind)
    serve = is_trusted or after <= before
    has_units = problem.nuisance.noise_level is not None
    return Proposal(
        policy=policy,
        serve=serve,
        reason=f"from {source}" if serve else "estimated to be worse than the policy in service",
        samples=len(samples),
        mean_probabilities=chances(policy).mean(axis=0).tolist(),
        error_before=before if has_units else None,
        error_after=after if has_units else None,
        error_warm_start=summary(errors(start)) if has_units and settings.warm_start else None,
    )


def _obstacle(experiment: Experiment, enrolled: int, samples: Samples, active: Array) -> str:
    if enrolled >= experiment.budget:
        return f"the budget of {experiment.budget:,} users is spent, so the last policy stays"
    if len(samples) < LEAST_SAMPLES:
        return f"{len(samples)} known treatments are too few; {LEAST_SAMPLES} are needed"
    complete = samples.is_complete().sum()
    if complete < LEAST_SAMPLES and not experiment.search.warm_start:
        return f"{complete} complete samples are too few for the search; {LEAST_SAMPLES} are needed"
    if np.ptp(samples.treatment) == 0:
        return "every user so far has the same treatment, so no instrument is known to work"
    if active.sum() < 2:
        return "fewer than two instruments are not paused, so there is nothing to choose"
    return ""


def _fit(experiment: Experiment, samples: Samples, features: Features) -> Nuisance:
    basis = features.basis
    tally = Tally.of(samples, lambda rows: basis(samples.covariates[rows]), basis.width)
    varies = effect_varies(experiment.estimator, experiment.effect_modifiers)
    return Nuisance.fit(
        samples, tally, lambda rows: features(samples.covariates[rows]), features, varies=varies
    )


def _user_count(features: Features, instruments: int) -> int:
    """To judge a policy on. Without covariates, users differ only in their past and eligibility."""
    return 100 if features.basis.width == 1 else int(np.clip(20_000 // instruments, 200, 1000))


def _criterion(problem: Problem, users: Array, x: Array, rng: np.random.Generator) -> Criterion:
    experiment, nuisance = problem.experiment, problem.nuisance
    return Criterion(
        uptakes=nuisance.uptake.draws(x, _DRAWS, rng),
        variance=(nuisance.noise_level or 1.0) * nuisance.tables(x)[1],
        past=problem.history.probabilities(users),
        enrolled=len(problem.enrolled),
        remaining=experiment.budget - len(problem.enrolled),
        varies=effect_varies(experiment.estimator, experiment.effect_modifiers),
        treatments=None if problem.population is None else problem.population[1],
    )


def _is_worth_searching(problem: Problem, limits: Limits, later: float) -> bool:
    experiment, settings = problem.experiment, problem.experiment.search
    # The search refits on outcomes, and knows no costs.
    if settings.steps == 0 or problem.nuisance.noise_level is None or limits.bind:
        return False
    is_closed_form = experiment.estimator == "2sls" and experiment.target == "effect"
    is_default = settings.warm_start and settings.steps is None
    # The closed form is then the optimum but for its exploration, which later batches need.
    return not (is_closed_form and is_default and later > 0)


def _searched(
    problem: Problem, start: Policy, errors: Callable[[Policy], Array], rng: np.random.Generator
) -> tuple[Policy, str]:
    """The search's result or its start, and which of them it is."""
    from .search.descent import search  # Loads torch.

    found = search(problem, start, rng)
    if not problem.experiment.search.warm_start:
        return found, "the search"
    if not found.is_finite():
        return start, "the warm start, as the search's result was not finite"
    if np.mean(errors(found) < errors(start)) >= _SEARCH_MUST_WIN:
        return found, "the search"
    return start, "the warm start"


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
