"""What the agent returns."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from .._base.display import (
    Result,
    Rows,
    counted,
    html_paragraphs,
    html_table,
    number,
    roughly,
    text_table,
    when,
)
from .health import Health

ReceiptStatus = Literal["stored", "held", "duplicate", "conflict", "late", "refused"]
UNAVAILABLE = "the log is unavailable"
# Instruments listed in a status: about a screen of them.
_LISTED = 12
_TITLES = {
    "too_early": "Too early to say",
    "conclusive": "Conclusive",
    "budget_spent": "The budget is spent without an answer",
    "do_not_trust": "Do not trust this yet",
}


@dataclass(frozen=True, slots=True)
class Assignment:
    """The instrument that a user gets, and the chances that it was drawn with."""

    unit_id: str
    instrument: str
    probability: float
    probabilities: dict[str, float]
    policy_version: int | None
    """None for a user who is not enrolled."""
    enrolled: bool = True
    """False when the fallback instrument was given: the user is not in the log."""
    why_not_enrolled: str | None = field(default=None, compare=False)
    """In words, such as "the experiment is paused" or "the log is unavailable"."""


@dataclass(frozen=True, slots=True)
class Receipt:
    """What became of an event. docs/outcomes.md has the rule behind each status."""

    unit_id: str | None
    event_id: str | None
    status: ReceiptStatus
    reason: str | None = None
    code: str | None = None
    """Of the reason: a stable word to group by."""


@dataclass(frozen=True)
class PolicyRecord(Result):
    """A policy, or the attempt at one. Errors are estimated mean squared errors at the budget."""

    version: int | None
    """None when there was nothing to optimize; such an attempt is not in the log."""
    created_at: datetime
    served: bool
    reason: str
    samples_used: int
    mean_probabilities: dict[str, float]
    error_before: float | None
    error_after: float | None


@dataclass(frozen=True)
class Guardrail:
    """One nudge against the control, on a metric that must not suffer.

    The means are among users who had a fair chance of either, and NaN while there are none.
    """

    metric: str
    nudge: str
    control: str
    n: int
    mean: float
    control_mean: float
    difference: float
    interval: tuple[float, float]
    """Of the difference. It holds for all looks, nudges and guardrails together."""
    harms: bool
    """Whether the harm is clear."""

    def warning(self, experiment: str) -> str:
        command = shlex.join(["dia", "pause", experiment, "--instrument", self.nudge])
        return (
            f"Guardrail {self.metric!r}: the nudge {self.nudge!r} does clear harm, with "
            f"{number(self.mean, 3)} against {number(self.control_mean, 3)} under "
            f"{self.control!r}. Pause it with `{command}`."
        )


@dataclass(frozen=True)
class Verdict:
    """What to do with the experiment now. docs/deciding.md has the rules."""

    kind: Literal["too_early", "go_on", "conclusive", "budget_spent", "do_not_trust"]
    reason: str
    users: int | None = None
    """To go on for: about how many more to enrol, and the days until their outcomes are in."""
    days: int | None = None
    _is_cut_short: bool = field(default=False, compare=False, repr=False)

    @property
    def title(self) -> str:
        if self._is_cut_short:
            return "Ended without an answer"
        if self.kind != "go_on":
            return _TITLES[self.kind]
        spans = [counted(roughly(self.users), "more user")] if self.users else []
        spans += [counted(self.days, "day")] if self.days else []
        return f"Go on, for about {' and '.join(spans)}" if spans else "Go on"

    def __str__(self) -> str:
        return f"{self.title}. {self.reason}"


@dataclass(frozen=True)
class Timeline:
    """In UTC, and None for what has not happened or does not apply."""

    started_at: datetime | None = None
    latest_at: datetime | None = None
    """When the first user was enrolled, and the latest."""
    budget_reached_at: datetime | None = None
    first_closes_at: datetime | None = None
    last_closes_at: datetime | None = None
    """The outcome windows of the first user and of the latest."""
    daily_users: float | None = field(default=None, compare=False)
    """The pace of the later half of the users, once they span an hour."""
    _now: float = field(default=0.0, compare=False, repr=False)


@dataclass(frozen=True)
class Status(Result):
    """Where an experiment stands."""

    name: str
    state: Literal["running", "paused", "stopped"]
    enrolled: int
    complete: int
    budget: int
    policy: PolicyRecord
    """The one in service."""
    pinned: bool
    """True after a rollback: the policy stays until `reoptimize` is called."""
    paused_instruments: tuple[str, ...]
    events: dict[str, int]
    """How many were stored, are held, were duplicate, conflict, late, unknown or refused."""
    worker_error: str | None
    target_precision: float | None = None
    precision: float | None = None
    """`Estimate.precision`. This and the next two are None without a target."""
    precision_reached: bool | None = None
    users_needed: int | None = None
    health: Health = field(default_factory=Health)
    spent: float | None = None
    """The cost of all instruments given, also to users since erased. None without `costs`."""
    cost_budget: float | None = None
    definition_version: int = 0
    """How often the definition has been amended."""
    guardrails: tuple[Guardrail, ...] = ()
    verdict: Verdict | None = None
    """None only while the worker has yet to analyze a large log, or fails to."""
    timeline: Timeline = field(default_factory=Timeline)

    @property
    def alarms(self) -> tuple[str, ...]:
        """A warning for each nudge that does clear harm and that new users can still get."""
        return tuple(
            one.warning(self.name)
            for one in self.guardrails
            if one.harms and one.nudge not in self.paused_instruments and self.state != "stopped"
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.alarms, *self.health.warnings)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"warnings": list(self.warnings)}

    def rows(self) -> Rows:
        """Each instrument's share under the policy in service, as flat dicts."""
        return Rows(
            {"instrument": name, "share": share, "paused": name in self.paused_instruments}
            for name, share in self.policy.mean_probabilities.items()
        )

    def __str__(self) -> str:
        return "\n".join([*self._sentences(), text_table(self._shares())])

    def _repr_html_(self) -> str:
        table = html_table([("instrument", "share"), *self._shares()])
        return f"<div>{html_paragraphs(self._sentences())}{table}</div>"

    def _sentences(self) -> list[str]:
        lines = [
            f"{self.name} is {self.state}.",
            str(self.verdict or "There is no verdict yet: the worker has not analyzed the log."),
            f"Users: {self.enrolled:,} enrolled of {self.budget:,}; {self.complete:,} complete.",
            f"Events: {', '.join(f'{count:,} {name}' for name, count in self.events.items())}.",
        ]
        if (started := self.timeline.started_at) and (latest := self.timeline.latest_at):
            lines.append(f"Enrolment: from {when(started)} to {when(latest)}.")
        if self.spent is not None:
            limit = "" if self.cost_budget is None else f" of {self.cost_budget:,.10g}"
            lines.append(f"Spent: {self.spent:,.10g}{limit}.")
        lines += [f"Warning: {text}" for text in self.warnings]
        lines += self.health.notes
        if self.target_precision is not None:
            verdict = "We cannot say yet how many more users it needs."
            if self.precision_reached:
                verdict = "It is reached."
            elif not self.health.is_sound:
                verdict = "It cannot count as reached while so many events do not count."
            elif self.users_needed:
                verdict = f"It needs about {self.users_needed:,} more complete samples."
            now, target = number(self.precision or 0, 3), number(self.target_precision)
            lines.append(f"Precision: {now} now, and the target is {target}. {verdict}")
        if self.paused_instruments:
            lines.append(f"Paused instruments: {', '.join(map(repr, self.paused_instruments))}.")
        if self.worker_error:
            lines.append(f"The latest re-optimization failed: {self.worker_error}")
        pinned = ", pinned by a rollback" if self.pinned else ""
        return [*lines, f"Policy {self.policy.version}{pinned}: {self.policy.reason}."]

    def _shares(self) -> list[tuple[str, str]]:
        shares = sorted(self.policy.mean_probabilities.items(), key=lambda pair: -pair[1])
        rows = [(name, f"{share:.1%}") for name, share in shares[:_LISTED]]
        if rest := shares[_LISTED:]:
            rows.append((f"{len(rest)} more", f"{sum(share for _, share in rest):.1%}"))
        return rows
