import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dia_agent._design.search.network import PolicyNetwork
from dia_agent._models.data.basis import Basis
from dia_agent._models.data.samples import Covariates
from dia_agent._models.estimators.tensors import tensor
from dia_agent._models.policy.history import History, Regime
from dia_agent._models.policy.information import best_policy, information
from dia_agent._models.policy.policy import Policy, draw

KINDS = {"visits": "number", "os": ["ios", "web"]}


def people(rng, count=60):
    return [
        {
            "visits": None if rng.random() < 0.2 else rng.lognormal(),
            "os": rng.choice(["ios", "web", None]),
        }
        for _ in range(count)
    ]


def random_policy(rng, users, size=1.0):
    basis = Basis.fit(Covariates.of(users, KINDS))
    shapes = (basis.width, 9), (basis.width, 8), (8, 9)
    return Policy(basis, *(size * rng.standard_normal(shape) for shape in shapes), 0.02)


def random_network(rng, users, size):
    start = random_policy(rng, users)
    network = PolicyNetwork(start, rng.uniform(0.1, 1, start.basis.width), rng)
    for weights in network.parameters():
        weights.data = tensor(size * rng.standard_normal(weights.shape))
    return network


@given(st.integers(0, 999), st.sampled_from([0.1, 1, 1e4]))
def test_torch_and_numpy_give_the_same_probabilities_above_the_floor(seed, size):
    rng = np.random.default_rng(seed)
    users = people(rng)
    network = random_network(rng, users, size)
    policy = network.policy()
    covariates = Covariates.of([*users, {"visits": 1e29, "os": "unseen"}, {}], KINDS)
    allowed = rng.random((covariates.count, 4)) < 0.7
    allowed[:, seed % 4] = True
    served = policy.probabilities(covariates, allowed)
    trained = network(tensor(policy.basis(covariates)), torch.tensor(allowed))
    assert served == pytest.approx(trained.detach().numpy(), abs=1e-9)
    assert served.sum(axis=1) == pytest.approx(1)
    assert (served[allowed] >= 0.02 / 4).all() and not served[~allowed].any()


def test_stored_numbers_give_the_same_bits_alone_or_in_a_batch():
    rng = np.random.default_rng(0)
    users = people(rng, 300)
    policy = random_policy(rng, users)
    stored = Policy.from_numbers(json.loads(json.dumps(policy.to_numbers(), sort_keys=True)))
    alone = [stored.probabilities(Covariates.of([user], KINDS))[0] for user in users]
    assert np.array_equal(alone, policy.probabilities(Covariates.of(users, KINDS)))


def test_the_basis_ignores_units():
    values = np.random.default_rng(0).standard_normal(500)
    plain, awkward = (Covariates({"x": x}, 500) for x in (values, 1e-9 * values + 1e-6))
    assert Basis.fit(plain)(plain) == pytest.approx(Basis.fit(awkward)(awkward), abs=1e-6)


def test_a_draw_follows_the_probabilities_and_skips_zeros():
    table = np.tile([0, 0.25, 0, 0.75, 0], (1001, 1))
    uniforms = np.append(np.arange(1000) / 1000, 1 - 2**-53)
    assert np.bincount(draw(table, uniforms), minlength=5).tolist() == [0, 250, 0, 751, 0]


def test_the_mixture_is_the_mean_over_past_users_policies_and_pauses():
    rng = np.random.default_rng(1)
    users = people(rng, 30)
    covariates = Covariates.of(users, KINDS)
    second = random_policy(rng, users)
    on, paused = np.ones(4, bool), np.array([True, True, False, True])
    regimes = [Regime(Policy.uniform(4), on), Regime(second, on), Regime(second, paused)]
    sets = np.array([on, [False, True, True, True]])
    history = History(
        covariates, regimes, np.repeat([0, 1, 2], [5, 10, 15]), sets, np.arange(30) % 2
    )
    (mixture,) = history.mixture(np.arange(30), np.arange(30))
    for row in range(30):
        each = [
            policy.probabilities(covariates[row : row + 1], sets[None, row % 2] & active)[0]
            for policy, active in (regimes[index] for index in history.regime)
        ]
        assert mixture[row] == pytest.approx(np.mean(each, axis=0))
        assert history.probabilities(slice(None))[row] == pytest.approx(each[row])


@given(st.integers(0, 999))
def test_the_best_policy_attains_the_best_pair(seed):
    uptake, variance = np.random.default_rng(seed).uniform(0.01, 1, (2, 5, 6)) ** 2
    deviation = np.sqrt(variance)
    pairs = (uptake[:, None] - uptake[:, :, None]) / (deviation[:, None] + deviation[:, :, None])
    best = information(best_policy(uptake, variance), uptake, variance)
    assert best == pytest.approx((pairs**2).max(axis=(1, 2)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_policy_knows_when_it_is_not_finite(bad):
    uniform = Policy.uniform(3)
    assert uniform.is_finite()
    assert not replace(uniform, direct=uniform.direct + bad).is_finite()
