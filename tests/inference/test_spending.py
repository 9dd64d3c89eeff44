"""The planned looks' critical values, against other ways to the same probabilities."""

import numpy as np
import pytest
from scipy import stats

from dia_agent._inference.intervals.outlook import Horizon, Look, Outlook
from dia_agent._inference.intervals.spending import (
    critical_values,
    planned_looks,
    usual_critical_values,
)


@pytest.mark.parametrize("variances", [[1, 2, 3, 4], [1, 1.01, 30, 900], [50, 60, 61, 61.5]])
def test_the_looks_spend_what_they_may_by_the_multivariate_normal(variances):
    shares, sizes = [0.25, 0.5, 0.75, 1], np.array(variances, float)
    critical = np.array(critical_values(shares, variances, 0.9))
    correlation = np.sqrt(np.minimum.outer(sizes, sizes) / np.maximum.outer(sizes, sizes))
    for count in range(1, 5):
        normal = stats.multivariate_normal(cov=correlation[:count, :count], seed=0)
        inside = normal.cdf(critical[:count], lower_limit=-critical[:count])
        assert 1 - inside == pytest.approx(0.095 * shares[count - 1] ** 3, abs=3e-4)


def test_on_brownian_motion_they_cost_three_points_of_power_and_save_a_quarter():
    shares = np.arange(1, 21) / 20
    noise = np.random.default_rng(0).normal(size=(100_000, 20)).cumsum(axis=1) / 20**0.5
    null, real = (abs(noise + drift * shares) / shares**0.5 for drift in (0, 2.8))
    critical = usual_critical_values(0.95)
    assert (null > critical).any(axis=1).mean() == pytest.approx(0.0475, abs=0.002)
    is_clear = real > critical
    assert is_clear.any(axis=1).mean() > 0.765
    assert np.where(is_clear.any(axis=1), shares[is_clear.argmax(axis=1)], 1).mean() < 0.75


def test_a_tiny_budget_has_a_look_at_each_user():
    assert planned_looks(Horizon(3)).tolist() == [1, 2, 3]


def test_the_predictive_power_is_that_of_drawing_the_effect_and_then_the_rest():
    rng, outlook = np.random.default_rng(0), Outlook(400, 1.1, 1 / 400, (Look(1000, 2.16),))
    drift = rng.normal(1.1 / 400**0.5, 400**-0.5, 400_000)
    final = (1.1 * 400**0.5 + rng.normal(600 * drift, 600**0.5)) / 1000**0.5
    assert outlook.predictive_power(1000) == pytest.approx(np.mean(abs(final) > 2.16), abs=0.003)


def test_a_budget_just_short_of_the_last_look_still_has_the_one_before():
    outlook = Outlook(5000, 1.5, 1 / 5000, (Look(9500, 2.25), Look(10_000, 2.16)), 3.9)
    assert outlook.predictive_power(9900) == pytest.approx(
        outlook.predictive_power(10_000), abs=0.1
    )
