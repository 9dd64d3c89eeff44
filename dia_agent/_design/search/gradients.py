"""The paper's three policy gradients. Each is sum_i grad log pi(z_i | x_i) * credit_i.

The credit is the subsample's error less a baseline: nothing (eqn:reinforceq), the error without
row i (eqn:samplereinforcecv), or that error as influence predicts it (eqn:samplereinforceiv).

Shapes: B subsamples of k rows, M target values, R directions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

# Each probe costs two solves, and the gradient averages over many rows anyway.
PROBES = 3
# Bounds the memory of the leave-one-out refits.
_FITS_AT_ONCE = 512


class Fit(NamedTuple):
    values: Tensor
    """(B, M): the effect, or predictions scaled so that their squared norm is a mean."""
    influence: Callable[[Tensor], Tensor]
    """From (R, B, M) directions u to (R, B, k) derivatives of u . values by each row's weight."""


class Refit(Protocol):
    def __call__(self, rows: Tensor, weights: Tensor) -> Fit:
        """Fit the estimator to each of (B, k) subsamples."""


def proxy_error(values: Tensor, reference: Tensor) -> Tensor:
    """eqn:mseproxy, with the fit to all data as `reference`."""
    return (values - reference).square().sum(dim=-1)


def influence_baseline(
    fit: Fit, reference: Tensor, rng: torch.Generator, probes: int = PROBES
) -> Tensor:
    """(B, k) errors without each row, by eqn:inff1 and eqn:partialsecond.

    Leaving a row out moves the values by about -d, so the error moves by -2 gap . d + |d|^2. The
    second-order term is exact for few values; for many it is an unbiased estimate from random
    probes, which needs no solve for each row.
    """
    gap = fit.values.detach() - reference
    count, width = gap.shape
    if width <= probes:
        moves = fit.influence(torch.eye(width, dtype=gap.dtype)[:, None].expand(-1, count, -1))
        return (gap.T[:, :, None] - moves).square().sum(dim=0)
    signs = 2 * torch.randint(2, (probes, count, width), generator=rng, dtype=gap.dtype) - 1
    moves = fit.influence(torch.cat([gap[None], signs]))
    return gap.square().sum(dim=1, keepdim=True) - 2 * moves[0] + moves[1:].square().mean(dim=0)


def leave_one_out_baseline(
    refit: Refit, rows: Tensor, weights: Tensor, reference: Tensor
) -> Tensor:
    """(B, k) errors without each row, by refitting."""
    size = rows.shape[1]
    errors = []
    for cases in torch.arange(rows.numel()).split(_FITS_AT_ONCE):
        without = weights[cases // size].scatter(1, cases[:, None] % size, 0.0)
        errors.append(proxy_error(refit(rows[cases // size], without).values.detach(), reference))
    return torch.cat(errors).reshape(rows.shape)


def errors_and_baselines(
    gradient: str,
    refit: Refit,
    rows: Tensor,
    weights: Tensor,
    reference: Tensor | None,
    rng: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """(B, 1) errors and (B, k) baselines. Without a reference, the error is the variance alone.

    Values beyond the reference's length are compared with zero.
    """
    fit = refit(rows, weights)
    if reference is None:
        reference = fit.values.nanmean(dim=0)
    reference = pad(reference, (0, fit.values.shape[1] - len(reference)))
    if gradient == "influence":
        baselines = influence_baseline(fit, reference, rng)
    elif gradient == "leave-one-out":
        baselines = leave_one_out_baseline(refit, rows, weights, reference)
    else:
        baselines = torch.zeros_like(weights)
    return proxy_error(fit.values, reference)[:, None], baselines
