"""The paper's Algorithm 2: descend the proxy error of subsamples that follow the policy.

Departures from the paper:
- The loss is log(error + 3 * median error). The error of an instrumental-variables fit to k rows
  has long tails and may have no mean; the logarithm keeps one subsample from deciding a step.
- Subsamples are drawn from a bounded random pool of the rows, so a step's cost does not grow.
- The number of steps is fixed, with a falling rate, instead of a test of convergence.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._models.estimators.tensors import tensor
from ..._models.information import at
from ..._models.policy import Policy
from ..._models.samples import Array
from ..problem import Problem
from .gradients import errors_and_baselines
from .network import PolicyNetwork
from .objectives import BothStages, Objective, SharedFirstStage
from .sampling import effective_policy, importance_sample, rejection_sample, subsample_size

# Rows in the pool. The largest holds many times the k = n^0.7 rows of one subsample.
_MOST_POOL, _LEAST_POOL = 8_000, 1_000
# Rows times past policies times instruments: about a second of evaluating the mixture.
_MOST_MIXTURE_ENTRIES = 1e8
# Rows times instruments. Autodiff keeps some twenty tables of this size.
_MOST_TABLE_ENTRIES = 1e6
# (steps, subsamples a step), by whether the refit is in closed form and the start is warm.
_EFFORT = {
    (True, True): (25, 64),
    (True, False): (120, 96),
    (False, True): (12, 8),
    (False, False): (60, 12),
}


def search(problem: Problem, start: Policy, rng: np.random.Generator) -> Policy:
    experiment, history, enrolled = problem.experiment, problem.history, problem.enrolled
    settings = experiment.search
    complete = np.flatnonzero(enrolled.is_complete())
    rows = _pool(problem, complete, rng)
    pool = enrolled.take(rows)

    mixture, past = history.mixture(rows, complete, np.arange(len(enrolled)))
    behaviour = mixture if settings.sampler == "multi-rejection" else history.probabilities(rows)
    own_behaviour, own_past = (tensor(at(table, pool.instrument)) for table in (behaviour, past))
    sample = importance_sample if settings.sampler == "importance" else rejection_sample

    closed_form = experiment.estimator == "2sls" and settings.shared_first_stage
    objective: Objective = (SharedFirstStage if closed_form else BothStages)(problem, pool)
    reference = None if experiment.target == "variance" else objective.reference
    steps, count = _EFFORT[closed_form, settings.warm_start]
    steps, count = settings.steps or steps, settings.subsamples or count

    network = PolicyNetwork(start, rng)
    basis = tensor(start.basis(pool.covariates))
    allowed = torch.from_numpy(history.eligible(rows) & problem.active)
    instrument = torch.from_numpy(pool.instrument.astype(np.int64))
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    optimizer, schedule = _optimizer(network, 0.05 if settings.warm_start else 0.3, steps)
    for _ in range(steps):
        chances = network(basis, allowed)
        own = chances[torch.arange(len(chances)), instrument]
        effective = effective_policy(own_past, own, len(enrolled), experiment.budget)
        ratio = effective.detach() / own_behaviour
        size = settings.subsample_size or subsample_size(ratio, objective.least_rows)
        drawn = sample(ratio, count, min(size, len(pool)), generator)
        refit = objective.refit(chances.detach())
        errors, baselines = errors_and_baselines(
            settings.gradient, refit, drawn.rows, drawn.weights, reference, generator
        )
        credit = _log_credits(errors, baselines) * drawn.weights * drawn.importance[:, None]
        optimizer.zero_grad()
        (effective.log()[drawn.rows] * credit).sum().backward()  # eqn:samplereinforceproxyif
        optimizer.step()
        schedule.step()
    return network.policy()


def _pool(problem: Problem, complete: Array, rng: np.random.Generator) -> Array:
    """Rows to subsample from. With covariates, every past policy is evaluated on each."""
    size = _MOST_POOL
    if problem.features.basis.width > 1:
        entries = len(problem.history.regimes) * len(problem.active)
        most = min(_MOST_MIXTURE_ENTRIES / entries, _MOST_TABLE_ENTRIES / len(problem.active))
        size = int(np.clip(most, _LEAST_POOL, _MOST_POOL))
    return complete if len(complete) <= size else np.sort(rng.choice(complete, size, False))


def _optimizer(
    network: PolicyNetwork, rate: float, steps: int
) -> tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler]:
    # Adam moves every weight alike, so the many weights on covariates must each move less.
    slower = rate / 4 / (1 + len(network.direct)) ** 0.5
    groups = [
        {"params": [network.bias], "lr": rate},
        {"params": [network.direct], "lr": slower},
        {"params": [network.hidden, network.output], "lr": slower / 4},
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.8, 0.95))
    return optimizer, torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.02, steps)


def _log_credits(errors: Tensor, baselines: Tensor) -> Tensor:
    """Credits on the logarithmic scale. A subsample whose fit failed gets none."""
    offset = 3 * errors.nanmedian() + 1e-300
    return ((errors + offset) / (baselines.clamp(min=0) + offset)).log().nan_to_num(0, 0, 0)
