"""From the blocks' sums to an estimate. What cannot be summed comes from the examples."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._definition.estimator import Estimator
from ..._models.data.eligibility import with_eligibility
from ..._models.data.samples import Array, Samples
from ..._results.findings import Finding
from ..conclude import Conclusion, Examples, counted, obstacle, with_advice, with_balance
from ..effects.parts import period_ends
from ..intervals.inversion import LEAST_ROWS, Totals
from ..intervals.outlook import Horizon
from ..predict.predictions import Regressors, with_predictions
from ..result import advice
from ..result.estimate import Estimate, with_findings
from ..score.martingale import MOST_STRETCHES, Martingale
from ..score.scores import Serving, scores_of, users_differ
from ..score.terms import FIRST_FIT, Terms
from ..sums import reweighted, total
from . import layout
from .effect import BlockSums, EffectTrack


@dataclass(frozen=True)
class Pooling:
    track: EffectTrack
    arrival: Array
    """Of all users."""
    users: Samples
    """Those at the track's rate."""
    serving: Serving | None
    """It takes their rows."""

    def estimate(
        self, estimator: str | Estimator, level: float, horizon: Horizon | None
    ) -> Estimate:
        common, sums = self.track.frame.parts, total([block.sums for block in self.track.blocks])
        result = counted(sums.enrolment, sums.extent, self.users, level, is_logged=True)
        findings = common.columns.findings + common.modifiers.findings
        result = with_findings(result, *dict.fromkeys(findings))
        if why := obstacle(result.n, sums.extent) or self._obstacle(sums):
            result = with_advice(result, [why])
        else:
            result = self._concluded(result, sums, estimator, horizon)
        return with_balance(result, sums.balance.p_values(common.bounded) if sums.balance else {})

    def _obstacle(self, sums: BlockSums) -> Finding | None:
        if sums.effects is None or math.isnan(_whole(sums).effect):
            return advice.NO_CONTRAST
        if self.track.examples().shape[1] < LEAST_ROWS + FIRST_FIT:
            return advice.filled(advice.TOO_FEW, n=int(sums.enrolment.complete.sum()))
        return obstacle(int(sums.effects.users[0].sum()), sums.effects.extent)

    def _concluded(
        self, counts: Estimate, sums: BlockSums, estimator: str | Estimator, horizon: Horizon | None
    ) -> Estimate:
        track, common, settings = self.track, self.track.frame.parts, self.track.settings
        enrolled, examples = with_eligibility(self.users, self.users.possible), track.examples()
        sampled = self.arrival[layout.rank(self.arrival) < track.rate()]
        samples = enrolled.take(np.searchsorted(sampled, examples[0]))
        fit = self._martingale(samples, examples, _whole(sums).effect)

        factors, is_levelled = np.ones(len(track.blocks)), _needs_levelling(samples, fit, sums)
        if is_levelled:
            block = np.searchsorted([span.stop for span in track.spans], examples[0], "right")
            factors = self._levelling(fit, samples, block)
            fit = fit.reweighted(factors[block])
            pairs = zip(track.blocks, factors, strict=True)
            sums = total([reweighted(one.sums, factor) for one, factor in pairs])

        assert sums.effects is not None and sums.products is not None
        regressors = Regressors.given(samples, common.columns, common.modifiers)
        scores = scores_of(fit, samples, enrolled, samples.covariates, regressors.m, self.serving)
        totals = [_whole(sums), *(sums.effects.slopes.totals() if sums.effects.slopes else ())]
        linear, untreated = sums.products.linear_fit(samples, regressors, scores, totals)
        textbook = sums.products.textbook(samples, regressors, counts.level)
        result = Conclusion(
            counts=replace(counts, textbook=textbook),
            steps=sums.steps,
            sums=sums.effects,
            cuts=common.cuts,
            modifiers=common.modifiers,
            examples=Examples(samples, replace(scores, is_levelled=is_levelled), untreated),
            horizon=horizon,
            varies=settings.varies,
            is_average=settings.varies,
        ).estimate()
        result = replace(result, _influence=track.weights(self.arrival, factors) / totals[0].slope)
        return with_predictions(result, estimator, settings.effect_modifiers, samples, linear)

    def _martingale(self, samples: Samples, examples: Array, effect: float) -> Martingale:
        """The examples' terms, as if the latest models had made them all."""
        blocks, varies = self.track.blocks, self.track.settings.varies
        models = self.track.latest_models(samples)
        x = models.features.table(samples.covariates)
        _, weight, outcome, treatment, variance = examples
        pilot = models.nuisance.effect if varies else effect * np.eye(x.shape[1])[0]
        residual = outcome - (x @ pilot) * treatment
        sizes = [one.own.users for one in blocks]
        unmoved = np.average([one.unmoved for one in blocks], weights=sizes)
        columns = np.broadcast_arrays(weight, residual, treatment, variance, unmoved, 1)
        terms = Terms.of(
            np.array(columns), pilot[None], np.array([len(samples)]), models.tally, models.nuisance
        )
        return Martingale(terms, models.features, x, varies)

    def _levelling(self, fit: Martingale, samples: Samples, block: Array) -> Array:
        """The factor on each block's weights, given each example's block."""
        users = np.array([one.own.users for one in self.track.blocks])
        stretch = (users.cumsum() - users) * MOST_STRETCHES // users.sum()
        factors = fit.levelling(samples, stretch[block])
        has_examples = np.isin(stretch, stretch[block])
        return np.where(has_examples, factors.take(stretch, mode="clip"), 1)


def _whole(sums: BlockSums) -> Totals:
    return sums.steps.score.so_far().totals()[-1]


def _needs_levelling(samples: Samples, fit: Martingale, sums: BlockSums) -> bool:
    ends = period_ends(sums.steps)
    if not (samples.in_order and len(ends)):
        return False
    return users_differ(samples, fit, sums.steps.score.grouped(ends))
