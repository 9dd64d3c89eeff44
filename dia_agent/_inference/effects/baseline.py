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
from dataclasses import replace
from statistics import NormalDist

from ..._models.data.samples import Array, Samples, by_cluster, is_binary
from ..intervals.inversion import (
    EVERYTHING,
    Interval,
    Score,
    Totals,
    normal_quantile,
    wald_interval,
)
from ..result import advice
from ..result.estimate import Estimate
from ..score.scores import Scores

# The baseline must differ from zero at this level. At the estimate's own, the relative change
# would be given just when its interval becomes bounded, and is still absurdly wide.
_CLEARLY = 0.999
# Without this floor, which is the hybrid's own, an end runs off to infinity near the threshold.
_LEAST_CHANCE = 0.1
# The iteration for an end rises to its fixed point, and is there to three digits after so many.
_STEPS = 20
_Found = tuple[float, Interval, Totals]
"""The baseline, its interval, and the sums for the effect over it."""


def with_baseline(result: Estimate, samples: Samples, scores: Scores) -> Estimate:
    """`result` has its effect, with a bounded interval."""
    if not is_binary(samples.treatment) or scores.second_opinion is not None:
        return result
    find = _of_the_moved if result.among == advice.MOVED else _of_everybody
    baseline, (low, high), ratio = find(result, samples, scores)
    if not math.isfinite(baseline + high - low):
        return result
    result = replace(result, baseline=baseline, baseline_interval=(low, high))
    interval = interval_if_clear(ratio, result.level)
    if not (baseline and low * high > 0) or interval == EVERYTHING:
        return result
    sign = math.copysign(1, baseline)  # So that a rise is positive, also from below zero.
    low, high = sorted(sign * end for end in interval)
    return replace(result, relative_change=sign * ratio.effect, relative_interval=(low, high))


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


def _of_the_moved(result: Estimate, samples: Samples, scores: Scores) -> _Found:
    score = _without_pairs(scores.average)
    # About the mean outcome, or a large level would add the noise of the uptake.
    level = float(samples.outcome.mean())
    untreated = (1 - samples.treatment) * (samples.outcome - level)
    column = level * score.treatment - (untreated - untreated.mean())
    (own,) = score._replace(outcome=column).totals()
    (ratio,) = score._replace(treatment=column).totals()
    return own.effect, own.interval(result.level), ratio


def _without_pairs(score: Score) -> Score:
    """The jackknife's extra term is the effect's own, so carry over the factor that it comes to."""
    plain = score._replace(pairs=(0.0, 0.0))
    if score.pairs == plain.pairs:
        return score
    factor = score.totals()[0].squares / (plain.totals()[0].squares or math.inf)
    return plain._replace(inflation=score.inflation * max(factor, 1))


def _of_everybody(result: Estimate, samples: Samples, scores: Scores) -> _Found:
    parts = scores.added_by(samples.treatment)
    added = sum(share * score.root() for share, score in parts)
    baseline = float(samples.outcome.mean()) - added
    per_unit = added / samples.treatment.mean()
    own = (samples.outcome - per_unit * samples.treatment - baseline) / len(samples)
    # Weak nudges widen the effect's interval beyond Wald's, and so these too.
    reach = (result.interval[1] - result.interval[0]) / 2 / normal_quantile(result.level)
    widening = max(reach / (result.std_error or math.inf), 1)
    of_baseline = by_cluster(own, samples.cluster)
    of_baseline -= widening * sum(share * _influence(score) for share, score in parts)
    variance = float(of_baseline @ of_baseline)
    covariance = widening * float(_influence(scores.average) @ of_baseline)
    change = result.effect / (baseline or math.nan)
    ratio = Totals(
        effect=change,
        slope=baseline,
        squares=max(reach**2 - 2 * change * covariance + change**2 * variance, 0),
        cross=covariance - change * variance,
        slope_squares=variance,
    )
    return baseline, wald_interval(baseline, math.sqrt(variance), result.level), ratio


def _influence(score: Score) -> Array:
    terms, slopes = score.terms(score.root())
    influence: Array = math.sqrt(score.inflation) * terms / (slopes.sum() or math.nan)
    return influence
