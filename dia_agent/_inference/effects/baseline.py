"""The mean outcome without the treatment, of the users whose effect is reported.

Among those whom the nudges move, it is Abadie's: the nudge takes those users out of the untreated,
so what it does to (1 - A) Y, over what it does to 1 - A, is their mean. With the effect's own
weights h, both are about the same users, and the relative change is the root of one more score:

    sum_i h_i (Y~_i - change * B_i),    E[h B] = baseline * E[h A]

Among all users, it is the mean outcome less what the treatment has added to it.

A dose has no baseline: the users whom it moves start from many doses, and few perhaps from none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Annotated, NamedTuple

import numpy as np

from ..._models.data.samples import Array, Samples, by_cluster
from ..intervals.inversion import (
    EVERYTHING,
    Interval,
    Score,
    ScoreSums,
    Totals,
    normal_quantile,
    wald_interval,
)
from ..result.parts import Effect
from ..score.scores import Scores
from ..sums import LATEST, Weighted

# The baseline must differ from zero at this level. At the estimate's own, the relative change
# would be given just when its interval becomes bounded, and is still absurdly wide.
_CLEARLY = 0.999
# Without this floor, which is the hybrid's own, an end runs off to infinity near the threshold.
_LEAST_CHANCE = 0.1
# The iteration for an end rises to its fixed point, and is there to three digits after so many.
_STEPS = 20


class Baseline(NamedTuple):
    mean: float = math.nan
    interval: Interval = EVERYTHING
    relative_change: float = math.nan
    relative_interval: Interval = EVERYTHING

    @classmethod
    def of(cls, mean: float, interval: Interval, ratio: Totals, level: float) -> Baseline:
        """`ratio` has the sums for the effect over it."""
        low, high = interval
        if not math.isfinite(mean + high - low):
            return cls()
        relative = interval_if_clear(ratio, level)
        if not (mean and low * high > 0) or relative == EVERYTHING:
            return cls(mean, interval)
        sign = math.copysign(1, mean)  # So that a rise is positive, also from below zero.
        low, high = sorted(sign * end for end in relative)
        return cls(mean, interval, sign * ratio.effect, (low, high))


def interval_if_clear(ratio: Totals, level: float) -> Interval:
    """The ratio's interval, to hold among the runs in which its denominator is clear of zero.

    Those runs have a denominator that came out large, so the usual interval is too short on one
    side. That end takes its tail from the normal cut off at the threshold, as in the hybrid of
    Andrews, Kitagawa and McCloskey ("Inference on Winners").
    """
    margin = math.sqrt(ratio.strength) - normal_quantile(max(_CLEARLY, level))
    if not margin > 0:
        return EVERYTHING
    low, high = (_selective_end(ratio, level, margin, side) for side in (0, 1))
    return (low, high) if math.isfinite(high - low) else EVERYTHING


def _selective_end(ratio: Totals, level: float, margin: float, side: int) -> float:
    stricter = level
    for _ in range(_STEPS):
        end = ratio.interval(stricter)[side]
        correlation = _correlation(ratio, end)
        if not correlation > 0:  # The choice of runs makes a miss on this side no likelier.
            break
        chance_of_clear = NormalDist().cdf(margin / correlation - normal_quantile(stricter))
        stricter = 1 - (1 - level) * max(chance_of_clear, _LEAST_CHANCE)
    return end


def _correlation(ratio: Totals, end: float) -> float:
    """Between the errors of the score at `end` and of the denominator, each away from zero."""
    step = end - ratio.effect
    variance = ratio.squares - 2 * step * ratio.cross + step**2 * ratio.slope_squares
    covariance = math.copysign(1, step) * (step * ratio.slope_squares - ratio.cross)
    return covariance / math.sqrt(variance * ratio.slope_squares) if variance > 0 else 0.0


@dataclass(frozen=True)
class OfTheMoved:
    scores: ScoreSums
    """Of the baseline, and of the effect over it."""

    @classmethod
    def of(cls, samples: Samples, scores: Scores, usual: float) -> OfTheMoved:
        """About the `usual` outcome, or a large level would add the noise of the uptake."""
        score = _without_pairs(scores.average)
        untreated = (1 - samples.treatment) * (samples.outcome - usual)
        column = usual * score.treatment - (untreated - untreated.mean())
        return cls(
            ScoreSums.of_each([score._replace(outcome=column), score._replace(treatment=column)])
        )

    def baseline(self, result: Effect, level: float) -> Baseline:
        own, ratio = self.scores.totals()
        return Baseline.of(own.effect, own.interval(level), ratio, level)


def _without_pairs(score: Score) -> Score:
    """The jackknife's extra term is the effect's own, so carry over the factor that it comes to."""
    plain = score._replace(pairs=(0.0, 0.0))
    if score.pairs == plain.pairs:
        return score
    factor = score.totals()[0].squares / (plain.totals()[0].squares or math.inf)
    return plain._replace(inflation=score.inflation * max(factor, 1))


@dataclass(frozen=True)
class OfEverybody:
    """The plain columns are 1, the treatment, and the outcome less the usual one.

    The weighted ones are each score's terms at no effect, and then their slopes. The first score
    is the effect's, and the others make up what the treatment has added.
    """

    usual: Annotated[float, LATEST]
    inflation: Annotated[float, LATEST]
    shares: Array
    """The factor on each of the other scores' roots, times the users."""
    plain: Array
    weighted: Annotated[Array, Weighted(1)]
    plain_products: Array
    mixed_products: Annotated[Array, Weighted(1)]
    weighted_products: Annotated[Array, Weighted(2)]

    @classmethod
    def of(cls, samples: Samples, scores: Scores, usual: float) -> OfEverybody:
        shares, parts = zip(*scores.added_by(samples.treatment), strict=True)
        columns = np.ones(len(samples)), samples.treatment, samples.outcome - usual
        plain = np.array([by_cluster(column, samples.cluster) for column in columns])
        terms = np.array([score.terms(0) for score in (scores.average, *parts)])
        weighted = np.concatenate(terms.swapaxes(0, 1))
        sums = len(samples) * np.array(shares), plain.sum(axis=1), weighted.sum(axis=1)
        products = plain @ plain.T, plain @ weighted.T, weighted @ weighted.T
        return cls(usual, scores.average.inflation, *sums, *products)

    def baseline(self, result: Effect, level: float) -> Baseline:
        (users, taken, outcomes), (terms, slopes) = self.plain, self.weighted.reshape(2, -1)
        slopes = np.where(slopes == 0, math.nan, slopes)
        added = float(self.shares @ (terms / slopes)[1:])
        mean = (outcomes - added) / users
        # Each of these is a combination of all columns, which gives every user's influence.
        influences = np.hstack([np.eye(len(terms)), -np.diag(terms / slopes)]) / slopes[:, None]
        influences = np.pad(math.sqrt(self.inflation) * influences, ((0, 0), (3, 0)))
        own = np.pad([-mean, -added / taken, 1], (0, len(self.weighted))) / users
        # Weak nudges widen the effect's interval beyond Wald's, and so these too.
        reach = (result.interval[1] - result.interval[0]) / 2 / normal_quantile(level)
        widening = max(reach / (result.std_error or math.inf), 1)
        own -= widening * self.shares @ influences[1:] / users
        mixed = self.mixed_products
        products = np.block([[self.plain_products, mixed], [mixed.T, self.weighted_products]])
        variance = float(np.maximum(own @ products @ own, 0))
        covariance = widening * float(influences[0] @ products @ own)
        baseline = float(self.usual + mean)
        change = result.effect / (baseline or math.nan)
        ratio = Totals(
            effect=change,
            slope=baseline,
            squares=max(reach**2 - 2 * change * covariance + change**2 * variance, 0),
            cross=covariance - change * variance,
            slope_squares=variance,
        )
        interval = wald_interval(baseline, math.sqrt(variance), level)
        return Baseline.of(baseline, interval, ratio, level)
