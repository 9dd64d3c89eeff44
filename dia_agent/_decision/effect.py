"""The question of the effect on the outcome, or on a metric."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._base.errors import InputError, shown
from .._base.values import check_level
from .._data.selection import Selection
from .._definition.estimator import Estimator
from .._definition.experiment import Experiment, effect_varies
from .._definition.requests import check_metric
from .._inference.blocks import layout
from .._inference.intervals.outlook import Horizon
from .._inference.result.estimate import Estimate, with_findings
from .._inference.result.subset import horizon_among, with_what_was_set_aside
from .._log.read.snapshot import Snapshot, ValueColumn
from .._models.data.samples import Array, Samples
from .._results.findings import note, warning
from .._results.guardrail import guardrail_findings
from .guardrails import Guardrails
from .progress import Progress
from .questions import Question, guarded
from .reduction import Reduction

if TYPE_CHECKING:
    from .._inference.blocks.effect import EffectTrack

# Of the users. Up to this many may simply be the latest, whose values are on their way.
_MOST_SILENT = 0.05
_EVERYTHING = Selection()


def with_timing(estimate: Estimate, progress: Progress, planned_users: int) -> Estimate:
    """A stop at a precision is not chosen by the effect's size, so it is not early."""
    target = progress.experiment.target_precision
    is_precise = target is not None and estimate.users_needed(target) == 0
    has_ended = progress.is_complete and progress.status.budget >= planned_users
    outlook = replace(estimate._outlook, is_borderline=False) if is_precise else estimate._outlook
    return replace(estimate, _is_early=not (has_ended or is_precise), _outlook=outlook)


@dataclass(frozen=True)
class EffectOn(Question[Estimate]):
    level: float = 0.95
    metric: str | None = None
    effect_modifiers: tuple[str, ...] | None = None
    predicts: bool = True
    selection: Selection = _EVERYTHING

    @classmethod
    def checked(
        cls, level: object, metric: object, modifiers: object, selection: Selection
    ) -> EffectOn:
        if not isinstance(metric, str | None):
            raise InputError(f"metric is {shown(metric)}: give the name of one")
        if modifiers is None:
            return cls(check_level(level), metric, selection=selection)
        names = [modifiers] if isinstance(modifiers, str) else modifiers
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise InputError(f"effect_modifiers is {shown(modifiers)}: give a list of covariates")
        return cls(check_level(level), metric, tuple(dict.fromkeys(names)), selection=selection)

    def metrics(self, experiment: Experiment) -> list[str]:
        self.selection.check(experiment.instruments, experiment.covariates)
        for name in self.effect_modifiers or ():
            if name not in experiment.covariates:
                raise InputError(
                    f"effect modifier {shown(name)} is no covariate: "
                    f"name some of {shown(list(experiment.covariates))}"
                )
        if self.metric is None:
            return []
        check_metric(self.metric, experiment)
        is_guardrail = experiment.metrics[self.metric].guardrail
        if is_guardrail and self.selection.cap is not None:
            raise InputError(
                f"cap is given for the guardrail {self.metric!r}, whose test caps extreme values "
                "by itself: leave it out, or amend the metric's own cap"
            )
        return guarded(experiment) if is_guardrail else [self.metric]

    def needs_torch(self, experiment: Experiment) -> bool:
        return self.predicts and experiment.estimator != "2sls"

    def reductions(self, data: Snapshot) -> list[Reduction] | None:
        from .._inference.blocks.effect import EffectTrack, Settings

        experiment, name = data.experiment, self.metric or "outcome"
        column, cap = data.values[name], experiment._value(name).cap
        if experiment._value(name).guardrail:
            return Guardrails(self.level, self.selection).reductions(data)
        modifiers = tuple(experiment.effect_modifiers)
        if self.selection or column.first or self.effect_modifiers not in (None, modifiers):
            return None
        varies = effect_varies(self._estimator(experiment), modifiers)
        settings = Settings(modifiers, varies, data.planned.budget)
        reduction = Reduction(
            name=f"effect {name}",
            track=EffectTrack(settings),
            settings=(settings, cap),
            treatment=data.enrolled.treatment,
            outcome=column.final if cap is None else np.minimum(column.final, cap),
            counts=np.broadcast_to(True, len(data.enrolled)),
        )
        return [reduction]

    def answer(self, data: Snapshot, also_audit: Iterable[str] = ()) -> Estimate:
        from .audit.health import audited  # Loads scipy, which assigning does not need.
        from .audit.sensitivity import Sensitivity

        experiment, name = data.experiment, self.metric or "outcome"
        settings, progress = experiment._value(name), Progress.of(data)
        selection, cap = self.selection.among(data.enrolled), settings.cap
        if selection.cap is None and cap is not None and not _was_planned(data, name):
            selection = replace(selection, cap=cap)
        kept = selection.rows(data.enrolled, data.assigned_at)
        rows = kept[kept >= data.values[name].first]
        if settings.guardrail:
            result = self._by_nudge(data)
        else:
            result = self._effect(data, rows, cap if selection.cap is None else selection.cap)
            result = self._with_notes_on_metric(result, data.values[name])
        result = with_what_was_set_aside(result, selection, cap, len(kept), len(data.enrolled))
        sensitivity = Sensitivity.of(name, result, rows, len(data.enrolled))
        health = audited(data, sensitivity, selection, kept, also_audit)
        result = replace(result, metric=self.metric, health=health, _influence=None)
        result = replace(result, _labels=experiment.labels, _unit=experiment.units.get(name, ""))
        result = with_timing(result, progress, data.planned.budget)
        return with_findings(result, *health.findings, *result.findings)

    def _effect(self, data: Snapshot, rows: Array, cap: float | None) -> Estimate:
        from .._inference.infer import infer

        experiment, selection = data.experiment, self.selection
        name = self.metric or "outcome"
        everybody = replace(data.enrolled, outcome=data.values[name].final).capped(cap)
        horizon = Progress.of(data).horizon(data.planned.budget)
        if self.metric:  # The last look is the outcome's.
            horizon = Horizon(horizon.users)
        if track := data.tracks.get(f"effect {name}"):
            return self._from_sums(data, track, everybody, horizon)
        samples, modifiers = selection.applied(everybody, rows), self.effect_modifiers
        modifiers = tuple(experiment.effect_modifiers) if modifiers is None else modifiers

        def serving(some: Array) -> Array:
            propensities = data.history.under(data.serving, rows[some])
            return selection.among_the_rest(data.enrolled, propensities)

        return infer(
            samples,
            self._estimator(experiment),
            [name for name in modifiers if name in samples.covariates.columns],
            self.level,
            serving,
            predicts=self.predicts,
            horizon=horizon_among(horizon, rows, len(everybody), data.values[name].first),
            arrival=data.arrival if len(rows) == len(everybody) else None,
        )

    def _from_sums(
        self, data: Snapshot, track: EffectTrack, everybody: Samples, horizon: Horizon
    ) -> Estimate:
        from .._inference.blocks.pooling import Pooling

        rows = np.flatnonzero(layout.rank(data.arrival[data.described]) < track.rate())
        users = data.history.described(everybody.take(data.described)).take(rows)

        def serving(some: Array) -> Array:
            return data.history.under(data.serving, rows[some])

        estimator = self._estimator(data.experiment) if self.predicts else "2sls"
        result = Pooling(track, data.arrival, users, serving).estimate(
            estimator, self.level, horizon
        )
        return replace(result, _kinds=data.experiment.covariates)  # A sample lacks rare categories.

    def _estimator(self, experiment: Experiment) -> str | Estimator:
        """The user's own is the outcome's."""
        is_own = not isinstance(experiment.estimator, str)
        return "2sls" if is_own and self.metric else experiment.estimator

    def _with_notes_on_metric(self, result: Estimate, column: ValueColumn) -> Estimate:
        name = self.metric
        if column.first:
            text = f"The first {column.first:,} users could not report {name!r}, and are left out."
            result = with_findings(result, note("metric_added", text), *result.findings)
        is_silent = np.isnan(column.so_far[column.first :])
        if name and column.closes_at is None and is_silent.sum() > _MOST_SILENT * len(is_silent):
            text = (
                f"{is_silent.mean():.0%} of the users have not sent {name!r}. It has no window, so "
                "they are left out, and its default is not used. If silence means 0, this result "
                "is wrong: send the zeros, or add a metric with a window."
            )
            result = with_findings(result, warning("metric_unsent", text), *result.findings)
        return result

    def _by_nudge(self, data: Snapshot) -> Estimate:
        from .._inference.infer import infer

        found = Guardrails(self.level, self.selection).answer(data)
        own = [one for one in found if one.metric == self.metric]
        described = data.history.described(data.enrolled.take(data.described))
        of_nobody = infer(self.selection.applied(described, np.zeros(0, int)), level=self.level)
        result = replace(of_nobody, method="guardrail", guardrails=tuple(own))
        return with_findings(result, *guardrail_findings(own, data.experiment.name))


def _was_planned(data: Snapshot, name: str) -> bool:
    """Whether the value's cap was set before the results could sway it."""
    is_later = name != "outcome" and name not in data.planned.metrics
    return is_later or data.planned._value(name).cap == data.experiment._value(name).cap
