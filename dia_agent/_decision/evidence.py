"""What a verdict rests on. An agent, a reader and the report all gather it here."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._definition.experiment import Experiment
from .._inference import advice
from .._inference.estimate import Estimate, with_findings
from .._inference.intervals import EVERYTHING, LEAST_ROWS, Interval
from .._log.snapshot import Snapshot
from .._results.status import Guardrail, Status
from .questions import EffectOn, Guardrails, Question, guarded


@dataclass(frozen=True)
class Evidence:
    estimate: Estimate
    planned_interval: Interval
    """That among the budget's users alone. It is looked for only where it can decide."""
    guardrails: tuple[Guardrail, ...]
    last_nudged: int
    """The users up to the latest who got an instrument that has a cost."""


def is_watched(experiment: Experiment) -> bool:
    """Whether the definition asks for figures that must never lag: a precision, or guardrails."""
    return experiment.target_precision is not None or bool(guarded(experiment))


def too_early(status: Status, experiment: Experiment) -> Evidence | None:
    """The evidence while there is so little that no user need be read."""
    if status.complete >= LEAST_ROWS or is_watched(experiment):
        return None
    estimate = with_findings(Estimate(), advice.filled(advice.TOO_FEW, n=status.complete))
    return Evidence(estimate, EVERYTHING, (), last_nudged=status.enrolled)


@dataclass(frozen=True)
class Gather(Question[Evidence]):
    def answer(self, data: Snapshot, known: Estimate | None = None) -> Evidence:
        """`known` is the estimate at the usual level, if the caller has it already."""
        question, experiment = EffectOn(predicts=False), data.experiment
        estimate = planned = known or question.answer(data)
        low, high = estimate.sequential_interval
        if len(data.enrolled) > experiment.budget and low <= 0 <= high:
            planned = question.answer(
                replace(data, enrolled=data.enrolled.take(slice(experiment.budget)))
            )
        costs = np.array([experiment.costs.get(name, 0) for name in experiment.instruments])
        paid = np.flatnonzero(costs[data.enrolled.instrument])
        last_nudged = int(paid[-1]) + 1 if len(paid) else 0
        return Evidence(estimate, planned.interval, Guardrails().answer(data), last_nudged)
