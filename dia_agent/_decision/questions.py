"""What can be asked of a snapshot. A question is hashable, so callers can share one answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from .._definition.experiment import Experiment
from .._log.read.snapshot import Snapshot
from .reduction import Reduction

T = TypeVar("T")


class Question(ABC, Generic[T]):
    def metrics(self, experiment: Experiment) -> list[str]:
        """Those that the snapshot must hold. It raises if the question does not suit it."""
        return guarded(experiment)

    def needs_torch(self, experiment: Experiment) -> bool:
        return False

    def reductions(self, data: Snapshot) -> list[Reduction] | None:
        """Those whose sums answer it. None if it needs every user's covariates."""
        return None

    @abstractmethod
    def answer(self, data: Snapshot) -> T: ...


def guarded(experiment: Experiment) -> list[str]:
    return [name for name, metric in experiment.metrics.items() if metric.guardrail]
