"""Single draws of the paper's gradients and samplers, on its misspecified world."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dia_agent import worlds
from dia_agent._design.search.closed_form import ClosedForm
from dia_agent._design.search.gradients import errors_and_baselines, proxy_error
from dia_agent._design.search.sampling import importance_sample, rejection_sample

SIZES = (50, 100, 200, 400, 800)
GRADIENTS = ("reinforce", "leave-one-out", "influence")
SAMPLERS = ("importance", "single-rejection", "multi-rejection")
POINTS = torch.linspace(-0.5, 1.5, 3, dtype=torch.float64)


def experiment(chance: np.ndarray, seed: int) -> tuple[Tensor, ClosedForm]:
    """Instruments drawn with these chances of the second, and 2SLS on the responses."""
    rng = np.random.default_rng(seed)
    instrument = 1 * (rng.random(len(chance)) < chance)
    z, a, y = (
        torch.tensor(1.0 * v)
        for v in (instrument, *worlds.misspecified().respond({}, instrument, rng))
    )

    def with_one(values: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(values), values], dim=1)

    return z, ClosedForm(
        with_one(z), with_one(a), y[:, None], with_one(POINTS) / len(POINTS) ** 0.5
    )


def gradient_draw(size: int, seed: int) -> dict[str, Any]:
    """The derivative of the true error by the policy's logit, at a chance of 0.3."""
    z, refit = experiment(np.full(size, 0.3), seed)
    truth = POINTS**2 / len(POINTS) ** 0.5
    rows, weights, result = torch.arange(size)[None], torch.ones(1, size).double(), {}
    for name in GRADIENTS:
        error, baselines = errors_and_baselines(
            name, refit, rows, weights, truth, torch.Generator()
        )
        result[name] = float(((z - 0.3) * (error - baselines)).sum())
    return result


def sampler_draw(size: int, seed: int) -> dict[str, Any]:
    """The proxy error under a chance of 0.5, from two batches that had 0.35 and 0.6."""
    chance = np.repeat([0.35, 0.6], size // 2)
    z, refit = experiment(chance, seed)
    reference = refit(torch.arange(size)[None], torch.ones(1, size).double()).values[0]
    rng, result = torch.Generator().manual_seed(seed), {}
    for name in SAMPLERS:
        past = torch.tensor(chance.mean() if name == "multi-rejection" else chance)
        sample = importance_sample if name == "importance" else rejection_sample
        drawn = sample(0.5 / torch.where(z == 1, past, 1 - past), 200, int(size**0.75), rng)
        errors = proxy_error(refit(drawn.rows, drawn.weights).values, reference)
        # A small subsample may have no fit at all, and the search leaves such a one out too.
        result[name] = float((errors * drawn.importance).nanmean())
    return result
