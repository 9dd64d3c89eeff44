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

# Seconds by which a sender's clock may be off. It is the allowance that Kerberos makes.
_CLOCK_SKEW = 300.0


@dataclass(slots=True)
class Response:
    unit_id: str
    seq: int
    assigned_at: float
    closes_at: float | None
    treatment: float | None
    treatment_at: float | None
    outcome: float | None
    outcome_at: float | None

    @property
    def is_whole(self) -> bool:
        return self.treatment is not None and self.outcome is not None

    def take(self, event: Event, at: float, experiment: Experiment, state: State) -> ReceiptStatus:
        if self.closes_at is not None and min(at, state.now) > self.closes_at:
            return "late"
        if self.closes_at is not None and at < self.assigned_at - _CLOCK_SKEW:
            return "refused"
        was_whole = self.is_whole
        if event.treatment is not None:
            state.treated += self.treatment is None
            self.treatment, self.treatment_at = _folded(
                experiment.treatment_rule,
                self.treatment,
                self.treatment_at,
                event.treatment,
                at,
                state.now,
            )
        if event.outcome is not None:
            self.outcome, self.outcome_at = _folded(
                experiment.outcome_rule, self.outcome, self.outcome_at, event.outcome, at, state.now
            )
        state.completed += self.is_whole - was_whole
        return "stored"


def plausible_time(at: float | None, now: float) -> float:
    """An event without a time, or from the future, happened when it arrived."""
    return now if at is None or at > now + _CLOCK_SKEW else at


def _folded(
    rule: str, old: float | None, old_at: float | None, new: float, at: float, now: float
) -> tuple[float, float]:
    if old is None or old_at is None:
        return new, at
    if rule == "sum":
        return old + new, at
    if rule == "max":
        return max(old, new), at
    if rule == "first":
        replaces = at < old_at <= now + _CLOCK_SKEW
    else:
        # What happens as it arrives is later than all that is stored, whatever their clocks said.
        replaces = at >= old_at or at == now or old_at > now + _CLOCK_SKEW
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
