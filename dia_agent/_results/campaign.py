"""What a campaign's commands end with."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime

from .._base.display import Result, counted, text_table, when
from .findings import Finding


@dataclass(frozen=True)
class Sent(Result):
    wave: str
    listed: int
    users: int
    new: int
    """Those whom this run enrolled or, if it is dry, would."""
    withheld: int
    """Those who have a nudge, and are not to be sent it."""
    send_at: datetime | None
    instruments: dict[str, int]
    findings: list[Finding]

    def __str__(self) -> str:
        text = (
            f"Wave {self.wave!r} has {counted(self.users, 'user')} of the {self.listed:,} listed."
        )
        text += f" {self.new:,} of them are new." * (self.new != self.users)
        text += f" The nudge is withheld from {self.withheld:,}." * bool(self.withheld)
        text += f" Their windows start on {when(self.send_at)}." if self.send_at else ""
        counts = [(name, f"{count:,}") for name, count in self.instruments.items()]
        return f"{text}\n{text_table(counts)}" if counts else text


@dataclass
class Loaded(Result):
    stored: int = 0
    unchanged: int = 0
    outside_window: int = 0
    not_enrolled: int = 0
    without_value: int = 0
    refused: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    """Of the refused, by their code."""
    problems: list[str] = field(default_factory=list)
    """The first of them, each with its line."""
    failure: str | None = None
    values: list[str] = field(default_factory=list)
    loaded_through: datetime | None = None
    findings: list[Finding] = field(default_factory=list)

    def __str__(self) -> str:
        counts = [
            ("stored", self.stored),
            ("unchanged", self.unchanged),
            ("outside their window", self.outside_window),
            ("not enrolled", self.not_enrolled),
            ("without a value", self.without_value),
            ("refused", self.refused),
            *((f"  {code}", count) for code, count in self.reasons.most_common()),
        ]
        lines = ["Rows:", text_table([(name, f"{count:,}") for name, count in counts])]
        if self.loaded_through:
            lines.append(f"Loaded through {when(self.loaded_through)}: {', '.join(self.values)}.")
        return "\n".join([*lines, *self.problems])
