"""One redesign: fit the working models, gather candidates, and serve the one judged best."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._definition.experiment import Experiment, effect_varies
from .._models.data.eligibility import with_eligibility
from .._models.data.linear_algebra import NotFiniteError
from .._models.data.samples import Array, Rows, Samples, spaced
from .._models.first_stage.sufficient_statistics import SufficientStatistics
from .._models.outcome.nuisance import Features, Nuisance, fit_slopes
from .._models.policy.history import History, Regime
from .._models.policy.policy import Policy
from .candidates import WARM_START, candidates, closed_form
from .judge import MARGIN, DesignCriterion
from .limits import Limits
from .linearization import Linearization
from .problem import Problem
from .proposal import Proposal
from .schedule import LEAST_SAMPLES
from .settled import settled_rows
from .trial import trial_shares, users_for_a_trial

_NOT_FINITE = "the result was not finite"
_NO_FIT = "; designed for 2sls, as the estimator's own fit was not finite"


def redesign(
    experiment: Experiment,
    enrolled: Samples,
    history: History,
    serving: Regime,
    rng: np.random.Generator,
    spent: float = 0.0,
) -> Proposal:
    """The policy for the remaining users. It needs treatments, and uses what outcomes there are."""
    enrolled = with_eligibility(enrolled.capped(experiment.outcome_cap), history.eligible)
    rows = settled_rows(enrolled.treatment)
    # Users who are eligible for one instrument alone, such as staff, are unlike the others.
    has_choice = history.eligible_sets.sum(axis=1) > 1
    rows = rows if has_choice.all() else rows[has_choice[history.eligible_set[rows]]]
    samples = enrolled if len(rows) == len(enrolled) else enrolled.take(rows)
    if obstacle := _obstacle(experiment, len(enrolled), samples, serving.active):
        return Proposal(None, serve=False, reason=obstacle, samples=len(samples), attempted=False)
    features = Features.fit(enrolled.covariates)
    users = spaced(len(enrolled), _user_count(features, len(enrolled.instruments)))
    choices = np.broadcast_to((history.eligible(users) & serving.active).sum(axis=1), len(users))
    if choices.max() < 2:
        reason = "users like those so far have fewer than two instruments left to choose from"
        return Proposal(None, serve=False, reason=reason, samples=len(samples), attempted=False)
    problem = Problem(
        experiment=experiment,
        features=features,
        nuisance=_fit(experiment, samples, features),
        history=history,
        enrolled=enrolled,
        samples=samples,
        users=users[choices > 0],
        active=serving.active,
        limits=Limits.of(experiment, len(enrolled), spent),
    )
    try:
        model = None if problem.is_linear else Linearization.fit(problem)
        return _best(problem, model, serving.policy, rng)
    except NotFiniteError:
        linear = experiment.model_copy(update={"estimator": "2sls"})
        proposal = redesign(linear, enrolled, history, serving, rng, spent)
        return replace(proposal, reason=proposal.reason + _NO_FIT)


def _best(
    problem: Problem, model: Linearization | None, serving: Policy, rng: np.random.Generator
) -> Proposal:
    policies, judge = (
        candidates(problem, model, serving, rng),
        DesignCriterion.of(problem, model, rng),
    )
    errors = {name: judge.error(policy) for name, policy in policies.items()}
    errors = {name: error for name, error in errors.items() if math.isfinite(error)}
    before, samples = judge.error(serving), len(problem.samples)
    if not errors or not math.isfinite(before):
        return Proposal(None, serve=False, reason=_NOT_FINITE, samples=samples)

    name = min(errors, key=errors.__getitem__)
    trial = _trial(problem)
    # Under limits or with newcomers, the prices and trials in service are out of date.
    has_newcomers = serving.instruments < len(problem.active) or serving.trial is not None
    is_stale = problem.limits.bind or has_newcomers or trial is not None
    may_stay = not (problem.trusts_closed_form or is_stale)
    serve = errors[name] <= before or not may_stay
    if WARM_START in errors and (name != WARM_START or not serve):
        rival = errors[name] if serve else before
        if not _displaces_closed_form(rival, policies[WARM_START], judge):
            name, serve = WARM_START, True
    policy, has_units = replace(policies[name], trial=trial), problem.has_outcomes
    return Proposal(
        policy=policy,
        serve=serve,
        reason=f"from {name}" if serve else "estimated to be worse than the policy in service",
        samples=samples,
        mean_probabilities=problem.propensities(policy).mean(axis=0).tolist(),
        error_before=before if has_units else None,
        error_after=judge.error(policy) if has_units else None,
        error_warm_start=errors.get(WARM_START) if has_units else None,
    )


def _trial(problem: Problem) -> Array | None:
    """The shares of the instruments that were added in mid-run, while they have had few users."""
    count, enrolled = len(problem.active), problem.enrolled
    first = min(regime.policy.instruments for regime in problem.history.regimes)
    if first == count:
        return None
    gap = problem.nuisance.uptake.widest_gap(problem.x)
    wanted = users_for_a_trial(float(problem.samples.treatment.var()), gap)
    lacking = wanted - np.bincount(enrolled.instrument, minlength=count)
    lacking *= (np.arange(count) >= first) & problem.active
    # The next redesign may be called for by hand, long before a large batch is full.
    return trial_shares(lacking, min(problem.next_batch, len(enrolled) // 2), problem.limits)


def _displaces_closed_form(error: float, exploring: Policy, judge: DesignCriterion) -> bool:
    """No judge sees what exploring is worth. So a rival must also beat the closed form without it,
    and while batches are to come, by more than the judge's own uncertainty."""
    least = min(map(judge.error, (exploring, closed_form(judge.problem, exploring=False))))
    margin = max(MARGIN, judge.problem.later * judge.log_error_sd(exploring))
    return error < least * math.exp(-margin)


def _obstacle(experiment: Experiment, enrolled: int, samples: Samples, active: Array) -> str:
    if enrolled >= experiment.budget:
        return f"the budget of {experiment.budget:,} users is spent, so the last policy stays"
    if len(samples) < LEAST_SAMPLES:
        return f"{len(samples)} known treatments are too few; {LEAST_SAMPLES} are needed"
    if np.ptp(samples.treatment) == 0:
        return "every user so far has the same treatment, so no instrument is known to work"
    if active.sum() < 2:
        return "fewer than two instruments are not paused, so there is nothing to choose"
    return ""


def _fit(experiment: Experiment, samples: Samples, features: Features) -> Nuisance:
    def x_of(rows: Rows) -> Array:
        return features(samples.covariates[rows])

    slopes = fit_slopes(samples, x_of, features)
    tally = SufficientStatistics.beyond(slopes, samples, x_of)
    varies = effect_varies(experiment.estimator, experiment.effect_modifiers)
    return Nuisance.fit(samples, tally, slopes, x_of, features, varies=varies)


def _user_count(features: Features, instruments: int) -> int:
    """To judge a policy on. Without covariates, users differ only in their past and eligibility."""
    return 100 if features.basis.width == 1 else int(np.clip(20_000 // instruments, 200, 1000))
