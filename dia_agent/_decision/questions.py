"""What can be asked of a snapshot. A question is hashable, so callers can share one answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._base.errors import InputError, shown
from .._base.values import check_level
from .._definition.estimator import Estimator
from .._definition.experiment import Experiment
from .._definition.requests import check_metric
from .._inference.estimate import Estimate, with_findings
from .._inference.guardrails import guardrails
from .._inference.outlook import Horizon
from .._log.snapshot import Snapshot
from .._models.samples import Array
from .._results.findings import note, warning
from .._results.guardrail import Guardrail, guardrail_findings
from .progress import Progress

T = TypeVar("T")
# Of the users. Up to this many may simply be the latest, whose values are on their way.
_MOST_SILENT = 0.05
# Of a flag's values. A rating or an amount would have far more that are above 1.
_STRAY_SHARE = 0.1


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

    def answer(self, data: Snapshot) -> tuple[Guardrail, ...]:
        """Harm cannot wait for a window: each user counts with what they have sent so far."""
        names, results = self.metrics(data.experiment), []
        comparisons = len(names) * (len(data.experiment.instruments) - 1)
        for name in names:
            metric, column = data.experiment.metrics[name], data.metrics[name]
            default = np.nan if metric.default is None else metric.default
            if metric.default is None and _is_a_flag(column.so_far):
                default = 0  # It is sent only when it happens, so all that it tells is who sent it.
            values = np.where(np.isnan(column.so_far), default, column.so_far)
            rows = column.first + np.flatnonzero(~np.isnan(values[column.first :]))
            results += guardrails(
                replace(data.enrolled, outcome=values).take(rows),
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

    @classmethod
    def checked(cls, level: object, metric: object, modifiers: object) -> EffectOn:
        if not isinstance(metric, str | None):
            raise InputError(f"metric is {shown(metric)}: give the name of one")
        if modifiers is None:
            return cls(check_level(level), metric)
        names = [modifiers] if isinstance(modifiers, str) else modifiers
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise InputError(f"effect_modifiers is {shown(modifiers)}: give a list of covariates")
        return cls(check_level(level), metric, tuple(dict.fromkeys(names)))

    def metrics(self, experiment: Experiment) -> list[str]:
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
        return guarded(experiment) if is_guardrail else [self.metric]

    def needs_torch(self, experiment: Experiment) -> bool:
        return self.predicts and experiment.estimator != "2sls"

    def answer(self, data: Snapshot) -> Estimate:
        experiment, health = data.experiment, data.status.health
        progress = Progress.of(data)
        if self.metric is None:
            result = self._effect(
                data, experiment.estimator, 0, progress.horizon(data.planned_users)
            )
        elif experiment.metrics[self.metric].guardrail:
            result = self._by_nudge(data)
        else:
            result = self._on_metric(data, self.metric)
        # The notes on the data's health are about the outcome.
        of_health = [one for one in health.findings if one.severity != "note" or not self.metric]
        result = replace(result, metric=self.metric, health=health, _labels=experiment.labels)
        result = with_timing(result, progress, data.planned_users)
        return with_findings(result, *of_health, *result.findings)

    def _effect(
        self, data: Snapshot, estimator: str | Estimator, first: int, horizon: Horizon | None = None
    ) -> Estimate:
        """Among the users from the row `first` on."""
        from .._inference.infer import infer  # Loads scipy, which assigning does not need.

        modifiers = self.effect_modifiers
        return infer(
            data.enrolled.take(slice(first, None)) if first else data.enrolled,
            estimator,
            data.experiment.effect_modifiers if modifiers is None else modifiers,
            self.level,
            lambda rows: data.history.under(data.serving, first + rows),
            predicts=self.predicts,
            horizon=horizon,
        )

    def _on_metric(self, data: Snapshot, name: str) -> Estimate:
        column, estimator = data.metrics[name], data.experiment.estimator
        data = replace(data, enrolled=replace(data.enrolled, outcome=column.final))
        # The user's own estimator was written for the outcome.
        estimator = estimator if isinstance(estimator, str) else "2sls"
        planned = data.planned_users - column.first
        result = self._effect(
            data, estimator, column.first, Horizon(planned) if planned > 0 else None
        )
        if column.first:
            text = f"The first {column.first:,} users could not report {name!r}, and are left out."
            result = with_findings(result, note("metric_added", text), *result.findings)
        is_silent = np.isnan(column.so_far[column.first :])
        has_window = data.experiment.metrics[name].window is not None
        if not has_window and is_silent.sum() > _MOST_SILENT * len(is_silent):
            text = (
                f"{is_silent.mean():.0%} of the users have not sent {name!r}. It has no window, so "
                "they are left out, and its default is not used. If silence means 0, this result "
                "is wrong: send the zeros, or add a metric with a window."
            )
            result = with_findings(result, warning("metric_unsent", text), *result.findings)
        return result

    def _by_nudge(self, data: Snapshot) -> Estimate:
        own = [one for one in Guardrails(self.level).answer(data) if one.metric == self.metric]
        of_nobody = self._effect(data, "2sls", first=len(data.enrolled))
        result = replace(of_nobody, method="guardrail", guardrails=tuple(own))
        return with_findings(result, *guardrail_findings(own, data.experiment.name))
