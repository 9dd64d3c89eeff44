"""Subsamples that follow a new policy, drawn from data that followed the old ones.

Shapes: n rows, B subsamples of at most k rows.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

# The paper's authors take k = n^0.7.
_EXPONENT = 0.7
# Rejection looks at this many times the rows that it needs on average to accept k.
_SPARE_CANDIDATES = 3


class Subsamples(NamedTuple):
    rows: Tensor
    """(B, k)"""
    weights: Tensor
    """(B, k): 1, or 0 for the places left when fewer than k rows were accepted."""
    importance: Tensor
    """(B,): the weight of each whole subsample."""


def effective_policy(past: Tensor, new: Tensor, enrolled: int, budget: int) -> Tensor:
    """eqn:pieff: the mean policy over the whole budget, if `new` serves the rest."""
    share = enrolled / budget
    return share * past + (1 - share) * new


def subsample_size(ratio: Tensor, least: int) -> int:
    """k = n^0.7, kept to a third of the n / rho_max rows that are expected to be accepted."""
    expected = float(ratio.sum() / ratio.max())
    return min(max(int(min(len(ratio) ** _EXPONENT, expected / 3)), least), len(ratio))


def rejection_sample(ratio: Tensor, count: int, size: int, rng: torch.Generator) -> Subsamples:
    """eqn:multirss when `ratio` divides by the mixture of past policies, else eqn:reject.

    A row is accepted if its key, a uniform over ratio / rho_max, is at most 1. The keys of accepted
    rows are uniform again, so the k smallest are a random subset of them. rho_max is the empirical
    supremum.
    """
    acceptance = (ratio / ratio.max()).float()
    needed = int(_SPARE_CANDIDATES * size / acceptance.mean())
    candidates = torch.arange(len(ratio)).expand(count, -1)
    if needed < len(ratio):  # Each subsample takes its own stretch of one random order.
        starts = torch.randint(len(ratio), (count,), generator=rng)
        order = torch.randperm(len(ratio), generator=rng).repeat(2)
        candidates = order.unfold(0, needed, 1)[starts]
    keys = (1 - torch.rand(candidates.shape, generator=rng)) / acceptance[candidates]
    keys, places = keys.topk(size, largest=False, sorted=False)
    return Subsamples(candidates.gather(1, places), (keys <= 1).double(), ratio.new_ones(count))


def importance_sample(ratio: Tensor, count: int, size: int, rng: torch.Generator) -> Subsamples:
    """eqn:isform: random subsets, each weighted by the product of its rows' ratios."""
    rows = torch.rand((count, len(ratio)), generator=rng).topk(size, sorted=False).indices
    return Subsamples(rows, ratio.new_ones(rows.shape), ratio[rows].log().sum(dim=1).exp())
