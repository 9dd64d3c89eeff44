"""The health of the data: how much of what was sent could not count, and what stood in for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

# Of the events. A stray few are normal; losing this many of one arm's would move a result.
_WARNING_SHARE = 0.02
# From here on a narrow interval says little, since the bias may be as large.
_DISTRUST_SHARE = 0.05
_LISTED_CAUSES = 3


@dataclass(frozen=True)
class Health:
    """The first three are shares of all events but duplicates, and those since sent again."""

    refused: float = 0.0
    """Malformed, in conflict with an earlier one, or from before the user's assignment."""
    late: float = 0.0
    unmatched: float = 0.0
    """Held for a user who was not assigned, or given up on."""
    defaulted: float = 0.0
    """The share of the latest closed windows whose outcome is the default."""
    causes: dict[str, int] = field(default_factory=dict)
    """The events that did not count, by their code, the commonest first."""
    is_sound: bool = True
    """False if so many did not count that the result must not be acted on."""
    warnings: tuple[str, ...] = ()
    ignored_fields: dict[str, int] = field(default_factory=dict)
    """How often each further field came with an event, or with the request for a new user."""

    @classmethod
    def of(
        cls, events: Mapping[str, int], codes: Mapping[str, int], closed: int, defaulted: float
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
        in_doubt = min(lost, defaulted * closed)
        severity = max(sum(shares.values()), in_doubt / max(in_doubt + (1 - defaulted) * closed, 1))
        found = {**codes, "held": events["held"]}
        causes = {code: n for code, n in sorted(found.items(), key=lambda pair: -pair[1]) if n}
        is_sound = severity < _DISTRUST_SHARE
        warnings = (_warning(shares, causes, defaulted, is_sound),) * (severity >= _WARNING_SHARE)
        return cls(
            refused=shares["refused"],
            late=shares["late"],
            unmatched=shares["unmatched"],
            defaulted=defaulted,
            causes=causes,
            is_sound=is_sound,
            warnings=warnings,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Silent users are the purpose of a window, so alone they are no cause for a warning."""
        notes = [_defaulted(self.defaulted)] if self.defaulted and not self.warnings else []
        if self.ignored_fields:
            counts = (f"{name} ({count:,})" for name, count in self.ignored_fields.items())
            notes.append(f"Fields that were ignored: {', '.join(counts)}.")
        return tuple(notes)


def _warning(
    shares: Mapping[str, float], causes: Mapping[str, int], defaulted: float, is_sound: bool
) -> str:
    verbs = {
        "refused": "were refused",
        "late": "were late",
        "unmatched": "match no assigned user",
    }
    parts = [f"{_percent(share)} {verbs[name]}" for name, share in shares.items() if share]
    commonest = [f"{code} ({count:,})" for code, count in causes.items()][:_LISTED_CAUSES]
    sentences = [
        "" if is_sound else "Do not trust this result yet.",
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
