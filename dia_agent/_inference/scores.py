"""The two methods behind one interface: the scores of everything that an estimate reports."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._models.information import information, typical
from .._models.linear_columns import LinearColumns
from .._models.samples import Array, Covariates, Samples, spaced
from . import advice
from .intervals import Score
from .martingale import Martingale
from .textbook import Textbook


@dataclass(frozen=True)
class Scores:
    average: Score
    within: Callable[[Array], Score]
    """For the users of some row numbers."""
    slopes: list[Score]
    outcome: Array
    """Less a prediction that ignores the instrument; so is `treatment`."""
    treatment: Array
    gain: float = math.nan
    notes: list[str] = field(default_factory=list)

    @property
    def residual(self) -> Array:
        return self.average.outcome - self.average.root() * self.average.treatment


def martingale_scores(samples: Samples, enrolled: Covariates, m: Array, varies: bool) -> Scores:
    """`m` is the intercept and the effect modifiers, centred on the enrolled users."""
    fit = Martingale.fit(samples, varies=varies)
    scores = [fit.average(enrolled), *fit.slopes(m)]
    if m.shape[1] > 1:
        for column, score in zip(*fit.jointly(scores[0], m), strict=True):
            scores[column] = score
    elif varies:  # The neural estimator lets the effect vary with any covariate.
        columns = LinearColumns.fit(samples.covariates).centred_on(enrolled)
        scores[0] = fit.jointly(scores[0], columns(samples.covariates, intercept=True))[1][0]
    notes = [advice.UNMOVED.format(share=fit.unmoved)] if fit.unmoved > 0.05 else []
    gain = _gain(samples, fit)
    return Scores(scores[0], fit.within, scores[1:], fit.outcome(), fit.treatment, gain, notes)


def textbook_scores(pooled: Textbook) -> Scores:
    average, *slopes = map(pooled.slope, range(len(pooled.slopes)))
    notes = [advice.MANY_WEAK] if pooled.excluded > 2 and pooled.first_stage_f < 10 else []
    outcome = pooled.residual + pooled.effects * average.treatment
    return Scores(average, pooled.within, slopes, outcome, average.treatment, notes=notes)


def _gain(samples: Samples, fit: Martingale) -> float:
    """The information that the logged policies gave, over what a uniform split would have."""
    assert samples.probabilities is not None
    rows = spaced(len(samples), int(np.clip(40_000 // len(samples.instruments), 200, 2000)))
    chances, x = samples.probabilities(rows), fit.x[rows]
    uniform = (chances > 0) / np.count_nonzero(chances, axis=1)[:, None]
    uptakes = fit.latest.uptake.draws(x, 8, np.random.default_rng(0))
    variance = fit.latest.tables(x)[1]

    def total(table: Array) -> float:
        periods = np.array_split(information(table, uptakes, variance), min(20, len(rows)), axis=1)
        return float(sum(typical(period, varies=fit.varies).sum() for period in periods))

    return total(chances) / (total(uniform) or math.nan)
