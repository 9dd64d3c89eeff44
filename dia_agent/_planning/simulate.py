"""Whole experiments on simulated users, with the agent's design code and no database."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from .._base.errors import InputError, shown
from .._data.columns import to_covariates
from .._definition.costs import Purse
from .._definition.experiment import Experiment
from .._design.limits import Limits
from .._design.proposal import Proposal, first_policy
from .._design.redesign import redesign
from .._design.schedule import next_redesign
from .._inference.infer import infer
from .._inference.intervals.outlook import Horizon
from .._inference.result.estimate import Estimate
from .._models.data.nudges import Nudges
from .._models.data.samples import Array, Samples
from .._models.policy.history import History, Regime
from .._models.policy.information import best_policy, information
from .._models.policy.policy import draw, mixed
from ..worlds import World

Allocation = Literal["adaptive", "uniform", "fixed", "oracle", "direct"]


@dataclass(frozen=True)
class Run:
    """One simulated experiment.

    Attributes:
        estimate: its result at the budget.
        truth: the mean effect over this run's users.
        efficiency: information after the first batch, as a share of the most possible; or NaN.
        data: the users' columns, "instrument", "treatment", "outcome" and "p_<instrument>".
        spent: the cost of the instruments that were given.
    """

    estimate: Estimate
    truth: float
    efficiency: float
    data: Mapping[str, Array] = field(repr=False, compare=False)
    _proposals: tuple[Proposal, ...] = field(repr=False, compare=False)
    spent: float = 0.0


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
    """Run an experiment on a `world` of simulated users, `runs` times.

    Args:
        experiment: by default, the world's own.
        allocation: the policy follows the agent ("adaptive"), stays "uniform", or stays "fixed":
            half of the users get the control, and the estimate pools the nudges. After the first
            batch it can take the best design under the world's true moments ("oracle"), or
            Neyman's allocation as if the instrument were the treatment ("direct").
        seed: decides the results. For one seed, all allocations meet the same users.
        delay: each redesign lacks the outcomes, but not the treatments, of so many latest users.
        executor: spreads the runs over processes.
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
    if allocation == "fixed" and experiment.control is None:
        raise InputError('the "fixed" allocation needs a control: set the experiment\'s control')
    for name, value, least in (("runs", runs, 1), ("delay", delay, 0), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} is {shown(value)}: give a whole number, {least} or more")
    run = partial(_run, world, experiment, allocation, delay, seed)
    apply: Callable[..., Any] = map if executor is None else executor.map
    return list(apply(run, range(runs)))


def design_efficiency(world: World, users: Mapping[str, Array], propensities: Array) -> float:
    moments = world.moments(users)
    if moments is None or not len(propensities):
        return math.nan
    most = information(best_policy(*moments), *moments).mean()
    return float(information(propensities, *moments).mean() / most) if most > 1e-20 else math.nan


def _run(
    world: World, experiment: Experiment, allocation: str, delay: int, seed: int, index: int
) -> Run:
    people, draws, responses, designs = np.random.default_rng([seed, index]).spawn(4)
    users = {**world.users(experiment.budget, people), "arrival": np.arange(experiment.budget)}
    log = _Log(experiment, users, has_control=allocation != "uniform")
    enrolled, proposals, start = log.enrolled, [], 0
    while start < experiment.budget:
        rows = slice(start, min(next_redesign(experiment, start), experiment.budget))
        batch = {name: column[rows] for name, column in users.items()}
        table = None
        if start and allocation == "adaptive":
            proposals.append(log.redesign(start, delay, designs))
        elif start and allocation == "oracle":
            moments = world.moments(batch)
            if moments is None:
                raise InputError("the oracle needs the world's true moments: define moments()")
            table = best_policy(*moments)
        elif start and allocation == "direct":
            table = _direct_allocation(log.seen(start, delay).complete())[None]
        log.assign(rows, table, draws)
        responded = world.respond(batch, enrolled.instrument[rows], responses)
        enrolled.treatment[rows], enrolled.outcome[rows] = responded
        start = rows.stop

    first_batch = next_redesign(experiment, 0)
    later = {name: column[first_batch:] for name, column in users.items()}
    analyzed = _pooled(enrolled) if allocation == "fixed" else enrolled
    estimate = infer(
        analyzed.capped(experiment.outcome_cap),
        experiment.estimator,
        experiment.effect_modifiers,
        horizon=Horizon(experiment.budget),
    )
    return Run(
        estimate=replace(
            estimate, _labels=experiment.labels, _unit=experiment.units.get("outcome", "")
        ),
        truth=float(np.mean(world.effect(users))),
        efficiency=design_efficiency(world, later, log.propensities[first_batch:]),
        data={
            **users,
            "instrument": np.array(enrolled.instruments)[enrolled.instrument],
            "treatment": enrolled.treatment,
            "outcome": enrolled.outcome,
            **{f"p_{name}": log.propensities[:, z] for z, name in enumerate(enrolled.instruments)},
        },
        _proposals=tuple(proposals),
        spent=float(log.purse.spent),
    )


class _Log:
    """What the agent's log does, in arrays that are filled as users arrive."""

    def __init__(
        self, experiment: Experiment, users: Mapping[str, Array], *, has_control: bool
    ) -> None:
        count, names = experiment.budget, tuple(experiment.instruments)
        self._experiment, self.purse = experiment, Purse(experiment)
        self.propensities = np.zeros((count, len(names)))
        self.enrolled = Samples(
            instruments=names,
            instrument=np.zeros(count, int),
            treatment=np.zeros(count),
            outcome=np.zeros(count),
            covariates=to_covariates(users, experiment.covariates, count),
            probabilities=self.propensities.__getitem__,
            nudges=Nudges.of(names, experiment.control, experiment.features),
        )
        first = first_policy(
            experiment if has_control else experiment.model_copy(update={"control": None})
        )
        assert first.policy is not None
        everything = np.ones((1, len(names)), bool)
        self._regimes = [Regime(first.policy, everything[0])]
        self._history = History(
            covariates=self.enrolled.covariates,
            regimes=self._regimes,
            regime=np.zeros(count, int),
            eligible_sets=everything,
            eligible_set=np.zeros(count, int),
        )

    def seen(self, count: int, delay: int) -> Samples:
        seen = self.enrolled.take(slice(count))
        return replace(
            seen, outcome=np.where(np.arange(count) < count - delay, seen.outcome, np.nan)
        )

    def redesign(self, count: int, delay: int, rng: np.random.Generator) -> Proposal:
        serving, spent = self._regimes[-1], float(self.purse.spent)
        seen = self.seen(count, delay)
        proposal = redesign(self._experiment, seen, self._history, serving, rng, spent)
        if proposal.serve and proposal.policy:
            self._regimes.append(serving._replace(policy=proposal.policy))
        return proposal

    def assign(self, batch: slice, table: Array | None, rng: np.random.Generator) -> None:
        """From the policy in service, or from a (users or 1, K) table, within the limits."""
        start, arms = batch.start, self.propensities.shape[1]
        while start < batch.stop:
            count, too_dear = self.purse.offer(batch.stop - start)
            rows = slice(start, start + count)
            # The money never comes back, so running out of it is like a pause.
            active = np.array([not too_dear >> z & 1 for z in range(arms)])
            if (active != self._regimes[-1].active).any():
                self._regimes.append(self._regimes[-1]._replace(active=active))
            self._history.regime[rows] = len(self._regimes) - 1
            if table is None:
                policy = self._regimes[-1].policy
                self.propensities[rows] = policy.probabilities(
                    self.enrolled.covariates[rows], active=active
                )
            else:
                own = table if len(table) == 1 else table[start - batch.start :][:count]
                self.propensities[rows] = self._within_limits(own, active)
            self.enrolled.instrument[rows] = draw(self.propensities[rows], rng.random(count))
            self.purse.pay(np.bincount(self.enrolled.instrument[rows], minlength=arms).tolist())
            start = rows.stop

    def _within_limits(self, table: Array, active: Array) -> Array:
        caps = Limits.of(self._experiment, enrolled=0, spent=0).caps
        if caps is None and active.all():
            return table
        logits = np.log(table + 1e-300)
        return mixed(np.column_stack([logits, logits, np.zeros(len(table))]), active[None], 0, caps)


def _pooled(enrolled: Samples) -> Samples:
    """As a team without the agent would analyze it: 2SLS on being nudged or not."""
    return replace(
        enrolled,
        instruments=("control", "any nudge"),
        instrument=1 * (enrolled.instrument != enrolled.nudges.control),
        probabilities=None,
        nudges=Nudges(control=0),
    )


def _direct_allocation(samples: Samples) -> Array:
    """Shares in proportion to each arm's standard deviation of the outcome."""
    arms = [samples.outcome[samples.instrument == z] for z in range(len(samples.instruments))]
    deviations = np.array([arm.std() if len(arm) > 1 else 0.0 for arm in arms])
    deviations[deviations == 0] = deviations.mean() or 1.0
    shares: Array = deviations / deviations.sum()
    return shares
