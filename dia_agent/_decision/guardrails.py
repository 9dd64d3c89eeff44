"""The question of whether a nudge harms a guardrail."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._data.selection import Selection
from .._inference.blocks.guardrail import GuardrailTrack
from .._inference.effects.guardrails import GuardrailSums, Scaling, compared
from .._inference.sums import total
from .._log.read.snapshot import Snapshot
from .._models.data.samples import Array, Samples
from .._results.guardrail import Guardrail
from .questions import Question
from .reduction import Reduction

# Of a flag's values. A rating or an amount would have far more that are above 1.
_STRAY_SHARE = 0.1
_EVERYTHING = Selection()


@dataclass(frozen=True)
class Guardrails(Question[tuple[Guardrail, ...]]):
    level: float = 0.95
    selection: Selection = _EVERYTHING

    def reductions(self, data: Snapshot) -> list[Reduction] | None:
        if self.selection:
            return None
        found, untreated = [], np.broadcast_to(0.0, len(data.enrolled))
        for name in self.metrics(data.experiment):
            values, cap = _so_far(data, name), data.experiment.metrics[name].cap
            outcome = values if cap is None else np.minimum(values, cap)
            counts = ~np.isnan(values)
            track = GuardrailTrack(data.arrival[counts], outcome[counts])
            found.append(Reduction(f"guardrail {name}", track, (cap,), untreated, outcome, counts))
        return found

    def answer(self, data: Snapshot) -> tuple[Guardrail, ...]:
        names, results = self.metrics(data.experiment), []
        for name in names:
            results += compared(
                *self._sums(data, name),
                name,
                rise_harms=data.experiment.metrics[name].guardrail is True,
                level=self.level,
                comparisons=len(names) * (len(data.experiment.instruments) - 1),
            )
        return tuple(results)

    def _sums(self, data: Snapshot, name: str) -> tuple[GuardrailSums, Scaling, Samples]:
        if track := data.tracks.get(f"guardrail {name}"):
            return total(track.blocks), track.frame.parts, data.enrolled
        values = _so_far(data, name)
        kept = self.selection.rows(data.enrolled, data.assigned_at)
        everybody = replace(data.enrolled, outcome=values).capped(data.experiment.metrics[name].cap)
        samples = self.selection.applied(everybody, kept[~np.isnan(values[kept])])
        scaling = Scaling.fit(samples)
        return GuardrailSums.of(samples, scaling), scaling, samples


def _so_far(data: Snapshot, name: str) -> Array:
    """Harm cannot wait for a window: each user counts with what they have sent so far."""
    default, column = data.experiment.metrics[name].default, data.values[name]
    if default is None:  # A flag is sent only when it happens: all that it tells is who sent it.
        default = 0 if _is_a_flag(column.so_far) else np.nan
    values = np.where(np.isnan(column.so_far), default, column.so_far)
    values[: column.first] = np.nan
    return values


def _is_a_flag(values: Array) -> bool:
    """Whether all that was sent is 1, but for a few values that are larger."""
    sent = values[~np.isnan(values)]
    return bool((sent >= 1).all() and np.count_nonzero(sent > 1) <= _STRAY_SHARE * len(sent))
