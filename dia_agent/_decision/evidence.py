"""What a verdict rests on. An agent, a reader and the report all gather it here."""

from __future__ import annotations

from dataclasses import dataclass

from .._definition.experiment import Experiment
from .._inference.intervals.inversion import LEAST_ROWS
from .._inference.result import advice
from .._inference.result.estimate import Estimate, with_findings
from .._log.read.snapshot import Snapshot
from .._results.guardrail import Guardrail
from .._results.status import Status
from .effect import EffectOn
from .guardrails import Guardrails
from .progress import Progress
from .questions import Question, guarded
from .reduction import Reduction

_USUAL = EffectOn(predicts=False)


@dataclass(frozen=True)
class Evidence:
    estimate: Estimate
    guardrails: tuple[Guardrail, ...]
    last_nudged: int
    read_at: float


def is_watched(experiment: Experiment) -> bool:
    """Whether the definition has figures worth waiting for: a precision, or guardrails."""
    return experiment.target_precision is not None or bool(guarded(experiment))


def too_early(status: Status, experiment: Experiment) -> Evidence | None:
    """The evidence while there is so little that no user need be read."""
    has_nothing = not (status.complete or any(status.events.values()))
    if (status.enrolled >= LEAST_ROWS and not has_nothing) or is_watched(experiment):
        return None
    estimate = with_findings(Estimate(), advice.filled(advice.TOO_FEW, n=status.complete))
    return Evidence(estimate, (), last_nudged=status.enrolled, read_at=status.timeline._now)


@dataclass(frozen=True)
class Gather(Question[Evidence]):
    of: EffectOn = _USUAL

    def metrics(self, experiment: Experiment) -> list[str]:
        self.of.metrics(experiment)
        return list(experiment.metrics)

    def reductions(self, data: Snapshot) -> list[Reduction] | None:
        own, guards = self.of.reductions(data), Guardrails().reductions(data)
        return None if own is None or guards is None else [*own, *guards]

    def answer(self, data: Snapshot) -> Evidence:
        return Evidence(
            self.of.answer(data, also_audit=data.experiment.metrics),
            Guardrails(selection=self.of.selection).answer(data),
            Progress.of(data).last_nudged,
            data.status.timeline._now,
        )
