from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.worlds import AwkwardScales, Campaign, Curved, Dose, Threshold
from dia_agent import InputError, simulate, worlds
from dia_agent._design.search.descent import Search
from dia_agent._planning.simulate import design_efficiency

NO_SEARCH = {"steps": 0}


def last_chances(run, world):
    return np.array([run.data[f"p_{name}"][-500:] for name in world.instruments]).T


@pytest.mark.parametrize(
    ("world", "uniform"),
    [
        (worlds.iv(5), 0.42),
        (worlds.iv(100), 0.11),
        (worlds.civ(), 0.11),
        (worlds.segments(), 0.31),
        (worlds.tripadvisor(), 0.47),
    ],
)
def test_worlds_have_their_known_efficiency_and_the_moments_that_they_claim(world, uniform):
    rng, count, width = np.random.default_rng(0), 100_000, len(world.instruments)
    users = world.users(count, rng)
    even = np.full((1, width), 1 / width)
    assert design_efficiency(world, users, even) == pytest.approx(uniform, abs=0.01)
    uptake, variance = world.moments(users)
    for z in (0, width - 1):
        a, y = world.respond(users, np.full(count, z), rng)
        residual = y - world.baseline(users) - world.effect(users) * a
        assert a.mean() == pytest.approx(uptake[:, z].mean(), abs=0.006)
        assert np.mean(residual**2) == pytest.approx(variance[:, z].mean(), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "least"),
    [
        (worlds.iv(20), 0.95),
        (worlds.civ(), 0.89),
        (worlds.segments(), 0.95),
        (worlds.tripadvisor(), 0.95),
    ],
)
def test_the_warm_start_is_efficient(world, least):
    runs = simulate(world, world.experiment(search=NO_SEARCH), runs=4)
    assert np.mean([run.efficiency for run in runs]) > least


@pytest.mark.slow
def test_the_search_alone_finds_the_design():
    world = worlds.iv(5)
    (run,) = simulate(world, world.experiment(budget=3000, search={"warm_start": False}))
    assert run.efficiency > 0.93
    assert run._proposals[0].reason == "from the search"


@pytest.mark.slow
@pytest.mark.parametrize(("world", "least"), [(worlds.civ(8), 0.85), (worlds.segments(), 0.9)])
def test_the_search_alone_follows_the_covariates(world, least):
    (run,) = simulate(world, world.experiment(budget=3000, search={"warm_start": False}))
    assert run.efficiency > least


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {"estimator": "logistic"},
        {"estimator": "neural"},
        {"target": "prediction"},
        {"target": "variance"},
        {"target": "prediction", "estimator": "logistic"},
        {"search": {"shared_first_stage": False}},
        {"search": {"gradient": "leave-one-out", "subsample_size": 30}},
        {"search": {"gradient": "reinforce", "subsamples": 400, "subsample_size": 20}},
        {"search": {"sampler": "single-rejection"}},
        {"search": {"sampler": "importance", "subsample_size": 12, "subsamples": 200}},
    ],
    ids=str,
)
def test_every_variant_of_the_search_moves_away_from_the_useless_nudge(fields):
    world = Threshold(0.05, 0.5, 0.95)
    search = {"warm_start": False, "steps": 20, **fields.get("search", {})}
    (run,) = simulate(world, world.experiment(**fields | {"budget": 2000, "search": search}))
    assert last_chances(run, world)[0, 1] < 0.2


def test_a_population_of_treated_users_pulls_the_design_toward_treatment():
    world, shares = Threshold(0.1, 0.9), []
    for treatment in (0, 1):
        experiment = world.experiment(
            budget=3000, target="prediction", population=[{"treatment": treatment}]
        )
        shares.append(last_chances(simulate(world, experiment)[0], world)[0, 1])
    assert shares[0] < 0.4 and shares[1] > 0.6


def test_the_policy_follows_a_covariate_yet_leaves_each_user_to_chance():
    world = Curved()
    (run,) = simulate(world)
    x, table = run.data["x"][-500:], last_chances(run, world)
    assert table[x < -1, 1].mean() > 0.4 and table[abs(x) < 0.4, 2].mean() > 0.4
    assert table.max() < 0.8 and table.min() >= 0.01 / 6


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["2sls", "neural"])
def test_awkward_scales_and_doses_do_not_mislead(estimator):
    for world, best in ((AwkwardScales(), 3), (Dose(0, 0.5, 0.5, 2), 3)):
        (run,) = simulate(world, world.experiment(budget=2000, estimator=estimator))
        assert last_chances(run, world)[:, best].mean() > 0.3


def test_a_jump_in_uptake_is_not_credited_to_the_nudges_in_favour():
    world = Campaign(0.05, 0.15, 0.15, 0.15, 0.15, 0.25)
    runs = simulate(world, world.experiment(search=NO_SEARCH), runs=5)
    assert np.mean([last_chances(run, world)[0, [0, 5]].sum() for run in runs]) > 0.8


def test_equal_arms_keep_an_even_split():
    world = Threshold(0.25, 0.75)
    assert last_chances(simulate(world)[0], world)[0] == pytest.approx(0.5, abs=0.04)


def test_a_search_that_diverges_is_not_served(monkeypatch):
    def diverged(self, start, to_beat):
        return replace(start, direct=start.direct * np.nan)

    monkeypatch.setattr(Search, "descend", diverged)
    world = worlds.iv(5)
    cold, warm = (
        simulate(world, world.experiment(budget=2000, search={"warm_start": start}))[0]
        for start in (False, True)
    )
    assert cold._proposals[0].reason == "from the uniform start"
    assert (last_chances(cold, world) == 0.2).all()
    assert warm.efficiency > 0.9 and warm._proposals[0].reason == "from the warm start"


def test_a_worse_policy_is_not_served(monkeypatch):
    def good_and_then_deterministic(self, start, to_beat):
        direct = np.zeros((1, 11))
        direct[0, [3, 9] if len(self._problem.enrolled) == 1000 else [0, 5]] = 20
        return replace(start, direct=direct, floor=0.01)

    monkeypatch.setattr(Search, "descend", good_and_then_deterministic)
    world = worlds.iv(5)
    (run,) = simulate(world, world.experiment(budget=3000, search={"warm_start": False}))
    first, second = run._proposals
    assert first.serve and first.reason == "from the search"
    assert not second.serve and second.error_after > second.error_before
    assert last_chances(run, world)[0, 3:].sum() > 0.99


def test_the_reference_allocations():
    world = worlds.two_arms(0.0)
    oracle, direct = (simulate(world, allocation=name)[0] for name in ("oracle", "direct"))
    assert oracle.efficiency == pytest.approx(1)
    assert last_chances(direct, world)[0, 1] == pytest.approx(1 / 1.1, abs=0.02)
    with pytest.raises(InputError, match="define moments"):
        simulate(Threshold(0.1, 0.5), allocation="oracle")
    with pytest.raises(InputError, match="'greedy'"):
        simulate(world, allocation="greedy")


@pytest.mark.slow
def test_results_do_not_depend_on_the_executor():
    from distributed import Client

    world = worlds.civ(4)
    experiment = world.experiment(budget=900, batch_size=300, search={"steps": 3})

    def effects(executor, seed=3):
        runs = simulate(world, experiment, runs=3, seed=seed, executor=executor)
        return [run.estimate.effect for run in runs]

    alone = effects(None)
    with ThreadPoolExecutor(2) as threads:
        assert effects(threads) == alone
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as dask:
        assert effects(dask.get_executor()) == alone
    assert len({*alone, *effects(None, seed=4)}) == 6
