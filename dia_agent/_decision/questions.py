"""What can be asked of a snapshot. A question is hashable, so callers can share one answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._base.errors import InputError, shown
from .._base.values import check_level
from .._data.selection import Selection
from .._definition.experiment import Experiment
from .._definition.requests import check_metric
from .._inference.effects.guardrails import guardrails
from .._inference.intervals.outlook import Horizon
from .._inference.result.estimate import Estimate, with_findings
from .._inference.result.subset import horizon_among, with_what_was_set_aside
from .._log.read.snapshot import Snapshot, ValueColumn
from .._models.data.samples import Array
from .._results.findings import note, warning
from .._results.guardrail import Guardrail, guardrail_findings
from .progress import Progress

T = TypeVar("T")
# Of the users. Up to this many may simply be the latest, whose values are on their way.
_MOST_SILENT = 0.05
# Of a flag's values. A rating or an amount would have far more that are above 1.
_STRAY_SHARE = 0.1
_EVERYTHING = Selection()


class Question(ABC, Generic[T]):
    def metrics(self, experiment: Experiment) -> list[str]:
        """Those that the snapshot must hold. It raises if the question does not suit it."""
        return guarded(experiment)

    def needs_torch(self, experiment: Experiment) -> bool:
        return False

    @abstractmethod
    def answer(self, data: Snapshot) -> T: ...


def with_timing(estimate: Estimate, progress: Progress, planned_users: int) -> Estimate:
    """A stop at a precision is not chosen by the effect's size, so it is not early."""
    target = progress.experiment.target_precision
    is_precise = target is not None and estimate.users_needed(target) == 0
    has_ended = progress.is_complete and progress.status.budget >= planned_users
    outlook = replace(estimate._outlook, is_borderline=False) if is_precise else estimate._outlook
    return replace(estimate, _is_early=not (has_ended or is_precise), _outlook=outlook)


def _is_a_flag(values: Array) -> bool:
    """Whether all that was sent is 1, but for a few values that are larger."""
    sent = values[~np.isnan(values)]
    return bool((sent >= 1).all() and np.count_nonzero(sent > 1) <= _STRAY_SHARE * len(sent))


def guarded(experiment: Experiment) -> list[str]:
    return [name for name, metric in experiment.metrics.items() if metric.guardrail]


@dataclass(frozen=True)
class Guardrails(Question[tuple[Guardrail, ...]]):
    level: float = 0.95
    selection: Selection = _EVERYTHING

    def answer(self, data: Snapshot) -> tuple[Guardrail, ...]:
        """Harm cannot wait for a window: each user counts with what they have sent so far."""
        names, results = self.metrics(data.experiment), []
        comparisons = len(names) * (len(data.experiment.instruments) - 1)
        kept = self.selection.rows(data.enrolled, data.assigned_at)
        for name in names:
            metric, column = data.experiment.metrics[name], data.values[name]
            default = np.nan if metric.default is None else metric.default
            if metric.default is None and _is_a_flag(column.so_far):
                default = 0  # It is sent only when it happens, so all that it tells is who sent it.
            values = np.where(np.isnan(column.so_far), default, column.so_far)
            rows = kept[(kept >= column.first) & ~np.isnan(values[kept])]
            results += guardrails(
                self.selection.applied(replace(data.enrolled, outcome=values), rows).capped(
                    metric.cap
                ),
                name,
                rise_harms=metric.guardrail is True,
                level=self.level,
                comparisons=comparisons,
            )
        return tuple(results)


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
        column = data.values[self.metric or "outcome"]
        samples = selection.applied(replace(data.enrolled, outcome=column.final), rows)
        horizon = Progress.of(data).horizon(data.planned.budget)
        estimator, modifiers = experiment.estimator, self.effect_modifiers
        if self.metric:  # The user's own estimator and the last look are the outcome's.
            estimator = estimator if isinstance(estimator, str) else "2sls"
            horizon = Horizon(horizon.users)
        modifiers = tuple(experiment.effect_modifiers) if modifiers is None else modifiers

        def serving(some: Array) -> Array:
            propensities = data.history.under(data.serving, rows[some])
            return selection.among_the_rest(data.enrolled, propensities)

        return infer(
            samples.capped(cap),
            estimator,
            [name for name in modifiers if name in samples.covariates.columns],
            self.level,
            serving,
            predicts=self.predicts,
            horizon=horizon_among(horizon, rows, len(data.enrolled), column.first),
        )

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
        found = Guardrails(self.level, self.selection).answer(data)
        own = [one for one in found if one.metric == self.metric]
        of_nobody = self._effect(data, np.zeros(0, int), None)
        result = replace(of_nobody, method="guardrail", guardrails=tuple(own))
        return with_findings(result, *guardrail_findings(own, data.experiment.name))


def _was_planned(data: Snapshot, name: str) -> bool:
    """Whether the value's cap was set before the results could sway it."""
    is_later = name != "outcome" and name not in data.planned.metrics
    return is_later or data.planned._value(name).cap == data.experiment._value(name).cap
