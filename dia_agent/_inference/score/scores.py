"""The methods behind one interface: the scores of everything that an estimate reports."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._models.data.linear_columns import LinearColumns
from ..._models.data.samples import Array, Covariates, Samples, spaced
from ..._models.policy.information import information, typical
from ..._results.findings import Finding
from ..diagnostics import homogeneity
from ..effects.gain import gain_over_fixed, gain_over_uniform, sample_size
from ..intervals.inversion import Score, ScoreSums
from ..result import advice
from .martingale import Martingale
from .tsls import Tsls

Serving = Callable[[Array], Array]
"""From row numbers of enrolled users to the probabilities that such users would get now."""

# From here on, strata take so much out of HC0 that `std_error` is corrected like the interval.
_MOST_INFLATION = 1.25
# Of the users. Fewer whose effect cannot be measured hardly move the average.
_MOST_UNMOVED = 0.05


class Yield(NamedTuple):
    """What the design is worth."""

    rate: float
    """What each further user adds to 1 / std_error^2."""
    gain: float = math.nan
    gain_over_fixed: float = math.nan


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
    residual: Array
    """The `average`'s outcome, less about the effect times its treatment."""
    yields: Callable[[float, int], Yield]
    """Given the squared terms over the model's `variance` of them, and the users behind those."""
    variance: Array | None = None
    strength: float | None = None
    """The first stage's F, where the score's own t statistic would flatter it."""
    second_opinion: Score | None = None
    """The intervals must hold this score's too."""
    plain_error: bool = False
    """Whether `std_error` is the textbook's, without the score's inflation."""
    is_levelled: bool = False
    """Whether users differ over time, so that each period counts by their number."""
    uptake: Callable[[Array], Array] | None = None
    """The latest model's (rows or 1, K), for some row numbers."""
    findings: tuple[Finding, ...] = ()

    def part(self, rows: slice) -> Scores:
        """With its columns cut to these rows. Its functions are still of all."""
        columns = {name: getattr(self, name)[rows] for name in ("outcome", "treatment", "residual")}
        return replace(self, average=self.average.part(rows), **columns)


def martingale_scores(
    fit: Martingale,
    samples: Samples,
    enrolled: Samples,
    population: Covariates,
    m: Array,
    serving: Serving | None,
) -> Scores:
    """For a `fit` whose models were refitted as the samples came.

    `m` is the intercept and the effect modifiers, centred on the `population`.
    """
    within = fit.within(slice(None))
    ends = np.array([rows.stop for rows in homogeneity.periods(len(samples))] or [len(samples)])
    if is_levelled := samples.in_order and users_differ(samples, fit, ScoreSums.of(within, ends)):
        fit = fit.levelled(samples)
    scores = scores_of(fit, samples, enrolled, population, m, serving)
    parts = [scores.average, *scores.slopes]
    if m.shape[1] > 1:
        for column, score in zip(*fit.jointly(scores.average, m), strict=True):
            parts[column] = score
    elif fit.varies:  # The neural estimator lets the effect vary with any covariate.
        columns = LinearColumns.fit(samples.covariates).centred_on(population)
        parts[0] = fit.jointly(scores.average, columns(samples.covariates, intercept=True))[1][0]
    residual = parts[0].outcome - np.nan_to_num(parts[0].root()) * parts[0].treatment
    return replace(
        scores, average=parts[0], slopes=parts[1:], residual=residual, is_levelled=is_levelled
    )


def scores_of(
    fit: Martingale,
    samples: Samples,
    enrolled: Samples,
    population: Covariates,
    m: Array,
    serving: Serving | None = None,
) -> Scores:
    average, unmoved = (
        fit.average(population),
        advice.filled(advice.UNMOVED, share=fit.terms.unmoved),
    )

    def yields(noise: float, users: int) -> Yield:
        rate = _rate(enrolled, fit, average, serving, noise)
        return Yield(rate, gain_over_uniform(samples, fit), gain_over_fixed(samples, fit, users))

    return Scores(
        method="probability-centred score",
        average=average,
        within=fit.within,
        slopes=fit.slopes(m),
        added_by=lambda taken: [(float(taken.mean()), fit.on_the_treated(taken))],
        outcome=fit.outcome(),
        treatment=fit.terms.treatment,
        residual=fit.terms.residual,
        yields=yields,
        variance=fit.terms.variance,
        uptake=lambda rows: fit.terms.latest.uptake.mean(fit.x[rows]),
        findings=(unmoved,) * (fit.varies and fit.terms.unmoved > _MOST_UNMOVED),
    )


def tsls_scores(textbook: Tsls, m: Array, *, centred: bool) -> Scores:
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
        residual=average.outcome - average.root() * average.treatment,
        yields=lambda _, users: Yield(1 / (users * average.totals()[0].std_error ** 2 or math.nan)),
        strength=textbook.first_stage_f if is_overfitted else None,
        second_opinion=textbook.jackknife().slope(0) if is_overfitted and is_weak else None,
        plain_error=not is_biased and fit.inflation < _MOST_INFLATION,
        findings=(advice.MANY_WEAK,) if is_biased else (),
    )


def _rate(
    enrolled: Samples, fit: Martingale, average: Score, serving: Serving | None, noise: float
) -> float:
    """Under the policy in service or, where that is not known, the one that served last."""
    assert enrolled.probabilities is not None
    count = len(enrolled)
    if serving is None:
        rows = np.arange(count - min(count // 10, sample_size(enrolled)), count)
        propensities = enrolled.probabilities(rows)
    else:
        rows = spaced(count, sample_size(enrolled))
        propensities = serving(rows)
    uptake, variance = fit.terms.latest.tables(fit.features(enrolled.covariates[rows]))
    per_user = float(typical(information(propensities, uptake, variance), varies=fit.varies))
    return per_user / (noise + per_user * average.extra_variance or math.nan)


def users_differ(samples: Samples, fit: Martingale, periods: ScoreSums) -> bool:
    """Over time, as on a list that is sorted by spend. `samples` may be a sample of the periods.

    Effects are often in proportion to the noise, whose change shows far sooner than their own.
    """
    whole = periods.so_far().totals()[-1]
    if math.isnan(whole.effect):
        return False
    if homogeneity.shared_effect(periods, whole.effect, trend=True) < advice.WARNING:
        return True
    # With weak nudges the estimate may be anything, and it would then be most of the residual.
    effect = whole.effect if whole.strength > advice.WEAK else 0.0
    residual = fit.untreated(samples, effect)
    return homogeneity.shared_noise(residual, samples.instrument) < advice.WARNING
