"""The methods behind one interface: the scores of everything that an estimate reports."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._models.information import at, information, typical, weighted_sum
from .._models.linear_columns import LinearColumns
from .._models.samples import Array, Samples, spaced
from .._results.findings import Finding
from . import advice
from .intervals import Score
from .martingale import Martingale
from .textbook import Textbook

Serving = Callable[[Array], Array]
"""From row numbers of enrolled users to the probabilities that such users would get now."""

# From here on, strata take so much out of HC0 that `std_error` is corrected like the interval.
_MOST_INFLATION = 1.25
# Of the users. Fewer whose effect cannot be measured hardly move the average.
_MOST_UNMOVED = 0.05


@dataclass(frozen=True, kw_only=True)
class Scores:
    method: str
    average: Score
    within: Callable[[Array], Score]
    """For the users of some row numbers."""
    slopes: list[Score]
    added_by: Callable[[Array], list[tuple[float, Score]]]
    """Given the treatments: factors on scores' roots that sum to the mean of effect * treatment."""
    outcome: Array
    """Less a prediction that ignores the instrument; so is `treatment`."""
    treatment: Array
    rate: float
    """What each further user adds to 1 / std_error^2."""
    strength: float | None = None
    """The first stage's F, where the score's own t statistic would flatter it."""
    second_opinion: Score | None = None
    """The intervals must hold this score's too."""
    plain_error: bool = False
    """Whether `std_error` is the textbook's, without the score's inflation."""
    gain: float = math.nan
    gain_over_fixed: float = math.nan
    findings: tuple[Finding, ...] = ()

    @property
    def residual(self) -> Array:
        return self.average.outcome - self.average.root() * self.average.treatment


def martingale_scores(
    samples: Samples, enrolled: Samples, m: Array, varies: bool, serving: Serving | None
) -> Scores:
    """`m` is the intercept and the effect modifiers, centred on the enrolled users."""
    fit = Martingale.fit(samples, varies=varies)
    scores = [fit.average(enrolled.covariates), *fit.slopes(m)]
    if m.shape[1] > 1:
        for column, score in zip(*fit.jointly(scores[0], m), strict=True):
            scores[column] = score
    elif varies:  # The neural estimator lets the effect vary with any covariate.
        columns = LinearColumns.fit(samples.covariates).centred_on(enrolled.covariates)
        scores[0] = fit.jointly(scores[0], columns(samples.covariates, intercept=True))[1][0]
    unmoved = advice.filled(advice.UNMOVED, share=fit.terms.unmoved)
    return Scores(
        method="probability-centred score",
        average=scores[0],
        within=fit.within,
        slopes=scores[1:],
        added_by=lambda taken: [(float(taken.mean()), fit.on_the_treated(taken))],
        outcome=fit.outcome(),
        treatment=fit.terms.treatment,
        rate=_rate(enrolled, fit, scores[0], serving),
        gain=_gain(samples, fit),
        gain_over_fixed=_gain_over_fixed(samples, fit),
        findings=(unmoved,) if varies and fit.terms.unmoved > _MOST_UNMOVED else (),
    )


def textbook_scores(textbook: Textbook, m: Array, *, centred: bool) -> Scores:
    """2SLS, or the jackknife where the instruments are so many that 2SLS is biased."""
    is_biased = textbook.is_biased
    fit = textbook.jackknife() if is_biased else textbook.two_stage(corrected=True)
    average, *slopes = map(fit.slope, range(len(fit.slopes)))
    # A first stage fitted on the same rows looks strong by chance, which the jackknife sees.
    is_overfitted = textbook.excluded > 1 and not is_biased
    is_weak = textbook.first_stage_f < advice.WEAK
    two_stage = "probability-centred 2SLS" if centred else "textbook 2SLS"
    return Scores(
        method="jackknife IV" if is_biased else two_stage,
        average=average,
        within=fit.within,
        slopes=slopes,
        added_by=lambda taken: list(zip(taken @ m / len(m), [average, *slopes], strict=True)),
        outcome=fit.residual + fit.effects * average.treatment,
        treatment=average.treatment,
        rate=1 / (len(average.weight) * average.totals()[0].std_error ** 2 or math.nan),
        strength=textbook.first_stage_f if is_overfitted else None,
        second_opinion=textbook.jackknife().slope(0) if is_overfitted and is_weak else None,
        plain_error=not is_biased and fit.inflation < _MOST_INFLATION,
        findings=(advice.MANY_WEAK,) if is_biased else (),
    )


def _sample_size(samples: Samples) -> int:
    """Users to evaluate tables of (users, K) on: enough for a percent or two."""
    return int(np.clip(40_000 // len(samples.instruments), 200, 2000))


def _rate(enrolled: Samples, fit: Martingale, average: Score, serving: Serving | None) -> float:
    """Under the policy in service or, where that is not known, the one that served last."""
    assert enrolled.probabilities is not None
    count = len(enrolled)
    if serving is None:
        rows = np.arange(count - min(count // 10, _sample_size(enrolled)), count)
        propensities = enrolled.probabilities(rows)
    else:
        rows = spaced(count, _sample_size(enrolled))
        propensities = serving(rows)
    uptake, variance = fit.terms.latest.tables(fit.features(enrolled.covariates[rows]))
    per_user = float(typical(information(propensities, uptake, variance), varies=fit.varies))
    terms, _ = average.terms(average.root())
    noise = float(terms @ terms) / (float(average.weight**2 @ fit.terms.variance) or math.nan)
    return per_user / (noise + per_user * average.extra_variance or math.nan)


def _gain(samples: Samples, fit: Martingale) -> float:
    """The information that the logged policies gave, over what a uniform split would have."""
    assert samples.probabilities is not None
    rows = spaced(len(samples), _sample_size(samples))
    propensities, x = samples.probabilities(rows), fit.x[rows]
    uniform = (propensities > 0) / np.count_nonzero(propensities, axis=1)[:, None]
    uptakes = fit.terms.latest.uptake.draws(x, 8, np.random.default_rng(0))
    variance = fit.terms.latest.tables(x)[1]

    def total(table: Array) -> float:
        periods = np.array_split(information(table, uptakes, variance), min(20, len(rows)), axis=1)
        return float(sum(typical(period, varies=fit.varies).sum() for period in periods))

    return total(propensities) / (total(uniform) or math.nan)


def _gain_over_fixed(samples: Samples, fit: Martingale) -> float:
    """The information that the score really had, over that of the fixed split with a control.

    That split gives half of the users the control and the rest any nudge, and pools the nudges.
    """
    control = samples.nudges.control
    if control is None:
        return math.nan
    assert samples.probabilities is not None
    # Both come from the shrunken uptakes, since the raw ones flatter the nudges that were lucky.
    terms, rows = fit.terms, spaced(len(samples), 10 * _sample_size(samples))
    uptake, variance = terms.latest.tables(fit.x[rows])
    moved = at(uptake, samples.instrument[rows]) - weighted_sum(samples.probabilities(rows), uptake)
    weight = terms.weight[rows]
    own = np.mean(weight * moved) ** 2 / (np.mean(weight**2 * terms.variance[rows]) or math.nan)

    uptake, variance = uptake.mean(axis=0), variance.mean(axis=0)
    lift = np.delete(uptake, control).mean() - uptake[control]
    fixed = lift**2 / (2 * (np.delete(variance, control).mean() + variance[control]))
    return float(own / (fixed or math.nan))
