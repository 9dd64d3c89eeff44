"""The effect's sums, block by block.

Any model that was fitted on earlier users gives a valid score. So a block needs only its own users
and its epoch's models, which are fitted on the examples of the blocks before.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from ..._models.data.eligibility import with_eligibility
from ..._models.data.linear_columns import LinearColumns
from ..._models.data.samples import Array, Samples
from ..._models.first_stage.sufficient_statistics import SufficientStatistics
from ..diagnostics.enrolment import Balance, Bounded, Enrolment, bounded_columns
from ..intervals import spending
from ..intervals.history import Steps
from ..intervals.inversion import LEAST_ROWS, NOBODY
from ..intervals.outlook import Horizon
from ..predict.pooled import Products
from ..reduce import Cuts, EffectSums, Extent
from ..score.martingale import Martingale
from ..score.scores import Scores, martingale_scores, scores_of
from ..score.terms import FIRST_FIT, Models, Terms
from ..sums import JOINED, total
from . import layout
from .fingerprint import Fingerprint
from .layout import Track, Users

# With fewer examples before it, a block fits its own models as its users come, as the first does.
_LEAST_FOR_MODELS = 1_000
# The nudges' mean uptakes are brought up to date so often in an epoch: about as in the first block.
_REFRESHES = 8
# Of a block, and of the first. A chart of the history, or a period, ends with one of them.
_STEPS, _FIRST_STEPS = 16, 128
# Their products are a square matrix in every block.
_MOST_COLUMNS = 250


class Settings(NamedTuple):
    effect_modifiers: tuple[str, ...]
    varies: bool
    planned_users: int | None


class Common(NamedTuple):
    cuts: Cuts
    bounded: tuple[Bounded, ...]
    columns: LinearColumns
    modifiers: LinearColumns


@dataclass(frozen=True)
class BlockSums:
    enrolment: Enrolment
    extent: Extent
    balance: Balance | None
    products: Products | None
    steps: Annotated[Steps, JOINED]
    effects: EffectSums | None


class Fitted(NamedTuple):
    models: Models
    start: int
    """The first arrival that they serve."""
    after: Fingerprint


@dataclass(frozen=True)
class Block:
    sums: BlockSums
    own: Fingerprint
    after: float
    """The checksum of all blocks before it."""
    served_by: float | None
    """That of its models. None if it has fitted its own, or needs none."""
    latest: Models | None
    """Those that it has fitted."""
    uptake: SufficientStatistics | None
    weights: Array
    """Of each of its arrivals."""
    examples: Array
    """(5, examples): the arrival, the weight, Y~, A~ and v."""
    unmoved: float


class EffectTrack(Track[Common, Block]):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self._so_far: Fingerprint | None = None
        self._fitted: Fitted | None = None
        self._refreshed: tuple[int, Models] | None = None

    def rate(self) -> float:
        """Of the examples that describe the users: twice as many as the first block has."""
        scored = self._so_far.users if self._so_far else 0
        share = min(2 * layout.FIRST_BLOCK / max(scored, 1), self._densest_rate())
        return share if scored else layout.rate(self.last)

    def examples_for(self, span: range, users: Samples) -> Array | None:
        if not (self._has_enough_before and users.is_complete().any()) or self._models_at(span):
            return None
        arrivals = np.concatenate([one.examples[0] for one in self.blocks]).astype(np.int64)
        return arrivals[layout.rank(arrivals) < self._densest_rate()]

    def _densest_rate(self) -> float:
        """At which all blocks with a score have examples."""
        pairs = zip(self.spans, self.blocks, strict=True)
        return min((layout.rate(span.start) for span, one in pairs if one.own.users), default=1)

    def examples(self) -> Array:
        """Those of all blocks, at the `rate`."""
        rate = self.rate()
        kept = (one.examples for one in self.blocks)
        return np.hstack([some[:, layout.rank(some[0]) < rate] for some in kept])

    def latest_models(self, samples: Samples) -> Models:
        index = max(index for index, one in enumerate(self.blocks) if one.own.users)
        return self.blocks[index].latest or self._with_uptake(self.spans[index].stop, samples)

    def weights(self, arrival: Array, factors: Array) -> Array:
        """Of these users in the score, with a factor for each block."""
        weights = np.zeros(len(arrival))
        for span, block, factor in zip(self.spans, self.blocks, factors, strict=True):
            rows = slice(*np.searchsorted(arrival, [span.start, span.stop]))
            weights[rows] = factor * block.weights[arrival[rows] - span.start]
        return weights

    def _fit(self, users: Samples) -> Common:
        complete = users.complete()
        columns = LinearColumns.fit(complete.covariates)
        modifiers = complete.covariates.only(self.settings.effect_modifiers)
        return Common(
            cuts=Cuts.fit(complete, complete.treatment),
            bounded=bounded_columns(users.covariates),
            columns=replace(columns, terms=columns.terms[:_MOST_COLUMNS]),
            modifiers=LinearColumns.fit(modifiers, LEAST_ROWS),
        )

    def _append(self, span: range, block: Block) -> None:
        super()._append(span, block)
        self._so_far = total([self._so_far, block.own])

    @property
    def _checksum(self) -> float:
        return self._so_far.checksum if self._so_far else 0.0

    @property
    def _has_enough_before(self) -> bool:
        examples = self._so_far.users * self._densest_rate() if self._so_far else 0
        return examples >= _LEAST_FOR_MODELS

    def _is_usable(self, span: range, block: Block) -> bool:
        if layout.is_exact(self.last) and block.after != self._checksum:
            return False
        if not (self._has_enough_before and block.own.users):
            return block.served_by is None
        fitted = self._models_at(span)
        return fitted is not None and block.served_by == fitted.after.checksum

    def _models_at(self, span: range) -> Fitted | None:
        """Those of its epoch, if they need no fitting."""
        assert self._so_far is not None
        if self._fitted and layout.epoch(self._fitted.start) == layout.epoch(span.start):
            return self._fitted
        stored: Fitted | None = self.stored.get(f"models {span.start}")
        if stored is None or not stored.after.is_near(self._so_far):
            return None
        if layout.is_exact(self.last) and stored.after.checksum != self._checksum:
            return None
        self._fitted = stored
        return stored

    def _new_models(self, span: range, earlier: Users | None) -> Fitted:
        assert self._so_far is not None and earlier is not None
        users, arrival = earlier
        samples = with_eligibility(users, users.possible)
        weight = self.weights(arrival, np.ones(len(self.blocks)))
        models = Models.fit(samples, weight, varies=self.settings.varies)
        self._fitted = self.new[f"models {span.start}"] = Fitted(models, span.start, self._so_far)
        return self._fitted

    def _with_uptake(self, before: int, samples: Samples) -> Models:
        """The epoch's models, with what its blocks before this arrival say of the uptake."""
        assert self._fitted is not None
        if self._refreshed is None or self._refreshed[0] != before:
            pairs = zip(self.spans, self.blocks, strict=True)
            later = [one.uptake for span, one in pairs if self._fitted.start <= span.start < before]
            self._refreshed = before, self._fitted.models.refreshed([*filter(None, later)], samples)
        return self._refreshed[1]

    def _reduce(self, span: range, users: Samples, arrival: Array, earlier: Users | None) -> Block:
        common, varies = self.frame.parts, self.settings.varies
        enrolled = with_eligibility(users, users.possible) if len(users) else users
        is_complete, complete = enrolled.is_complete(), enrolled.complete()
        rows = complete.left_to_chance()
        if not self._has_enough_before and len(rows) <= FIRST_FIT:
            rows = rows[:0]
        samples = complete if len(rows) == len(complete) else complete.take(rows)
        fit, scores, fitted = (
            self._scores(span, enrolled, samples, earlier) if len(rows) else (None,) * 3
        )
        score, scored = scores.average if scores else NOBODY, np.flatnonzero(is_complete)[rows]
        weights, examples = np.zeros(len(span), np.float32), np.zeros((5, 0))
        weights[arrival[scored] - span.start] = score.weight
        if scores:
            columns = (
                arrival[scored],
                score.weight,
                scores.outcome,
                scores.treatment,
                scores.variance,
            )
            examples = np.array(columns)[:, layout.rank(arrival[scored]) < layout.rate(span.start)]
        ends, effects = self._step_ends(span, arrival), None
        if scores:
            effects = EffectSums.of(
                samples, scores, common.cuts, is_average=varies, has_impact=True
            )
        return Block(
            sums=BlockSums(
                enrolment=Enrolment.of(enrolled),
                extent=Extent.of(complete),
                balance=Balance.of(enrolled, common.bounded),
                products=Products.of(complete, common.columns, common.modifiers, common.cuts.mean),
                steps=Steps.of((score, None), samples.outcome, is_complete, rows, ends),
                effects=effects,
            ),
            own=Fingerprint.of(enrolled, arrival, scored, score.weight),
            after=self._checksum,
            served_by=fitted and fitted.after.checksum,
            latest=fit.models if fit and not fitted else None,
            uptake=fitted.models.uptake_of(samples, fit.x) if fit and fitted else None,
            weights=weights,
            examples=examples,
            unmoved=fit.terms.unmoved if fit else 0.0,
        )

    def _scores(
        self, span: range, enrolled: Samples, samples: Samples, earlier: Users | None
    ) -> tuple[Martingale, Scores, Fitted | None]:
        varies, population = self.settings.varies, enrolled.covariates[enrolled.left_to_chance()]
        m = self.frame.parts.modifiers.centred_on(population)(samples.covariates, intercept=True)
        if not self._has_enough_before:
            fit = Martingale.fit(samples, varies=varies)
            return fit, martingale_scores(fit, samples, enrolled, population, m, None), None
        fitted = self._models_at(span) or self._new_models(span, earlier)
        epoch = layout.epoch(span.start)
        models = self._with_uptake(span.start - (span.start - 1) % (epoch // _REFRESHES), samples)
        x = models.features.table(samples.covariates)
        fit = Martingale(Terms.under(models, samples, x, varies=varies), models.features, x, varies)
        return fit, scores_of(fit, samples, enrolled, population, m), fitted

    def _step_ends(self, span: range, arrival: Array) -> Array:
        """In enrolled users. Each planned look ends one, and is exact if all are complete."""
        size = (
            layout.FIRST_BLOCK // _FIRST_STEPS
            if span.start == 1
            else layout.size_at(span.start) // _STEPS
        )
        planned = self.settings.planned_users
        looks = spending.planned_looks(Horizon(planned)) if planned else ()
        lasts = [*range(span.start - 1 + size, span.stop, size), *looks, span.stop]
        ends = np.unique(np.searchsorted(arrival, lasts, "right"))
        return ends[ends > 0] if len(arrival) else ends
