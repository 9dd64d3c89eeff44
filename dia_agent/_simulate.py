"""Whole experiments on simulated users, with the agent's design code and no database."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from ._columns import to_covariates
from ._design.redesign import Proposal, redesign
from ._errors import InputError, shown
from ._experiment import Experiment
from ._inference.estimate import Estimate
from ._inference.infer import infer
from ._models.history import History, Regime
from ._models.information import best_policy, information
from ._models.policy import Policy, draw
from ._models.samples import Array, Samples
from .worlds import World

Allocation = Literal["adaptive", "uniform", "oracle", "direct"]


@dataclass(frozen=True)
class Run:
    """One simulated experiment."""

    estimate: Estimate
    truth: float
    """The mean effect over this run's users."""
    efficiency: float
    """Information after the first batch, as a share of the most possible. NaN if unknown."""
    data: Mapping[str, Array] = field(repr=False, compare=False)
    """The users' columns, "instrument", "treatment", "outcome" and "p_<instrument>"."""
    _proposals: tuple[Proposal, ...] = field(repr=False, compare=False)


def simulate(
    world: World,
    experiment: Experiment | None = None,
    *,
    allocation: Allocation = "adaptive",
    runs: int = 1,
    seed: int = 0,
    delay: int = 0,
    executor: Executor | None = None,
) -> list[Run]:
    """Run the experiment `runs` times. The results depend on `seed`, not on the executor.

    The first batch is uniform. Later ones follow the agent ("adaptive"), stay "uniform", take the
    best design under the world's true moments ("oracle"), or take Neyman's allocation as if the
    instrument were the treatment ("direct"). Each re-optimization lacks the outcomes of the latest
    `delay` users. For one seed, all allocations meet the same users.
    """
    experiment = experiment or world.experiment()
    if allocation not in get_args(Allocation):
        raise InputError(
            f"allocation is {shown(allocation)}: give one of {', '.join(get_args(Allocation))}"
        )
    if experiment.instruments != list(world.instruments):
        raise InputError(
            f"the experiment's instruments {shown(experiment.instruments)} are not the world's: "
            "make the experiment with world.experiment(...)"
        )
    for name, value, least in (("runs", runs, 1), ("delay", delay, 0), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} is {shown(value)}: give a whole number, {least} or more")
    run = partial(_run, world, experiment, allocation, delay, seed)
    apply: Callable[..., Any] = map if executor is None else executor.map
    return list(apply(run, range(runs)))


def design_efficiency(world: World, users: Mapping[str, Array], chances: Array) -> float:
    moments = world.moments(users)
    if moments is None or not len(chances):
        return math.nan
    most = information(best_policy(*moments), *moments).mean()
    return float(information(chances, *moments).mean() / most) if most > 1e-20 else math.nan


def _run(
    world: World, experiment: Experiment, allocation: str, delay: int, seed: int, index: int
) -> Run:
    people, draws, responses, designs = np.random.default_rng([seed, index]).spawn(4)
    count, size, names = experiment.budget, experiment.batch_size, tuple(experiment.instruments)
    users = {**world.users(count, people), "arrival": np.arange(count)}
    covariates = to_covariates(users, experiment.covariates, count)
    chances = np.full((count, len(names)), 1 / len(names))
    instrument, (treatment, outcome) = np.zeros(count, int), np.zeros((2, count))
    enrolled = Samples(names, instrument, treatment, outcome, covariates, chances.__getitem__)
    everything = np.ones((1, len(names)), bool)
    regimes, proposals = [Regime(Policy.uniform(len(names)), everything[0])], []
    history = History(covariates, regimes, np.zeros(count, int), everything, np.zeros(count, int))

    for start in range(0, count, size):
        rows = slice(start, start + size)
        batch = {name: column[rows] for name, column in users.items()}
        seen = enrolled.take(np.arange(start))
        seen = replace(
            seen, outcome=np.where(np.arange(start) < start - delay, seen.outcome, np.nan)
        )
        if start and allocation == "adaptive":
            proposals.append(redesign(experiment, seen, history, regimes[-1], designs))
            if proposals[-1].serve and proposals[-1].policy:
                regimes.append(Regime(proposals[-1].policy, everything[0]))
            history.regime[rows] = len(regimes) - 1
            chances[rows] = history.probabilities(rows)
        elif start and allocation == "oracle":
            moments = world.moments(batch)
            if moments is None:
                raise InputError("the oracle needs the world's true moments: define moments()")
            chances[rows] = best_policy(*moments)
        elif start and allocation == "direct":
            chances[rows] = _direct_allocation(seen.complete())
        instrument[rows] = draw(chances[rows], draws.random(len(chances[rows])))
        treatment[rows], outcome[rows] = world.respond(batch, instrument[rows], responses)

    later = {name: column[size:] for name, column in users.items()}
    data = {
        **users,
        "instrument": np.array(names)[instrument],
        "treatment": treatment,
        "outcome": outcome,
        **{f"p_{name}": chances[:, z] for z, name in enumerate(names)},
    }
    return Run(
        infer(enrolled, experiment.estimator, experiment.effect_modifiers),
        float(np.mean(world.effect(users))),
        design_efficiency(world, later, chances[size:]),
        data,
        tuple(proposals),
    )


def _direct_allocation(samples: Samples) -> Array:
    """Shares in proportion to each arm's standard deviation of the outcome."""
    arms = [samples.outcome[samples.instrument == z] for z in range(len(samples.instruments))]
    deviations = np.array([arm.std() if len(arm) > 1 else 0.0 for arm in arms])
    deviations[deviations == 0] = deviations.mean() or 1.0
    shares: Array = deviations / deviations.sum()
    return shares
