import numpy as np
import pytest
import torch
from scipy import stats

from dia_agent._design.search.sampling import (
    effective_policy,
    importance_sample,
    rejection_sample,
    subsample_size,
)


def generator():
    return torch.Generator().manual_seed(0)


def exact_draws(policies, each):
    """Rows in which every policy's counts are exactly its probabilities."""
    parts = [
        np.repeat(np.arange(len(p)), np.round(np.array(p) * each).astype(int)) for p in policies
    ]
    return np.concatenate(parts), np.repeat(np.arange(len(policies)), each)


@pytest.mark.parametrize(
    "policies",
    [
        [[0.25] * 4, [0.7, 0.1, 0.1, 0.1]],
        [[0.25] * 4, [1, 0, 0, 0], [0, 0, 1, 0]],
    ],
    ids=["random", "deterministic later"],
)
@pytest.mark.parametrize("size", [5, 200])
def test_accepted_rows_follow_the_target(policies, size):
    target = np.array([0.1, 0.4, 0.2, 0.3])
    z, _ = exact_draws(policies, 2000)
    ratio = torch.tensor((target / np.mean(policies, axis=0))[z])
    drawn = rejection_sample(ratio, 20_000 // size, size, generator())
    counts = np.bincount(z[drawn.rows[drawn.weights > 0]], minlength=4)
    assert counts.sum() > 19_000
    assert stats.chisquare(counts, target * counts.sum()).pvalue > 0.001
    assert all(len(set(rows)) == size for rows in drawn.rows.tolist())


def test_example_1_accepts_every_row_where_single_rejection_accepts_half():
    policies = np.array([[0.25, 0.75], [0.75, 0.25]])
    z, source = exact_draws(policies, 1000)
    multi = rejection_sample(torch.tensor(0.5 / policies.mean(axis=0)[z]), 3, 2000, generator())
    single = rejection_sample(torch.tensor(0.5 / policies[source, z]), 20, 2000, generator())
    assert multi.weights.all()
    assert single.weights.mean().item() == pytest.approx(0.5, abs=0.01)


def test_rows_that_the_target_never_draws_are_never_accepted():
    z, _ = exact_draws([[0.5, 0.5]], 100)
    drawn = rejection_sample(torch.tensor(2.0 * (z == 0)), 10, 80, generator())
    assert (drawn.weights.sum(dim=1) == 50).all()
    assert not z[drawn.rows[drawn.weights > 0]].any()


def test_importance_weights_recover_the_target_mean():
    z, _ = exact_draws([[0.5, 0.5]], 1000)
    drawn = importance_sample(torch.tensor(np.where(z, 1.4, 0.6)), 8000, 4, generator())
    assert np.mean(z[drawn.rows].mean(axis=1) * drawn.importance.numpy()) == pytest.approx(
        0.7, 0.05
    )


def test_the_subsample_stays_below_the_number_accepted():
    assert subsample_size(torch.ones(1000), 10) == int(1000**0.7)
    concentrated = torch.cat([torch.full((90,), 10.0), torch.full((910,), 0.1)])
    assert 10 < subsample_size(concentrated, 10) < 1000 / 10


def test_the_effective_policy_weighs_by_the_remaining_budget():
    mixed = effective_policy(torch.tensor([1.0, 0.0]), torch.tensor([0.0, 1.0]), 1000, 5000)
    assert mixed.tolist() == pytest.approx([0.2, 0.8])
