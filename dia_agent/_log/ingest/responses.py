"""A user's treatment, outcome and metrics so far, into which the rules fold each event."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal

from sqlalchemy import bindparam, select

from ..._base.values import DAY
from ..._definition.experiment import Experiment
from ..._definition.requests import Event
from ..blocks import touches
from ..db.drivers import Transaction
from ..db.statements import Among, Statement, of_experiment, of_experiment_unindexed, update
from ..schema.tables import ASSIGNMENTS
from ..state import State
from . import metrics
from .metrics import Value

# Seconds by which a sender's clock may be off. It is the allowance that Kerberos makes.
CLOCK_SKEW = 300.0
# Seconds. A time without its zone can seem this much earlier than it was.
_WRONG_ZONE = 14 * 3600
TOTAL = -1.0
"""In place of a value's time: it is a total, which only another total changes."""
Taken = Literal["stored", "late", "before_assignment"]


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
    metrics: dict[str, Value] = field(default_factory=dict)
    """Read only if an event has some."""
    cleared: tuple[Value, ...] = ()
    """The metrics that were taken back."""

    @property
    def is_whole(self) -> bool:
        return self.treatment is not None and self.outcome is not None

    def take(
        self, event: Event, at: float, experiment: Experiment, state: State
    ) -> dict[str, Taken]:
        """Each of the event's values counts if it is within its own window."""
        verdicts: dict[str, Taken] = {}
        for name, value in event.values().items():
            metric, closes_at = experiment.metrics.get(name), self.closes_at
            if metric:
                closes_at = None if metric.window is None else self.assigned_at + metric.window
            verdicts[name] = self._verdict(closes_at, at, state.now)
            if metric and verdicts[name] == "stored":
                *_, old, old_at = self.metrics.get(name, (None, None))
                folded = _folded(metric.rule, old, old_at, value, at, state.now)
                self.metrics[name] = Value(self.seq, name, *folded)
        if "stored" in (verdicts.get("treatment"), verdicts.get("outcome")):
            self._take_response(event, at, experiment, state)
        return verdicts

    def total(self, name: str) -> float | None:
        """None unless the value is a total."""
        if self.lacks(name):
            return None
        if name in self.metrics:
            *_, value, at = self.metrics[name]
        else:
            value, at = getattr(self, name), getattr(self, f"{name}_at")
        return value if at == TOTAL else None

    def take_back(self, name: str, state: State) -> None:
        """A total, after which the user has no such value."""
        if name in self.metrics:
            self.cleared += (self.metrics.pop(name),)
            return
        state.completed -= self.is_whole
        state.treated -= name == "treatment"
        setattr(self, name, None)
        setattr(self, f"{name}_at", None)

    def lacks(self, name: str) -> bool:
        if name in ("treatment", "outcome"):
            return getattr(self, name) is None
        return name not in self.metrics

    def _verdict(self, closes_at: float | None, at: float, now: float) -> Taken:
        if at == TOTAL:
            return "stored"
        if closes_at is not None and min(at, now) > closes_at:
            return "late"
        return "before_assignment" if is_before(at, self.assigned_at) else "stored"

    def _take_response(self, event: Event, at: float, experiment: Experiment, state: State) -> None:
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


def is_before(at: Any, start: Any) -> Any:
    """Whether a time surely lies before the start. Midnight is a date, and so the whole day."""
    return at + DAY * (at % DAY == 0) < start - CLOCK_SKEW


def may_be_local(at: Any, start: Any) -> Any:
    """Whether it lies before the start as UTC, and would not as a local time further west."""
    return is_before(at, start) & (is_before(at, start - _WRONG_ZONE) == 0)


def plausible_time(at: float | None, now: float) -> float:
    """An event without a time, or from the future, happened when it arrived."""
    return now if at is None or at > now + CLOCK_SKEW else at


def _folded(
    rule: str, old: float | None, old_at: float | None, new: float, at: float, now: float
) -> tuple[float, float]:
    if old is None or old_at is None:
        return new, at
    if TOTAL in (at, old_at):
        return (new, at) if at == TOTAL else (old, old_at)
    if rule == "sum":
        return old + new, at
    if rule == "max":
        return max(old, new), at
    if rule == "first":
        replaces = at < old_at <= now + CLOCK_SKEW
    else:
        # What happens as it arrives is later than all that is stored, whatever their clocks said.
        replaces = at >= old_at or at == now or old_at > now + CLOCK_SKEW
    return (new, at) if replaces else (old, old_at)


_FOLDED = ("treatment", "treatment_at", "outcome", "outcome_at")
_USERS = select(*ASSIGNMENTS.c["unit_id", "seq", "assigned_at", "closes_at", *_FOLDED])
_READ = Statement(
    _USERS.where(
        of_experiment_unindexed(ASSIGNMENTS), Among(ASSIGNMENTS.c.unit_id, bindparam("units"))
    )
)
_READ_BETWEEN = Statement(
    _USERS.where(
        of_experiment(ASSIGNMENTS), ASSIGNMENTS.c.seq.between(bindparam("first"), bindparam("last"))
    )
)
_SAVE = update(ASSIGNMENTS, *_FOLDED)


async def read(
    tx: Transaction, state: State, events: Collection[Event], among: range | None = None
) -> dict[str, Response]:
    """Those of these events' users who are enrolled. It is faster if they lie `among` few."""
    if among:
        rows = await tx.rows(_READ_BETWEEN, experiment=state.id, first=among[0], last=among[-1])
    else:
        units = list({event.unit_id for event in events})
        rows = await tx.rows(_READ, experiment=state.id, units=units) if units else []
    users = {row.unit_id: Response(*row) for row in rows}  # `_READ` has the fields in order.
    measured = [users.get(event.unit_id) for event in events if event.metrics or event.empty]
    if by_seq := {user.seq: user for user in measured if user}:
        for value in await metrics.of_users(tx, state, list(by_seq)):
            by_seq[value.seq].metrics[value.metric] = value
    return users


async def save(tx: Transaction, state: State, responses: Collection[Response]) -> None:
    columns = {name: [getattr(one, name) for one in responses] for name in _FOLDED}
    await tx.write(_SAVE, experiment=state.id, row=[one.seq for one in responses], **columns)
    await touches.touch(tx, state, (one.seq for one in responses))
    await metrics.clear(tx, state, [value for one in responses for value in one.cleared])
    await metrics.save(tx, state, [value for one in responses for value in one.metrics.values()])
