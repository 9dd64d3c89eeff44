"""What to do with an experiment now. The status, the command line and the report all ask here.

There is one planned look, at the budget's users, and it goes by the usual interval. Any other look
is at a time that somebody chose, so it goes by the sequential one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import datetime

from .._base.display import number, span, when
from .._base.values import DAY
from .._definition.experiment import Experiment
from .._inference.advice import OBSTACLES
from .._inference.estimate import Estimate
from .._results.health import DO_NOT_TRUST, Health
from .._results.status import Status, Verdict
from .evidence import Evidence

# Without a window, the planned look waits for this share of the outcomes, or for the hold period.
_REPORTED = 0.95
_TOO_RARE = "too few outcomes differ from the usual one to be sure"


def with_verdict(status: Status, experiment: Experiment, evidence: Evidence) -> Status:
    estimate = evidence.estimate
    checks = [one for one in estimate.findings if one not in (estimate.health or Health()).findings]
    failed = tuple(one for one in checks if one.severity == "distrust")
    status = replace(status, guardrails=evidence.guardrails, _failed_checks=failed)
    status = _with_precision(status, estimate)
    return replace(status, verdict=_Case(status, experiment, evidence).verdict())


def _with_precision(status: Status, estimate: Estimate) -> Status:
    if status.target_precision is None:
        return status
    needed = estimate.users_needed(status.target_precision)
    is_reached = needed == 0 and status.health.is_sound
    return replace(
        status,
        precision=estimate.precision,
        precision_reached=is_reached,
        users_needed=needed if needed or is_reached else None,
    )


@dataclass(frozen=True)
class _Case:
    status: Status
    experiment: Experiment
    evidence: Evidence

    def verdict(self) -> Verdict:
        estimate = self.evidence.estimate
        if reasons := [one.message for one in self.status.findings if one.severity == "distrust"]:
            return Verdict("do_not_trust", " ".join(reasons).removeprefix(DO_NOT_TRUST))
        if reason := self._why_conclusive(estimate):
            return Verdict("conclusive", reason + self._next_step(estimate))
        if self._is_over:
            return self._without_an_answer(estimate)
        if not math.isfinite(estimate.precision):
            return Verdict("too_early", self._why_early(estimate))
        return self._go_on(estimate)

    def _why_conclusive(self, estimate: Estimate) -> str:
        target = self.status.target_precision
        if target and self.status.precision_reached:
            return (
                f"The target precision of ±{number(target)} is reached: the effect's interval is "
                f"{_range(estimate, estimate.interval)}."
            )
        if target and not self._is_over:
            return ""
        if _is_clear(estimate.sequential_interval) and not estimate._lacking:
            return (
                f"The effect is clear however often you have looked: the sequential interval is "
                f"{_range(estimate, estimate.sequential_interval)}."
            )
        planned = self.evidence.planned_interval
        agrees = _is_clear(estimate.interval) and planned[0] * estimate.effect > 0
        if self._is_over and self._ran_its_course and _is_clear(planned) and agrees:
            return (
                "The budget is spent, and at that planned look the effect is clear: the interval "
                f"is {_range(estimate, planned)}."
            )
        return ""

    def _next_step(self, estimate: Estimate) -> str:
        """After a conclusive result."""
        target = self.status.target_precision
        if target and not self.status.precision_reached:
            return f" The precision is ±{number(estimate.precision, 2)}, short of the target."
        return " You can stop." * (self.status.state != "stopped")

    def _without_an_answer(self, estimate: Estimate) -> Verdict:
        ending = f"The {self.status.budget:,} planned users are in"
        if self.status.enrolled < self.status.budget:
            ending = "The money for nudges is gone" if self._is_broke else "It was stopped early"
        reason = f"{ending}, and {self._why_no_answer(estimate)}"
        return Verdict("budget_spent", reason, _is_cut_short=not self._ran_its_course)

    def _why_no_answer(self, estimate: Estimate) -> str:
        if not math.isfinite(estimate.precision):
            return f"there is no estimate. {_obstacle(estimate)}"
        interval = estimate.sequential_interval
        if self._ran_its_course and not _is_clear(estimate.interval):
            interval = estimate.interval
        reason = f"the effect may be zero: its interval is {_range(estimate, interval)}."
        if _is_clear(interval):
            reason = f"{_TOO_RARE} of the effect, which seems to be {_range(estimate, interval)}."
        if self.status.state == "stopped":
            return reason
        onward = "raise the cost_budget and go on" if self._is_broke else "go on"
        return (
            f"{reason} Stop if no effect in that range matters to you. Otherwise {onward}, until "
            "the sequential interval decides."
        )

    def _why_early(self, estimate: Estimate) -> str:
        status, closes_at = self.status, self.status.timeline.first_closes_at
        if not status.enrolled:
            return "Nobody is enrolled yet."
        if closes_at and self._days_until(closes_at) > 0:
            return f"No outcome counts until its window closes. The first do on {when(closes_at)}."
        return _obstacle(estimate)

    def _go_on(self, estimate: Estimate) -> Verdict:
        status = self.status
        if self._ends_at is not None:
            days = math.ceil(self._days_until(self._ready_at()))
            waiting = "No more users are needed, but the latest outcomes are still to come."
            return Verdict("go_on", waiting, users=0, days=max(days, 1))
        left, pending = status.budget - status.enrolled, self._pending
        needed = status.users_needed if status.target_precision else _until_clear(estimate)
        users = left if needed is None else min(max(needed - pending, 0), left)
        reason = "The effect may still be zero"
        if _is_clear(estimate.sequential_interval) and estimate._lacking:
            reason = f"There are signs of an effect, but {_TOO_RARE}"
        elif _is_clear(estimate.sequential_interval):
            reason = "The effect is there, but its size is not yet known well enough"
        elif _is_clear(estimate.interval):
            reason = "There are signs of an effect, but this early they could be chance"
        if needed is None or (users == left and not status.target_precision):
            reason += ", so use the rest of the budget."
        elif users == left:
            reason += (
                ". That is the rest of the budget, but the target precision needs about "
                f"{needed - pending:,}: consider raising it."
            )
        elif status.target_precision:
            reason += ". That many users reach the target precision."
        else:
            reason += ". That many users settle it, if the effect is as large as it now seems."
        reason += self._hold_up
        return Verdict("go_on", reason, users=users, days=self._days_for(users))

    def _days_for(self, users: int) -> int | None:
        """Until so many more have come, and their outcomes are in."""
        pace = self.status.timeline.daily_users
        if users and (not pace or self._hold_up):
            return None
        window = (self.experiment.outcome_window or 0) / DAY
        return max(math.ceil((users and users / (pace or 1)) + window), 1)

    @property
    def _hold_up(self) -> str:
        """Why new users would tell nothing, if so."""
        if self.status.state == "paused":
            return " It is paused: resume it first."
        if len(self.experiment.instruments) - len(self.status.paused_instruments) < 2:
            return " All users now get the same, which tells nothing: resume or add a nudge first."
        return ""

    @property
    def _pending(self) -> int:
        """Enrolled users whose outcome is sure to come."""
        has_window = self.experiment.outcome_window is not None
        return (self.status.enrolled - self.status.complete) * has_window

    @property
    def _is_broke(self) -> bool:
        """Whether the money that is left gives no choice between two instruments."""
        experiment, status = self.experiment, self.status
        if status.cost_budget is None:
            return False
        left = status.cost_budget - (status.spent or 0)
        costs = [experiment.costs.get(name, 0) for name in experiment.instruments]
        return sum(cost <= left for cost in costs) < 2

    @property
    def _ran_its_course(self) -> bool:
        """Whether its end was fixed beforehand, and not chosen by the result."""
        return self.status.enrolled >= self.status.budget or self._is_broke

    @property
    def _ends_at(self) -> datetime | None:
        """When the last user came who can tell anything; None while more are wanted."""
        status = self.status
        if status.enrolled >= status.budget:
            return status.timeline.budget_reached_at or status.timeline.latest_at
        return status.timeline.latest_at if status.state == "stopped" or self._is_broke else None

    def _ready_at(self) -> float:
        """When all outcomes are in, or are given up on."""
        assert self._ends_at is not None
        experiment = self.experiment
        return self._ends_at.timestamp() + (experiment.outcome_window or experiment.hold_period)

    @property
    def _is_over(self) -> bool:
        status = self.status
        if self._ends_at is None:
            return status.state == "stopped"
        planned = min(status.enrolled, status.budget)
        if self._is_broke:  # Later users all get the same, and tell nothing.
            planned = min(self.evidence.last_nudged, planned)
        share = 1 if self.experiment.outcome_window else _REPORTED
        return status.complete >= share * planned or self._days_until(self._ready_at()) <= 0

    def _days_until(self, moment: datetime | float) -> float:
        seconds = moment.timestamp() if isinstance(moment, datetime) else moment
        return (seconds - self.status.timeline._now) / DAY


def _range(estimate: Estimate, interval: tuple[float, float]) -> str:
    low, high = interval
    return f"{span((100 * low, 100 * high), 2)} points" if estimate._is_rate else span(interval, 3)


def _is_clear(interval: tuple[float, float]) -> bool:
    return interval[0] > 0 or interval[1] < 0


def _obstacle(estimate: Estimate) -> str:
    """Why there is no estimate, in the words of its warning."""
    reasons = (one.message for one in estimate.findings if one.code in OBSTACLES)
    reason = next(reasons, "").partition(": ")[2]
    return reason[:1].upper() + reason[1:]


def _until_clear(estimate: Estimate) -> int | None:
    """The further samples with which the sequential interval would leave zero out."""
    low, high = estimate.sequential_interval
    if not (math.isfinite(high - low) and estimate.effect):
        return None
    reach = estimate.effect - low if estimate.effect > 0 else high - estimate.effect
    wanted = estimate.precision * abs(estimate.effect) / (reach or math.inf)
    return estimate.users_needed(max(wanted, 1e-30))
