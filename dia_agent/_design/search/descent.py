"""The paper's Algorithm 2: descend the proxy error of subsamples that follow the policy.

Departures from the paper:
- The loss is log(error + 3 * median error). The error of an instrumental-variables fit to k rows
  has long tails and may have no mean; the logarithm keeps one subsample from deciding a step.
- The mean credit is taken off each row's, since rejection from a finite pool is self-normalized.
- Subsamples are drawn from a bounded random pool of the rows, so a step's cost does not grow.
- A judge looks at the policy every few steps. It decides when to stop, and which policy is kept.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._models.data.samples import Array
from ..._models.estimators.tensors import tensor
from ..._models.policy.information import at
from ..._models.policy.policy import Policy
from ..judge import DesignCriterion, Sandwich
from ..linearization import Linearization
from ..problem import Problem
from .gradients import errors_and_baselines
from .network import PolicyNetwork
from .objectives import BothStages, Objective, SharedFirstStage
from .sampling import effective_policy, importance_sample, rejection_sample, subsample_size

# Rows in the pool. The largest holds many times the k = n^0.7 rows of one subsample.
_MOST_POOL, _LEAST_POOL = 8_000, 1_000
# Rows times past policies times instruments: about a second of evaluating the mixture.
_MOST_MIXTURE_ENTRIES = 1e8
# Rows times instruments times parameters, which a step goes through once.
_MOST_TABLE_ENTRIES = 3e6
# Subsamples a step, and the most steps from one start. Refitting both stages costs far more.
_SHARED_EFFORT, _BOTH_STAGES_EFFORT = (8, 240), (12, 40)
_STEPS_A_CHECK = 10
# Adam's first rate, in logits a step: a softened start can change its favourite in two checks.
_RATE = 0.2
# A check that finds the error less than this share below its best has stalled, and halves the rate.
_PROGRESS, _STALLS = 0.003, 3


class Search:
    """One pool of rows and one objective, for descents from several starts."""

    def __init__(
        self, model: Linearization, judge: DesignCriterion, rng: np.random.Generator
    ) -> None:
        problem = self._problem = model.problem
        settings, history, enrolled = problem.experiment.search, problem.history, problem.enrolled
        self._judge, self._rng = judge, rng
        is_shared = settings.shared_first_stage or not problem.has_outcomes
        usable = np.arange(len(enrolled)) if is_shared else np.flatnonzero(enrolled.is_complete())
        rows = _pool(problem, usable, len(model.stage.penalty), rng)
        self._pool = pool = enrolled.take(rows)

        mixture, past = history.mixture(rows, usable, np.arange(len(enrolled)))
        is_multi = settings.sampler == "multi-rejection"
        behaviour = mixture if is_multi else history.probabilities(rows)
        self._behaviour = tensor(at(behaviour, pool.instrument))
        self._past = tensor(at(past, pool.instrument))
        self._basis = tensor(problem.basis(pool.covariates))
        self._allowed = torch.from_numpy(history.eligible(rows) & problem.active)
        self._instrument = torch.from_numpy(pool.instrument.astype(np.int64))
        self._generator = torch.Generator().manual_seed(int(rng.integers(2**62)))

        self._objective: Objective
        if is_shared:
            users = problem.users[judge.sandwich_users]
            sandwich = judge.sandwich or Sandwich.of(model, users, rng)
            self._objective = SharedFirstStage(model, sandwich, pool)
        else:
            self._objective = BothStages(problem, pool)
        count, steps = _SHARED_EFFORT if is_shared else _BOTH_STAGES_EFFORT
        self._count, self._steps = settings.subsamples or count, settings.steps or steps

    def descend(self, start: Policy, to_beat: float = np.inf) -> Policy:
        """The best policy on the way from `start`.

        Unless the steps are set, it ends when it stalls, or once its error is above `to_beat`.
        """
        problem = self._problem
        network = PolicyNetwork.near(start, problem, self._rng)
        optimizer = torch.optim.Adam(network.groups(_RATE), betas=(0.8, 0.95))
        best, least, stalls = None, np.inf, 0
        for step in range(1, self._steps + 1):
            optimizer.zero_grad()
            self._surrogate(network(self._basis, self._allowed)).backward()
            optimizer.step()
            if step % _STEPS_A_CHECK and step < self._steps:
                continue
            policy = problem.within_limits(network.policy())
            error = self._judge.error(policy)
            if not error < least * (1 - _PROGRESS):
                stalls += 1
                for group in optimizer.param_groups:
                    group["lr"] /= 2
            if error < least:
                best, least = policy, error
            if problem.experiment.search.steps is None and (stalls >= _STALLS or least > to_beat):
                break
        return best or policy

    def _surrogate(self, propensities: Tensor) -> Tensor:
        """Its gradient is eqn:samplereinforceproxyif, plus that through the centring of J."""
        experiment, objective = self._problem.experiment, self._objective
        settings = experiment.search
        own = propensities[torch.arange(len(propensities)), self._instrument]
        effective = effective_policy(self._past, own, objective.enrolled, experiment.budget)
        ratio = effective.detach() / self._behaviour
        size = settings.subsample_size or subsample_size(ratio, objective.least_rows)
        sample = importance_sample if settings.sampler == "importance" else rejection_sample
        drawn = sample(ratio, self._count, min(size, len(ratio)), self._generator)
        refit = objective.refit(propensities, max(float(drawn.weights.sum()) / self._count, 1))
        errors, baselines = errors_and_baselines(
            settings.gradient,
            refit,
            drawn.rows,
            drawn.weights,
            objective.reference,
            self._generator,
        )
        offset = 3 * errors.detach().nanmedian() + 1e-300
        losses = (errors + offset).log()
        # A subsample whose fit failed gives no credit.
        credits = (losses - (baselines.clamp(min=0) + offset).log()).detach().nan_to_num(0, 0, 0)
        weights = drawn.weights * drawn.importance[:, None]
        credit, times = (
            torch.bincount(drawn.rows.ravel(), values.ravel(), len(ratio))
            for values in (credits * weights, weights)
        )
        advantage = credit - times * credit.sum() / times.sum().clamp(min=1e-300)
        return effective.clamp(min=1e-300).log() @ advantage + losses[:, 0] @ drawn.importance


def _pool(problem: Problem, usable: Array, parameters: int, rng: np.random.Generator) -> Array:
    """Rows to subsample from. With covariates, every past policy is evaluated on each."""
    size = _MOST_POOL
    if problem.enrolled.covariates.columns:
        by_mixture = _MOST_MIXTURE_ENTRIES / len(problem.history.regimes)
        most = min(by_mixture, _MOST_TABLE_ENTRIES / max(parameters, 10)) / len(problem.active)
        size = int(np.clip(most, _LEAST_POOL, _MOST_POOL))
    return usable if len(usable) <= size else np.sort(rng.choice(usable, size, False))
