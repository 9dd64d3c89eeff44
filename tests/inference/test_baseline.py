"""The baseline, the relative change and the headline that gives them."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

from benchmarks.deciding import Level, Retention, Varying
from dia_agent import Experiment, analyze, simulate, worlds
from dia_agent._inference.effects.baseline import interval_if_clear
from dia_agent._inference.intervals.inversion import EVERYTHING, Totals

LABELS = {"treatment": "doing a lesson", "outcome": "retention", "nudges": "the reminders"}


def estimate(world, allocation="adaptive", **fields):
    definition = world.experiment(**{"budget": 40_000, "batch_size": 10_000} | fields)
    return simulate(world, definition, allocation=allocation)[0].estimate


@pytest.mark.parametrize("allocation", ["adaptive", "fixed"])
def test_the_baseline_is_that_of_the_users_who_are_moved(allocation):
    found = estimate(Retention(), allocation, budget=100_000)
    low, high = found.baseline_interval
    assert low < 0.38 < high and low > 0.3  # The untreated as a whole have under 0.26.
    assert found.relative_interval[0] < 0.2 / 0.38 < found.relative_interval[1]
    assert found.relative_change == pytest.approx(found.effect / found.baseline)


def test_it_is_abadie_s_by_another_library():
    world = Level(base=5, lift=1)
    data = pd.DataFrame(simulate(world, world.experiment(), allocation="fixed")[0].data)
    data["instrument"] = 1 * (data.instrument != "none")
    found, untreated = analyze(data, "instrument", "treatment", "outcome"), 1 - data.treatment
    fit = IV2SLS(untreated * data.outcome, np.ones(len(data)), untreated, data.instrument).fit()
    assert found.baseline == pytest.approx(fit.params.iloc[-1])
    half_width = np.ptp(found.baseline_interval) / 2
    assert half_width == pytest.approx(1.96 * fit.std_errors.iloc[-1], rel=0.05)


@pytest.mark.parametrize("allocation", ["adaptive", "fixed"])
def test_an_average_over_all_users_has_the_baseline_of_all(allocation):
    found = estimate(Varying(base=2, lift=1), allocation, effect_modifiers=["x"])
    low, high = found.baseline_interval
    assert found.among == "all enrolled users" and 1.8 < low < 2 < high < 2.2


def test_a_baseline_near_zero_has_no_relative_change_and_a_negative_one_keeps_its_sign():
    near, below = estimate(Level(base=0, lift=1)), estimate(Level(base=-4, lift=1))
    assert math.isnan(near.relative_change) and "relative" not in near.headline
    assert near.to_dict()["relative_change"] is None
    assert below.relative_interval[0] < 0.25 < below.relative_interval[1]


@pytest.mark.parametrize(("baseline", "correlation"), [(2.3, -0.6), (-3, 0.2), (3, 0.9), (9, -0.6)])
def test_the_interval_holds_among_the_runs_that_give_it(baseline, correlation):
    covariance = [[1, correlation], [correlation, 1]]
    draws = np.random.default_rng(0).multivariate_normal([baseline / 2, baseline], covariance, 8000)
    ours, usual = [], []
    for effect, level in draws.tolist():
        change = effect / level
        ratio = Totals(
            change, level, 1 - 2 * change * correlation + change**2, correlation - change, 1
        )
        if (interval := interval_if_clear(ratio, 0.95)) != EVERYTHING:
            ours.append(interval[0] < 0.5 < interval[1])
            usual.append(ratio.interval(0.95)[0] < 0.5 < ratio.interval(0.95)[1])
    assert 0.94 < np.mean(ours) < 0.99
    assert (np.mean(usual) < 0.9) == (baseline == 2.3)


def test_a_dose_has_no_baseline():
    found = estimate(worlds.gym(), budget=20_000, search={"steps": 0})
    assert math.isnan(found.baseline) and "ach unit of the treatment" in found.headline


@pytest.mark.parametrize(
    ("lift", "start"),
    [
        (0.2, "Doing a lesson raises retention from"),
        (-0.15, "Doing a lesson lowers retention from"),
    ],
)
def test_the_headline_has_the_labels_and_each_figure(lift, start):
    found = estimate(Retention((0.1, 0.4, 0.4, 0.4), lift=lift), "fixed", labels=LABELS)
    journey = f"{found.baseline:.0%} to {found.baseline + found.effect:.0%}"
    assert found.headline.startswith(f"{start} {journey} among the users whom ")
    assert (
        f"{100 * abs(found.effect):.0f} points {'more' if lift > 0 else 'less'}" in found.headline
    )
    assert f"relative change of {abs(found.relative_change):.0%} (" in found.headline
    assert "({:.0%} to {:.0%})".format(*found.baseline_interval) in found.headline


@pytest.mark.parametrize(
    ("world", "baseline", "effect", "journey"),
    [
        (Level(), 100.0, 0.57, "from 100 to 100.57 "),
        (Retention(), 0.384, 0.006, "from 38.4% to 39% "),
    ],
)
def test_rounding_does_not_change_a_small_effect(world, baseline, effect, journey):
    found = estimate(world, "fixed", budget=5000)
    found = replace(found, baseline=baseline, effect=effect, interval=(effect / 2, 1.5 * effect))
    assert journey in found.headline


def test_no_clear_effect_is_no_journey():
    found = estimate(Retention((0.1, 0.4, 0.4, 0.4), lift=0.2), "uniform", labels=LABELS)
    found = replace(found, interval=(-0.01, 0.41))
    assert found.headline.startswith(
        "No clear effect of doing a lesson on retention among the users whom the reminders move."
    )


def test_a_label_for_nothing_is_refused():
    with pytest.raises(ValueError, match="labels has 'outcom'"):
        Experiment(name="e", instruments=["a", "b"], budget=1, labels={"outcom": "x"})
