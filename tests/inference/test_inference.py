"""Small seeded versions of the coverage benchmark, and the score against brute force."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.looks import samples_of
from benchmarks.worlds import CASES, Threshold, Uneven
from dia_agent import analyze, simulate, worlds
from dia_agent._data.files.roles import Roles
from dia_agent._data.study import read_study
from dia_agent._inference.infer import infer
from dia_agent._inference.intervals.inversion import Score
from dia_agent._inference.intervals.outlook import Horizon
from dia_agent._inference.score.martingale import Martingale

from ..helpers import probability_columns

ROLES = "instrument", "treatment", "outcome"


def adaptive(world, runs=1, delay=0, **fields):
    fields = {"budget": 3000, "search": {"steps": 0}} | fields
    return simulate(world, world.experiment(**fields), runs=runs, delay=delay)


def analyzed(world, data, **options):
    return analyze(data, *ROLES, list(world.covariates), probability_columns(world), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["iv-100", "drift", "curved-baseline", "long-tails", "shifting-users", "useless"]
)
def test_intervals_cover_on_adaptive_data(case):
    build, fields, delay = CASES[case]
    runs = adaptive(build(), 30, delay, **fields)

    def covered(interval):
        return sum(
            interval(run.estimate)[0] <= run.truth <= interval(run.estimate)[1] for run in runs
        )

    assert covered(lambda estimate: estimate.interval) >= 25
    # At the budget it has spent nearly all of its 5%, so it covers little more than the other.
    assert covered(lambda estimate: estimate.sequential_interval) >= 27
    if case == "useless":
        unbounded = [run.estimate for run in runs if run.estimate.interval[1] == math.inf]
        assert len(unbounded) >= 25 and "moved anybody" in unbounded[0].warnings[0]
    else:
        errors = [(run.estimate.effect - run.truth) / run.estimate.std_error for run in runs]
        assert 0.65 < np.sqrt(np.mean(np.square(errors))) < 1.4
    if case in ("drift", "curved-baseline"):
        assert covered(lambda estimate: estimate.textbook.interval) < 24


@pytest.mark.parametrize("varies", [False, True])
def test_each_weight_averages_to_zero_over_the_draw_and_ignores_the_future(varies):
    world = Uneven()
    data = adaptive(world, budget=400, batch_size=200)[0].data
    roles = Roles(
        instruments=ROLES[:1],
        treatment=ROLES[1],
        outcome=ROLES[2],
        covariates=["x"],
        probabilities="p_",
    )
    samples = read_study(data, roles).samples
    row, weights = 330, []
    for z in range(6):
        instrument, outcome = samples.instrument.copy(), samples.outcome.copy()
        instrument[row] = z
        outcome[row:] += z * np.arange(1, 71)  # Neither this nor any later outcome may matter.
        fit = Martingale.fit(
            replace(samples, instrument=instrument, outcome=outcome), varies=varies
        )
        weights.append(fit.terms.weight[row])
    assert np.ptp(weights) > 0.1
    assert samples.probabilities(np.array([row]))[0] @ weights == pytest.approx(0, abs=1e-12)


def test_the_interval_is_the_set_of_effects_that_the_test_accepts():
    rng = np.random.default_rng(0)
    half = rng.standard_normal((3, 150))
    # Mirrored noise makes the terms symmetric, so that no correction for skewness enters.
    weight, noise = np.tile(half[0], 2), np.append(half[1], -half[1])
    treatment = 0.3 * weight + np.tile(half[2], 2)
    outcome = 2 * treatment + noise
    grid = np.linspace(0, 4, 40_001)
    terms = weight * (outcome - grid[:, None] * treatment)
    accepted = grid[terms.sum(axis=1) ** 2 <= 1.959964**2 * (terms**2).sum(axis=1)]
    interval = Score(weight, outcome, treatment).totals()[0].interval(0.95)
    assert interval == pytest.approx((accepted[0], accepted[-1]), abs=2e-4)


def test_the_history_is_what_earlier_looks_would_have_shown():
    world = worlds.iv(5)
    (run,) = adaptive(world)
    samples = samples_of(run, world.experiment(budget=run.estimate.n))
    for point in run.estimate.history[10::30]:
        look = infer(samples.take(slice(point.n)), horizon=Horizon(len(samples)))
        assert look.sequential_interval == pytest.approx(point.sequential_interval)
        assert look.interval == pytest.approx(point.interval)


@pytest.mark.slow
def test_the_sequence_survives_peeking_where_the_interval_does_not():
    world = Threshold(0.1, 0.9)
    runs = simulate(world, world.experiment(budget=1000), allocation="uniform", runs=100)
    tuned = [run.estimate for run in runs]
    open_ended = [analyzed(world, run.data) for run in runs[:60]]

    def missed(estimates, field):
        paths = [[getattr(point, field) for point in estimate.history] for estimate in estimates]
        return sum(any(not low <= 1 <= high for low, high in path) for path in paths)

    assert missed(open_ended, "sequential_interval") <= 4 < 12 <= missed(open_ended, "interval")
    assert missed(tuned, "sequential_interval") <= 9  # Two standard errors above 5%.


def test_users_needed_predicts_the_width_to_come():
    world = worlds.iv(10)
    (run,) = adaptive(world, budget=12_000)
    early = analyzed(world, {name: values[:3000] for name, values in run.data.items()})
    final = (run.estimate.interval[1] - run.estimate.interval[0]) / 2
    assert early.users_needed(final) == pytest.approx(9000, rel=0.2)
    assert early.users_needed(1.0) == 0


def test_a_deterministic_stretch_teaches_nothing():
    world = Threshold(0.1, 0.9)
    data = dict(simulate(world, allocation="uniform")[0].data)
    for name in world.instruments:
        data[f"p_{name}"] = np.where(data["arrival"] < 1000, 0.5, data["instrument"] == name)
    first = analyzed(world, {name: values[:1000] for name, values in data.items()})
    assert analyzed(world, data).interval == pytest.approx(first.interval)


class TestDiagnostics:
    world = Threshold(0.1, 0.5, 0.9)

    @pytest.fixture(scope="class")
    @classmethod
    def data(cls):
        return adaptive(cls.world, budget=6000, batch_size=2000)[0].data

    def warnings(self, data, **changes):
        return " ".join(analyzed(self.world, {**data, **changes}).warnings)

    def test_a_healthy_experiment_has_no_warning_and_the_right_figures(self, data):
        result = analyzed(self.world, data)
        assert result.warnings == ()
        for one, uptake in zip(result.diagnostics.instruments, (0.1, 0.5, 0.9), strict=True):
            assert one.uptake == pytest.approx(uptake, abs=0.05)
            assert one.intent_to_treat == pytest.approx(uptake - 0.1, abs=0.15)
            assert one.assigned == pytest.approx(one.expected, rel=0.1)
        assert result.diagnostics.gain == pytest.approx((1 + 2 * 1.5) / 3, abs=0.07)

    def test_a_nudge_with_a_direct_effect(self, data):
        direct = data["outcome"] + 0.5 * (data["instrument"] == "nudge-1")
        assert "nudges disagree" in self.warnings(data, outcome=direct)

    def test_only_the_users_whose_nudge_was_delivered(self, data):
        delivered = (data["instrument"] != "nudge-2") | (data["arrival"] % 4 > 0)
        assert "do not match the logged" in self.warnings(
            {k: v[delivered] for k, v in data.items()}
        )

    def test_users_who_do_nothing_send_nothing(self, data):
        silent = (data["treatment"] == 0) & (data["arrival"] % 2 == 0)
        assert "different rates" in self.warnings(
            data, outcome=np.where(silent, np.nan, data["outcome"])
        )

    def test_the_latest_users_being_pending_is_no_alarm(self, data):
        pending = np.where(data["arrival"] > 3000, np.nan, data["outcome"])
        assert "different rates" not in self.warnings(data, outcome=pending)

    def test_drift(self, data):
        late = data["arrival"] > 3000
        assert "baseline outcome drifts" in self.warnings(data, outcome=data["outcome"] + late)
        growing = data["outcome"] + late * data["treatment"]
        assert "effect itself" in self.warnings(data, outcome=growing)

    def test_intent_to_treat_is_not_confounded_by_drift(self, data):
        drifted = analyzed(self.world, {**data, "outcome": data["outcome"] + data["arrival"] / 500})
        assert drifted.diagnostics.instruments[1].intent_to_treat == pytest.approx(0.4, abs=0.2)

    def test_many_weak_instruments_without_probabilities(self):
        data = simulate(worlds.iv(100), allocation="uniform")[0].data
        assert "many weak instruments" in str(analyze(data, *ROLES))
