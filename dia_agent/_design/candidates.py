"""The policies that a redesign chooses among, under the names that `dia_policies.reason` uses."""

from __future__ import annotations

import numpy as np

from .._models.policy.policy import Policy
from .judge import MARGIN, DesignCriterion
from .linearization import Linearization
from .problem import Problem
from .warm_start import Exploration, warm_start

WARM_START, _UNIFORM = "the warm start", "the uniform start"


def closed_form(problem: Problem, *, exploring: bool = True) -> Policy:
    control, limits = problem.samples.nudges.control, problem.limits
    how = Exploration.of(problem.later, has_control=control is not None)
    how = how if exploring else Exploration()
    return warm_start(
        problem.nuisance, problem.basis, problem.x, problem.allowed, how, limits, control
    )


def candidates(
    problem: Problem, model: Linearization | None, serving: Policy, rng: np.random.Generator
) -> dict[str, Policy]:
    """The closed form, the uniform policy, and what the search finds from those and `serving`."""
    found, starts = {}, {}
    if problem.experiment.search.warm_start:
        found[WARM_START] = starts["the search, begun at the closed form"] = closed_form(problem)
    if not problem.trusts_closed_form:
        found[_UNIFORM] = starts["the search"] = problem.uniform
        is_uniform = np.allclose(
            problem.propensities(serving), problem.propensities(problem.uniform)
        )
        if serving.instruments == len(problem.active) and not is_uniform:
            starts["the search, begun at the policy in service"] = serving
    if not _is_worth_searching(problem):
        return found
    from .search.descent import Search  # Loads torch.

    # With draws of its own, so that it gains nothing by fitting those that it will be judged on.
    judge = DesignCriterion.of(problem, model, rng)
    search = Search(model or Linearization.fit(problem), judge, rng)
    to_beat = np.inf
    if problem.trusts_closed_form:
        to_beat = judge.error(closed_form(problem, exploring=False)) * (1 - MARGIN)
    return found | {name: search.descend(start, to_beat) for name, start in starts.items()}


def _is_worth_searching(problem: Problem) -> bool:
    if problem.experiment.search.steps == 0:
        return False
    # The closed form is then the optimum but for its exploration, which later batches need.
    has_a_chance = problem.later == 0 and problem.has_outcomes and not problem.limits.bind
    return has_a_chance or not problem.trusts_closed_form
