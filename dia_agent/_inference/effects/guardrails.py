"""Each nudge against the control on a metric that must not suffer, valid however often one looks.

Take the users who got the nudge (B = 1) or the control, with the logged odds e : 1 - e. Let r be
the metric less its recent level. If the nudge does nothing, B is a coin whatever r is, so by
Bennett's inequality, for any bet c,

    exp(c S - C(c)),    S = sum (B - e) r,    C(c) = sum e (1 - e) (exp(c |r|) - 1 - c |r|)

is a supermartingale, and so is its mean over a grid of bets. By Ville's inequality it ever passes
1 / alpha with a chance of alpha at most. That needs no large counts, so one unsubscriber among a
rare nudge's three users raises no alarm. Bonferroni's correction shares alpha out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._models.data.samples import Array, Samples, chunks
from ..._models.first_stage.drift import detrended
from ..._results.guardrail import Guardrail
from ..intervals.inversion import EVERYTHING

# Over the metric's scale. The best bet is about the logarithm of the ratio of two rare rates, so
# these reach from twenty times as many to a difference that takes a million users.
_BETS = 3.0 * 2.0 ** (-np.arange(19) / 2)
# Of alpha: the share for the side of harm, which is the side that is acted on.
_FOR_HARM = 0.8
# Users behind the recent level: enough for a rare event to have occurred among them.
_TRAIL = 1_000
# Of an exponent. A bet that gets there is lost anyway.
_LARGEST = 200.0
# A value is extreme if it lies this many times as far from the median as the farthest ordinary
# one. All are ordinary but for the farthest few, and this share of those that are not the median.
_EXTREME, _FEW, _FEW_SHARE = 3.0, 2, 0.01
# The normal quantile for four times in five.
_Z_OF_POWER = 0.8416


def compared(
    sums: GuardrailSums,
    scaling: Scaling,
    samples: Samples,
    metric: str,
    *,
    rise_harms: bool,
    level: float,
    comparisons: int,
) -> list[Guardrail]:
    """The `level` holds for all looks and `comparisons`. The `samples` name the instruments."""
    control, arms, scale = samples.nudges.control or 0, len(samples.instruments), scaling.scale
    threshold, other_side = np.log(comparisons / (1 - level) / np.array([_FOR_HARM, 1 - _FOR_HARM]))
    thresholds = np.array([threshold, other_side] if rise_harms else [other_side, threshold])

    sign = 1 if rise_harms else -1
    wealth = np.logaddexp.reduce(sign * sums.score[:, None] * _BETS - sums.cost, axis=1)
    harms = wealth - math.log(len(_BETS)) > threshold
    results = []
    for z in (z for z in range(arms) if z != control):
        mean, usual = (
            total / weight if weight else math.nan
            for total, weight in zip(sums.totals[:, z], sums.weights[:, z], strict=True)
        )
        (low, high), detectable = EVERYTHING, math.inf
        if sums.squares and not math.isnan(mean - usual):
            low, high = (scale * end for end in sums.interval(z, thresholds))
            low, high = min(low, mean - usual), max(high, mean - usual)
            detectable = scale * sums.detectable(z, threshold)
            # At zero the test above is exact and sharper, so it decides that side.
            if rise_harms:
                low = max(low, 0.0) if harms[z] else min(low, 0.0)
            else:
                high = min(high, 0.0) if harms[z] else max(high, 0.0)
        results.append(
            Guardrail(
                metric=metric,
                nudge=samples.instruments[z],
                control=samples.instruments[control],
                n=int(sums.assigned[z]),
                mean=float(mean),
                control_mean=float(usual),
                difference=float(mean - usual),
                interval=(float(low), float(high)),
                harms=bool(harms[z]),
                detectable=float(detectable),
                capped=int(sums.capped),
            )
        )
    return results


class Scaling(NamedTuple):
    """It does not depend on who got which nudge, so the test stays exact.

    Values are kept between `low` and `high`. One huge value would set the scale of every bet, and
    so hide any harm among the rest.
    """

    low: float
    high: float
    scale: float

    @classmethod
    def fit(cls, samples: Samples) -> Scaling:
        values = samples.outcome[samples.left_to_chance()]
        median = float(np.median(values)) if len(values) else 0.0
        distances = np.sort(np.abs(values[values != median] - median))
        few = _FEW + int(_FEW_SHARE * len(distances))
        reach = _EXTREME * distances[-few - 1] if len(distances) > few else math.inf
        squares = detrended(values.clip(median - reach, median + reach), _TRAIL) ** 2
        # 1 for a rare event of size 1, and 1.7 standard deviations for a normal metric.
        scale = math.sqrt(squares @ squares / squares.sum()) if squares.any() else 1.0
        return cls(median - reach, median + reach, scale)


@dataclass(frozen=True)
class GuardrailSums:
    """For each instrument, over its own users and the control's."""

    assigned: Array
    users: Array
    """Those who were left to chance."""
    capped: int
    squares: float
    score: Array
    seen: Array
    expected: Array
    cost: Array
    weights: Array
    totals: Array
    """Of the overlap weights, and of the metric under them: the nudge's, then the control's."""

    @classmethod
    def of(cls, samples: Samples, scaling: Scaling) -> GuardrailSums:
        random = samples.take(samples.left_to_chance())
        values = random.outcome.clip(scaling.low, scaling.high)
        sums = cls.of_residuals(
            replace(random, outcome=values), detrended(values, _TRAIL) / scaling.scale
        )
        assigned = np.bincount(samples.instrument, minlength=len(samples.instruments))
        return replace(sums, assigned=assigned, capped=int((values != random.outcome).sum()))

    @classmethod
    def of_residuals(cls, samples: Samples, residual: Array) -> GuardrailSums:
        assert samples.probabilities is not None
        control, arms = samples.nudges.control or 0, len(samples.instruments)
        (score, seen, expected), cost = np.zeros((3, arms)), np.zeros((arms, len(_BETS)))
        weights, totals = np.zeros((2, 2, arms))
        for rows in chunks(0, len(samples), arms):
            propensities, z = samples.probabilities(rows), samples.instrument[rows, None]
            odds = propensities / np.maximum(propensities + propensities[:, [control]], 1e-300)
            own, others = (z == np.arange(arms)) * (1 - odds), (z == control) * odds
            variance, r = own * odds + others * (1 - odds), residual[rows]
            stakes = np.minimum(np.abs(r)[:, None] * _BETS, _LARGEST)
            score += r @ (own - others)
            seen += r**2 @ (own - others) ** 2
            expected += r**2 @ variance
            cost += variance.T @ (np.expm1(stakes) - stakes)
            weights += own.sum(axis=0), others.sum(axis=0)
            totals += samples.outcome[rows] @ own, samples.outcome[rows] @ others
        users, squares = np.bincount(samples.instrument, minlength=arms), float(residual @ residual)
        return cls(users, users, 0, squares, score, seen, expected, cost, weights, totals)

    def detectable(self, z: int, threshold: float) -> float:
        """The difference that these users would show four times in five."""
        score = ((self.cost[z] + threshold + math.log(len(_BETS))) / _BETS).min()
        for _ in range(3):  # Newton's method, since the other bets add to the best one's wealth.
            wealths = score * _BETS - self.cost[z] - threshold - math.log(len(_BETS))
            total = np.logaddexp.reduce(wealths)
            score -= total / (np.exp(wealths - total) @ _BETS)
        # A rare event's variance grows with its count, which matters only where that is small.
        spread = math.sqrt(self.expected[z] + score * self.weights[0, z] / self.users[z])
        return float((score + _Z_OF_POWER * spread) / self.weights[0, z])

    def interval(self, z: int, thresholds: Array) -> tuple[float, float]:
        """The differences that no bet refutes, by the thresholds of the low and the high end.

        A nudge that changes a rare event's rate changes its variance too. So the cost follows the
        variance that was seen if that is larger, and grows with the difference as a Poisson's does.
        """
        inflation = max(self.seen[z] / self.expected[z], 1) if self.expected[z] else 1
        needed = inflation * self.cost[z] + thresholds[:, None] + math.log(len(_BETS))
        reach = (needed / -np.expm1(-_BETS)).min(axis=1)
        return tuple((self.score[z] + np.array([-1, 1]) * reach) / self.weights[0, z])
