"""Users who differ, from the design to the words of the result."""

import sys

import numpy as np
import pytest

from benchmarks.looks import samples_of
from benchmarks.people import WORLDS, People
from dia_agent import Experiment, Reader, SyncAgent, analyze, simulate
from dia_agent._design.search.descent import Search
from dia_agent._inference.score.martingale import Martingale

from ..helpers import run

APP = WORLDS["app"]
# As `app`, with three nudges that are strong enough to be understood from few users.
STRONG = People(lambda users: 4 * APP.lifts(users)[:, [0, 3, 9]], APP.usual, APP.mean)
FIELDS = {"budget": 12_000, "batch_size": 2_000, "control": "none", "search": {"steps": 0}}


def is_reachable(users):
    return (users["push"] == 1) & (users["days_away"] < 7)


@pytest.fixture(scope="module")
def strong():
    return simulate(STRONG, STRONG.experiment(**FIELDS))[0]


def test_the_estimate_gains_by_the_covariates_and_says_whom_the_nudges_move(strong):
    (without,) = simulate(STRONG, STRONG.experiment(**FIELDS, covariates={}))
    estimate = strong.estimate
    assert (without.estimate.std_error / estimate.std_error) ** 2 > 4
    assert estimate.interval[0] < 1 < estimate.interval[1] and not without.estimate.moved
    (moved,) = estimate.moved
    assert moved.users == "users whose days_away is at most 6 and whose push is 1"
    assert moved.share == is_reachable(strong.data).mean() and moved.weight > 0.9
    assert (moved.lift, moved.others_lift) == pytest.approx((0.48, 0.02), abs=0.04)
    assert (
        f"Those moved by the nudges are mostly {moved.users}, who are {moved.share:.0%}"
        in estimate.headline
    )
    assert estimate.rows("moved")[0]["lift"] == moved.lift


def test_analyze_learns_the_same_from_the_file(strong):
    found = analyze(
        strong.data,
        probabilities="p_",
        control="none",
        order="arrival",
        covariates=[*APP.covariates],
    )
    assert found.moved[0].users == strong.estimate.moved[0].users
    assert found.std_error == pytest.approx(strong.estimate.std_error, rel=0.03)


@pytest.mark.slow
def test_no_user_s_result_shapes_their_own_weight_or_an_earlier_one(strong):
    samples, user = samples_of(strong, STRONG.experiment(**FIELDS)).take(slice(5000)), 3000
    before = Martingale.fit(samples, varies=False).terms
    treatment, outcome = samples.treatment.copy(), samples.outcome.copy()
    samples = type(samples)(**vars(samples) | {"treatment": treatment, "outcome": outcome})
    treatment[user:], outcome[user:] = 1 - treatment[user:], 5 - outcome[user:]
    after = Martingale.fit(samples, varies=False).terms
    assert before.latest.trees and before.latest.uptake.inputs.learned
    assert np.array_equal(before.weight[: user + 1], after.weight[: user + 1])
    assert np.array_equal(before.residual[:user], after.residual[:user])
    assert not np.allclose(before.weight, after.weight)


@pytest.mark.slow
def test_each_kind_of_user_counts_by_the_square_of_their_gap():
    class Uneven(People):
        """The reachable are moved by 60 points and gain 1. The others by 20, and gain 3."""

        def respond(self, users, instrument, rng):
            treatment, outcome = super().respond(users, instrument, rng)
            return treatment, outcome + 2 * treatment * ~is_reachable(users)

    world = Uneven(lambda users: 0.2 + 0.4 * is_reachable(users)[:, None], APP.usual, APP.mean)
    (found,) = simulate(
        world, world.experiment(**FIELDS | {"budget": 30_000, "batch_size": 30_000})
    )
    weight = world.lifts(found.data)[:, 0] ** 2
    documented = np.average(1 + 2 * ~is_reachable(found.data), weights=weight)
    assert documented == pytest.approx(1.48, abs=0.03)  # By the gap itself, it would be 1.97.
    assert found.estimate.effect == pytest.approx(documented, abs=0.12)


@pytest.mark.slow
def test_paid_nudges_go_to_those_whom_they_move():
    costs = {"costs": dict.fromkeys(STRONG.instruments[1:], 1), "cost_budget": 1200}
    (found,) = simulate(STRONG, STRONG.experiment(**FIELDS, **costs))
    is_paid = (found.data["instrument"] != "none") & (found.data["arrival"] >= 6000)
    assert is_reachable(found.data)[is_paid].mean() > 0.8 and 1100 < found.spent <= 1200


@pytest.mark.slow
def test_each_nudge_goes_to_its_own_users_beside_the_control():
    world = WORLDS["channels"]
    (found,) = simulate(world, world.experiment(**FIELDS | {"budget": 24_000, "batch_size": 6000}))
    last = {name: column[18_000:] for name, column in found.data.items()}
    for name, lift in zip(("nudge-1", "nudge-2"), world.lifts(last).T, strict=False):
        assert last[f"p_{name}"][lift > 0.1].mean() > 0.35 < last["p_none"][lift > 0.1].mean()
    told = {one.nudges: one.users for one in found.estimate.moved}
    assert "tenure is above" in told["nudge-1",] and "push is 1" in told["nudge-2",]
    assert "control_replaced" not in [one.code for one in found.estimate.findings]


@pytest.mark.slow
def test_the_search_s_policies_have_the_learned_columns(monkeypatch):
    descend, found = Search.descend, []
    monkeypatch.setattr(Search, "descend", lambda *all: found.append(descend(*all)) or found[-1])
    fields = FIELDS | {"budget": 6000, "batch_size": 4000, "search": {"steps": 10}}
    simulate(STRONG, STRONG.experiment(**fields))
    assert found and all(policy.basis.learned.rules.rules for policy in found)
    assert all(policy.direct[-policy.basis.learned.width :].any() for policy in found)


@pytest.mark.slow
def test_a_nudge_does_not_look_strong_because_only_keen_users_can_get_it(sqlite):
    lifts, rng = {"none": 0, "email": 0.1, "text": 0.01}, np.random.default_rng(0)
    experiment = Experiment(name="e", instruments=[*lifts], seed=0, **FIELDS)
    with SyncAgent(experiment, sqlite, worker=False) as agent:
        for first in range(0, experiment.budget, 2000):
            phone = rng.random(2000) < 0.5
            given = agent.assign_many(
                {"unit_id": first + n, "eligible": [*lifts][: 2 + has]}
                for n, has in enumerate(phone.tolist())
            )
            taken = rng.random(2000) < 0.15 + 0.25 * phone + [lifts[g.instrument] for g in given]
            agent.record_many(
                {"unit_id": one.unit_id, "treatment": 1.0 * a, "outcome": a + rng.normal()}
                for one, a in zip(given, taken, strict=True)
            )
            agent.reoptimize()
        # The best design has 0.18, and one that favours the text 1.5.
        assert agent.estimate().std_error < 0.25
        assert np.mean([one.probabilities["email"] for one in given]) > 0.4


SERVING = """
import sys, numpy as np
from dia_agent import Experiment, SyncAgent
experiment = Experiment(
    name="e", instruments=["none", "mail", "text"], control="none", budget=9000, seed=1,
    covariates={"age": "number", "plan": ["free", "pro"]}, search={"steps": 0},
)
rng = np.random.default_rng(0)
with SyncAgent(experiment, sys.argv[1], worker=False) as agent:
    for first in (0, 4000):
        users = [
            {
                "unit_id": first + n,
                "covariates": {"age": rng.uniform(18, 80), "plan": ["free", "pro"][n % 2]},
                "eligible": ["none", "mail", "text"][: 2 + (n % 3 > 0)],
            }
            for n in range(4000)
        ]
        given = [agent.assign(**user) for user in users[:20]] + agent.assign_many(users[20:])
        reached = [u["covariates"]["age"] < 40 and u["covariates"]["plan"] == "pro" for u in users]
        nudged = np.array([g.instrument != "none" for g in given])
        taken = rng.random(4000) < 0.1 + 0.6 * nudged * reached
        agent.record_many(
            {"unit_id": g.unit_id, "treatment": 1.0 * a, "outcome": a + rng.normal()}
            for g, a in zip(given, taken)
        )
        first or agent.reoptimize()
    assert agent.estimate().moved and agent.status().verdict.kind == "conclusive"
print(sorted({"torch", "lightgbm"} & set(sys.modules)))
"""


@pytest.mark.slow
def test_serving_loads_no_learner_and_its_probabilities_are_recomputed_exactly(sqlite, tmp_path):
    assert run(sys.executable, "-c", SERVING, sqlite).stdout == "[]\n"
    reader = Reader(sqlite)
    table = {name: np.asarray(column) for name, column in reader.samples().items()}
    recomputed = [table[f"p_{name}"][row] for row, name in enumerate(table["instrument"])]
    assert recomputed == table["probability"].tolist() and len(set(recomputed)) > 6
    page = reader.report().save(tmp_path / "report.html").read_text()
    assert "are mostly users whose age is at most" in page
