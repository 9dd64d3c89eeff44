"""Both intervals, against a calculation that shares no code with them and solves by bisection."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from dia_agent._inference.intervals.inversion import Score


@pytest.fixture(params=[(0, 0.95), (1, 0.95), (2, 0.8), (3, 0.99)])
def case(request):
    """A confounded, skewed sample, so that every term of both formulas matters."""
    seed, level = request.param
    rng, count = np.random.default_rng(seed), 1500
    nudged, hidden = rng.random(count) < 0.3, rng.random(count)
    treatment = 1.0 * (hidden < 0.2 + 0.4 * nudged)
    outcome = 2 * treatment - 3 * hidden + rng.lognormal(0, 1.2, count)
    return Score(nudged - 0.3, outcome - outcome.mean(), treatment - treatment.mean()), level


def terms(score, effect):
    return score.weight * (score.outcome - effect * score.treatment)


def t_statistic(score, effect):
    return terms(score, effect).sum() / np.linalg.norm(terms(score, effect))


def root_and_skewness(score):
    root = optimize.brentq(lambda effect: t_statistic(score, effect), -50, 50, xtol=1e-13)
    return root, abs(stats.skew(terms(score, root))) / len(score.weight) ** 0.5


def inverted(score, critical):
    root = root_and_skewness(score)[0]

    def excess(effect):
        return abs(t_statistic(score, effect)) - critical

    return optimize.brentq(excess, -1e3, root), optimize.brentq(excess, root, 1e3)


def test_the_interval_inverts_the_t_test_with_edgeworth_s_term(case):
    score, level = case
    z, (root, skewness) = stats.norm.ppf(0.5 + level / 2), root_and_skewness(score)
    critical = z + skewness**2 * z * (z**2 + 3) * (z**2 - 1) / 18
    (totals,) = score.totals()
    assert critical > z + 1e-4 and totals.effect == pytest.approx(root, rel=1e-9)
    assert totals.interval(level) == pytest.approx(inverted(score, critical), rel=1e-8)


def test_the_sequential_interval_ends_where_the_mixture_martingale_reaches_its_bound(case):
    score, level = case
    time = score.weight @ score.weight / np.mean(score.treatment**2) / 50

    def wealth(z):
        def bet(rate):
            return np.exp(rate * z * time**0.5 - rate**2 * time / 2 + stats.norm.logpdf(rate))

        return integrate.quad(bet, -20, 20, points=[0])[0]

    z, skewness = (
        optimize.brentq(lambda z: wealth(z) - 1 / (1 - level), 1, 8),
        root_and_skewness(score)[1],
    )

    def halls_transform(t):
        return t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6

    critical = -optimize.brentq(lambda t: halls_transform(t) + z, -100, 0)
    (totals,) = score.totals()
    assert totals.sequential_interval(level) == pytest.approx(inverted(score, critical), rel=1e-6)
