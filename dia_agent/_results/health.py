"""The health of the data: how much of what was sent could not count, and what stood in for it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from .findings import Finding, note, notes_of, warning, warnings_of

WARNING_SHARE = 0.02
"""Of a value or of the events. A stray few are normal."""
DO_NOT_TRUST = "Do not trust this result yet. "
_LISTED_CAUSES = 3
_LATE, _UNMATCHED = ("late", "partly_outside"), ("held", "unknown_user", "too_many_held")
_OUTSIDE = {
    "late": "after the window",
    "partly_outside": "partly outside it",
    "before_assignment": "from before the assignment",
    "fallback_user": "of users who got the fallback",
}


@dataclass(frozen=True)
class Feed:
    """How one value arrives.

    Attributes:
        name: "treatment", "outcome" or a metric's.
        users: those who have sent it.
        last_at: when the latest value happened. Totals have no time.
        lost: about the share of it that enrolled users sent and that does not count.
        silent_since: the start of the latest stretch in which values were due and none came.
        silent_until: its end. None if it has not ended.
    """

    name: str
    users: int
    last_at: datetime | None
    lost: float = 0.0
    silent_since: datetime | None = None
    silent_until: datetime | None = None


@dataclass(frozen=True)
class Health:
    """What became of the events. Shares are of all but duplicates and those sent again.

    Attributes:
        refused: the share that was malformed, in conflict, or from before the user's assignment.
        late: the share that came after the user's window.
        unmatched: the share that is for ids that were not assigned.
        defaulted: the share of the latest closed windows whose outcome is the default.
        causes: how often an event did not count, by its code, the commonest first.
        is_sound: false if so much is lost that the result must not be acted on.
        warnings: the messages of the findings that are more than notes.
        ignored_fields: how often each further field came with an event, or with a new user.
        findings: what a reader should know of all this.
        feeds: each value by itself, once there are users and events to judge by.
        erased: the users who were erased, by their instrument.
    """

    refused: float = 0.0
    late: float = 0.0
    unmatched: float = 0.0
    defaulted: float = 0.0
    causes: dict[str, int] = field(default_factory=dict)
    is_sound: bool = True
    warnings: tuple[str, ...] = ()
    ignored_fields: dict[str, int] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    feeds: tuple[Feed, ...] = field(default=(), compare=False)
    erased: dict[str, int] = field(default_factory=dict, compare=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """The messages of the findings that are notes."""
        return notes_of(self.findings)


def health_of(
    stored: int, codes: Mapping[str, int], defaulted: float, ignored: dict[str, int]
) -> Health:
    """As far as the counts tell. Its warnings are a first sign, which an audit replaces."""
    causes = {code: n for code, n in sorted(codes.items(), key=lambda pair: -pair[1]) if n}
    total = max(stored + sum(causes.values()), 1)
    faults = {code: n for code, n in causes.items() if code not in (*_OUTSIDE, *_UNMATCHED)}
    refused, unmatched = sum(faults.values()), sum(causes.get(code, 0) for code in _UNMATCHED)
    findings = []
    if refused and refused >= WARNING_SHARE * (refused + stored):
        text = (
            f"Of the events, {percent(refused / (refused + stored))} were refused, and so do not "
            f"count: {commonest(faults)}. The view dia_rejects has each reason."
        )
        findings.append(warning("events_lost", text))
    if unmatched and not stored:
        text = f"Of the events, {percent(unmatched / total)} match no assigned user: check the ids."
        findings.append(warning("events_unmatched", text))
    if outside := [
        f"{causes[code]:,} {where}" for code, where in _OUTSIDE.items() if code in causes
    ]:
        text = f"Events that do not belong to the experiment were left out: {', '.join(outside)}."
        findings.append(note("events_outside", text))
    if defaulted:  # Silent users are the purpose of a window, so alone they are no fault.
        text = f"No outcome came for {percent(defaulted)} of the users, who count with the default."
        findings.append(note("defaults_used", text))
    if ignored:
        fields = ", ".join(f"{name} ({count:,})" for name, count in ignored.items())
        findings.append(note("fields_ignored", f"Fields that were ignored: {fields}."))
    health = Health(
        refused=(refused + causes.get("before_assignment", 0)) / total,
        late=sum(causes.get(code, 0) for code in _LATE) / total,
        unmatched=unmatched / total,
        defaulted=defaulted,
        causes=causes,
        ignored_fields=ignored,
    )
    return judged(health, findings)


def judged(health: Health, findings: Iterable[Finding]) -> Health:
    """With just these findings, and with what follows from them."""
    findings = tuple(findings)
    is_sound = all(one.severity != "distrust" for one in findings)
    return replace(health, findings=findings, warnings=warnings_of(findings), is_sound=is_sound)


def with_audit(health: Health, audited: Health) -> Health:
    """The counts stay those of now. So does a load that has begun since the audit."""
    codes = {one.code for one in audited.findings}
    since = [one for one in health.findings if one.severity == "distrust" and one.code not in codes]
    health = replace(health, feeds=audited.feeds, erased=audited.erased)
    return judged(health, [*since, *audited.findings])


def commonest(causes: Mapping[str, float]) -> str:
    pairs = sorted(causes.items(), key=lambda pair: -pair[1])[:_LISTED_CAUSES]
    return ", ".join(f"{code} ({count:,.0f})" for code, count in pairs)


def percent(share: float) -> str:
    return f"{share:.0%}" if 0.1 <= share < 0.995 else f"{100 * share:.3g}%"
