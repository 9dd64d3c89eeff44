"""What a verdict rests on. An agent, a reader and the report all gather it here."""

from __future__ import annotations

from dataclasses import dataclass

from .._definition.experiment import Experiment
from .._inference import advice
from .._inference.estimate import Estimate, with_findings
from .._inference.intervals import LEAST_ROWS
from .._log.snapshot import Snapshot
from .._results.guardrail import Guardrail
from .._results.status import Status
from .progress import Progress
from .questions import EffectOn, Guardrails, Question, guarded


@dataclass(frozen=True)
class Evidence:
    estimate: Estimate
    guardrails: tuple[Guardrail, ...]
    last_nudged: int


def is_watched(experiment: Experiment) -> bool:
    """Whether the definition asks for figures that must never lag: a precision, or guardrails."""
    return experiment.target_precision is not None or bool(guarded(experiment))


def too_early(status: Status, experiment: Experiment) -> Evidence | None:
    """The evidence while there is so little that no user need be read."""
    if status.complete >= LEAST_ROWS or is_watched(experiment):
        return None
    estimate = with_findings(Estimate(), advice.filled(advice.TOO_FEW, n=status.complete))
    return Evidence(estimate, (), last_nudged=status.enrolled)


@dataclass(frozen=True)
class Gather(Question[Evidence]):
    def answer(self, data: Snapshot, known: Estimate | None = None) -> Evidence:
        """`known` is the estimate at the usual level, if the caller has it already."""
        estimate = known or EffectOn(predicts=False).answer(data)
        return Evidence(estimate, Guardrails().answer(data), Progress.of(data).last_nudged)
