"""The methods behind one interface: the scores of everything that an estimate reports."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._models.data.linear_columns import LinearColumns
from ..._models.data.samples import Array, Covariates, Samples, spaced
from ..._models.policy.information import information, typical
from ..._results.findings import Finding
from ..diagnostics import homogeneity
from ..effects.gain import gain_over_fixed, gain_over_uniform, sample_size
from ..intervals.inversion import Score
from ..result import advice
from .martingale import Martingale
from .tsls import Tsls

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
    is_levelled: bool = False
    """Whether users differ over time, so that each period counts by their number."""
    uptake: Callable[[Array], Array] | None = None
    """The latest model's (rows or 1, K), for some row numbers."""
    gain: float = math.nan
    gain_over_fixed: float = math.nan
    findings: tuple[Finding, ...] = ()

    @property
    def residual(self) -> Array:
        return self.average.outcome - self.average.root() * self.average.treatment


def martingale_scores(
    samples: Samples,
    enrolled: Samples,
    population: Covariates,
    m: Array,
    varies: bool,
    serving: Serving | None,
) -> Scores:
    """`m` is the intercept and the effect modifiers, centred on the `population`."""
    fit = Martingale.fit(samples, varies=varies)
    if is_levelled := samples.in_order and _users_differ_over_time(samples, fit):
        fit = fit.levelled(samples)
    scores = [fit.average(population), *fit.slopes(m)]
    if m.shape[1] > 1:
        for column, score in zip(*fit.jointly(scores[0], m), strict=True):
            scores[column] = score
    elif varies:  # The neural estimator lets the effect vary with any covariate.
        columns = LinearColumns.fit(samples.covariates).centred_on(population)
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
        uptake=lambda rows: fit.terms.latest.uptake.mean(fit.x[rows]),
        gain=gain_over_uniform(samples, fit),
        gain_over_fixed=gain_over_fixed(samples, fit),
        is_levelled=is_levelled,
        findings=(
            *[unmoved] * (varies and fit.terms.unmoved > _MOST_UNMOVED),
            *[advice.USERS_CHANGE] * is_levelled,
        ),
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
        rate=1 / (len(average.weight) * average.totals()[0].std_error ** 2 or math.nan),
        strength=textbook.first_stage_f if is_overfitted else None,
        second_opinion=textbook.jackknife().slope(0) if is_overfitted and is_weak else None,
        plain_error=not is_biased and fit.inflation < _MOST_INFLATION,
        findings=(advice.MANY_WEAK,) if is_biased else (),
    )


def _rate(enrolled: Samples, fit: Martingale, average: Score, serving: Serving | None) -> float:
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
    terms, _ = average.terms(average.root())
    noise = float(terms @ terms) / (float(average.weight**2 @ fit.terms.variance) or math.nan)
    return per_user / (noise + per_user * average.extra_variance or math.nan)


def _users_differ_over_time(samples: Samples, fit: Martingale) -> bool:
    """As on a list that is sorted by spend. Effects are often in proportion to the noise, whose
    change shows far sooner than their own."""
    score = fit.within(slice(None))
    if math.isnan(effect := score.root()):
        return False
    parts = [score.part(rows) for rows in homogeneity.periods(len(samples))]
    if homogeneity.shared_effect(parts, effect, trend=True) < advice.WARNING:
        return True
    # With weak nudges the estimate may be anything, and it would then be most of the residual.
    effect = effect if score.totals()[0].strength > advice.WEAK else 0.0
    residual = fit.untreated(samples, effect)
    return homogeneity.shared_noise(residual, samples.instrument) < advice.WARNING
