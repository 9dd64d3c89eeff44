"""A user's treatment and outcome so far, into which the rules fold each event."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields

from sqlalchemy import bindparam, select

from .._experiment import Experiment
from .._records import ReceiptStatus
from .._requests import Event
from .drivers import Transaction
from .state import State
from .statements import Among, Statement, by_name, of_experiment, of_experiment_unindexed
from .tables import ASSIGNMENTS


@dataclass(slots=True)
class Response:
    unit_id: str
    seq: int
    closes_at: float | None
    treatment: float | None
    treatment_at: float | None
    outcome: float | None
    outcome_at: float | None

    @property
    def is_whole(self) -> bool:
        return self.treatment is not None and self.outcome is not None

    def take(self, event: Event, at: float, experiment: Experiment, state: State) -> ReceiptStatus:
        if self.closes_at is not None and at > self.closes_at:
            return "late"
        was_whole = self.is_whole
        if event.treatment is not None:
            self.treatment, self.treatment_at = _folded(
                experiment.treatment_rule, self.treatment, self.treatment_at, event.treatment, at
            )
        if event.outcome is not None:
            self.outcome, self.outcome_at = _folded(
                experiment.outcome_rule, self.outcome, self.outcome_at, event.outcome, at
            )
        state.completed += self.is_whole - was_whole
        return "stored"


def _folded(
    rule: str, old: float | None, old_at: float | None, new: float, at: float
) -> tuple[float, float]:
    if old is None or old_at is None:
        return new, at
    if rule == "sum":
        return old + new, at
    if rule == "max":
        return max(old, new), at
    replaces = at < old_at if rule == "first" else at >= old_at
    return (new, at) if replaces else (old, old_at)


_FOLDED = ("treatment", "treatment_at", "outcome", "outcome_at")
_READ = Statement(
    select(*(ASSIGNMENTS.c[field.name] for field in fields(Response))).where(
        of_experiment_unindexed(ASSIGNMENTS), Among(ASSIGNMENTS.c.unit_id, bindparam("units"))
    )
)
_SAVE = Statement(
    ASSIGNMENTS.update()
    .values(by_name(*_FOLDED))
    .where(of_experiment(ASSIGNMENTS), ASSIGNMENTS.c.seq == bindparam("user"))
)


async def read(tx: Transaction, state: State, unit_ids: set[str]) -> dict[str, Response]:
    """Those of these users who are enrolled."""
    rows = await tx.rows(_READ, experiment=state.id, units=list(unit_ids)) if unit_ids else ()
    return {row.unit_id: Response(*row) for row in rows}  # `_READ` has the fields in order.


async def save(tx: Transaction, state: State, responses: Collection[Response]) -> None:
    columns = {name: [getattr(one, name) for one in responses] for name in _FOLDED}
    await tx.write(_SAVE, experiment=state.id, user=[one.seq for one in responses], **columns)
