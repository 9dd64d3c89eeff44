"""The health of the data: how much of what was sent could not count, and what stood in for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from .findings import Finding, distrust, note, notes_of, warning, warnings_of

# Of the events. A stray few are normal; losing this many of one arm's would move a result.
_WARNING_SHARE = 0.02
# From here on a narrow interval says little, since the bias may be as large.
_DISTRUST_SHARE = 0.05
_LISTED_CAUSES = 3
DO_NOT_TRUST = "Do not trust this result yet. "


@dataclass(frozen=True)
class Health:
    """How many events could not count. Shares are of all but duplicates and those sent again.

    Attributes:
        refused: the share that was malformed, in conflict, or from before the user's assignment.
        late: the share that came after the user's window.
        unmatched: the share that is held for a user who was not assigned, or was given up on.
        defaulted: the share of the latest closed windows whose outcome is the default.
        causes: the number of events that did not count, by their code, the commonest first.
        is_sound: false if so many did not count that the result must not be acted on.
        warnings: the messages of the findings that are more than notes.
        ignored_fields: how often each further field came with an event, or with a new user.
        findings: what a reader should know of all this.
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

    @property
    def notes(self) -> tuple[str, ...]:
        """The messages of the findings that are notes."""
        return notes_of(self.findings)


def health_of(
    events: Mapping[str, int],
    codes: Mapping[str, int],
    closed: int,
    defaulted: float,
    ignored: dict[str, int],
) -> Health:
    """`events` are counts by status, and `closed` counts the users whose window has closed."""
    counts = {
        "refused": events["refused"] + events["conflict"],
        "late": events["late"],
        "unmatched": events["held"] + events["unknown"],
    }
    lost = sum(counts.values())
    shares = {name: count / max(lost + events["stored"], 1) for name, count in counts.items()}
    # Among many events of other kinds, a few lost ones can still be most of the outcomes.
    at_stake = min(lost, defaulted * closed)
    loss = max(sum(shares.values()), at_stake / max(at_stake + (1 - defaulted) * closed, 1))
    found = {**codes, "held": events["held"]}
    causes = {code: n for code, n in sorted(found.items(), key=lambda pair: -pair[1]) if n}
    findings, text = [], _losses(shares, causes, defaulted)
    if loss >= _DISTRUST_SHARE:
        findings.append(distrust("events_lost", DO_NOT_TRUST + text))
    elif loss >= _WARNING_SHARE:
        findings.append(warning("events_lost", text))
    elif defaulted:  # Silent users are the purpose of a window, so alone they are no fault.
        findings.append(note("defaults_used", _defaulted(defaulted)))
    if ignored:
        fields = ", ".join(f"{name} ({count:,})" for name, count in ignored.items())
        findings.append(note("fields_ignored", f"Fields that were ignored: {fields}."))
    return Health(
        **shares,
        defaulted=defaulted,
        causes=causes,
        is_sound=loss < _DISTRUST_SHARE,
        warnings=warnings_of(findings),
        ignored_fields=ignored,
        findings=tuple(findings),
    )


def _losses(shares: Mapping[str, float], causes: Mapping[str, int], defaulted: float) -> str:
    verbs = {
        "refused": "were refused",
        "late": "were late",
        "unmatched": "match no assigned user",
    }
    parts = [f"{_percent(share)} {verbs[name]}" for name, share in shares.items() if share]
    commonest = [f"{code} ({count:,})" for code, count in causes.items()][:_LISTED_CAUSES]
    sentences = [
        f"Of the events, {' and '.join(parts)}, and so do not count.",
        f"The commonest causes: {', '.join(commonest)}." if commonest else "",
        _defaulted(defaulted) if defaulted else "",
        "The view dia_rejects has each reason. Send them again, with their event_id and `at`.",
    ]
    return " ".join(filter(None, sentences))


def _defaulted(share: float) -> str:
    return f"No outcome came for {_percent(share)} of the users, who count with the default."


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.1 <= share < 0.995 else f"{100 * share:.3g}%"
