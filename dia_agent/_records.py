"""What the agent returns."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

ReceiptStatus = Literal["stored", "held", "duplicate", "conflict", "late", "refused"]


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


@dataclass(frozen=True, slots=True)
class Receipt:
    """What became of an event. docs/outcomes.md has the rule behind each status."""

    unit_id: str | None
    event_id: str | None
    status: ReceiptStatus
    reason: str | None = None


@dataclass(frozen=True)
class PolicyRecord:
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
class Status:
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
    """Half the interval's width. This and the next two are None without a target."""
    precision_reached: bool | None = None
    users_needed: int | None = None
