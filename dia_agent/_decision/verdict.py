"""What to do with an experiment now. The status, the command line and the report all ask here.

It goes by the sequential interval, which allows for every look and for stopping at any of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._base.display import moment, number, span, when, with_unit
from .._base.values import DAY
from .._definition.experiment import Experiment
from .._inference.intervals.inversion import is_clear
from .._inference.result.advice import OBSTACLES, SUSPECT_RATE, USERS_CHANGE
from .._inference.result.estimate import Estimate
from .._results.health import DO_NOT_TRUST, with_audit
from .._results.status import Status, Verdict
from .evidence import Evidence
from .progress import Progress

# Going on is futile if the chance of a clear result at the budget is below this.
_LEAST_HOPE = 0.05
_TOO_RARE = "too few outcomes differ from the usual one to be sure"
_TOO_FEW = "the users are too few to be sure"


def with_verdict(
    status: Status, experiment: Experiment, evidence: Evidence, *, dated: bool = False
) -> Status:
    """It is `dated` if the evidence is older than the status."""
    estimate = evidence.estimate
    health = estimate.health or status.health
    checks = [one for one in estimate.findings if one not in health.findings]
    failed = tuple(one for one in checks if one.severity == "distrust")
    health = with_audit(status.health, health)
    status = replace(status, health=health, guardrails=evidence.guardrails, _failed_checks=failed)
    status = _with_precision(status, estimate)
    verdict = _Case(status, experiment, evidence.last_nudged).verdict(estimate)
    as_of = moment(evidence.read_at) if dated else None
    return replace(status, verdict=replace(verdict, as_of=as_of))


def distrust_of(status: Status) -> Verdict | None:
    reasons = [one.message for one in status.findings if one.severity == "distrust"]
    return Verdict("do_not_trust", " ".join(reasons).replace(DO_NOT_TRUST, "")) if reasons else None


def _with_precision(status: Status, estimate: Estimate) -> Status:
    if status.target_precision is None:
        return status
    needed = estimate.users_needed(status.target_precision)
    is_reached = needed == 0 and all(one.severity != "distrust" for one in status.findings)
    return replace(
        status,
        precision=estimate.precision,
        precision_reached=is_reached,
        users_needed=needed if needed or is_reached else None,
    )


@dataclass(frozen=True)
class _Case(Progress):
    def verdict(self, estimate: Estimate) -> Verdict:
        if distrusted := distrust_of(self.status):
            verdict = distrusted
        elif reason := self._why_conclusive(estimate):
            return Verdict("conclusive", reason + self._next_step(estimate))
        elif self.is_over:
            verdict = self._without_an_answer(estimate)
        elif not math.isfinite(estimate.precision):
            verdict = Verdict("too_early", self._why_early(estimate))
        else:
            verdict = self._go_on(estimate)
        return replace(verdict, reason=verdict.reason + self._taken_back(estimate, verdict))

    def _why_conclusive(self, estimate: Estimate) -> str:
        target = self.status.target_precision
        if self._reservation(estimate):
            return ""
        if target and self.status.precision_reached:
            return (
                f"The target precision of ±{number(target)} is reached "
                f"({_range(estimate, estimate.interval)})."
            )
        if (target and not self.is_over) or not is_clear(estimate.sequential_interval):
            return ""
        reason = (
            "The effect is clear, however often you have looked "
            f"(sequential {_range(estimate, estimate.sequential_interval)})."
        )
        return (
            reason + " Go by its range: an early figure tends to be too large." * estimate._is_early
        )

    def _reservation(self, estimate: Estimate) -> str:
        """Why even a clear interval is not enough yet."""
        # The large values of an outcome such as revenue may be still to come.
        if estimate._lacking and not (estimate._is_rate or self.is_complete):
            return _TOO_RARE
        if SUSPECT_RATE in estimate.findings and (not self.is_over or abs(estimate.effect) > 1):
            return "it implies a rate outside 0 to 100%, which more users must explain"
        return ""

    def _taken_back(self, estimate: Estimate, verdict: Verdict) -> str:
        users, interval = estimate._outlook.first_clear
        if not 0 < users < estimate.n or (self.status.target_precision and not self.is_over):
            return ""
        if self._reservation(estimate) == _TOO_RARE:  # It was so at every earlier look too.
            return ""
        if verdict.kind == "do_not_trust":
            why = "the data have failed this check"
        elif is_clear(estimate.sequential_interval):
            why = self._reservation(estimate)
        else:
            why = "the users since then have shown less of an effect"
        return (
            f" At {users:,} samples the effect looked clear ({_range(estimate, interval)}). Any "
            f"conclusive verdict from then on is taken back, because {why}."
        )

    def _next_step(self, estimate: Estimate) -> str:
        """After a conclusive result."""
        target = self.status.target_precision
        if target and not self.status.precision_reached:
            return f" The precision is ±{number(estimate.precision, 2)}, short of the target."
        return " You can stop." * (self.status.state != "stopped")

    def _without_an_answer(self, estimate: Estimate) -> Verdict:
        ending = f"The {self.status.budget:,} planned users are in"
        if self.status.enrolled < self.status.budget:
            ending = "The money for nudges is gone" if self.is_broke else "It was stopped early"
        reason = f"{ending}, and {self._why_no_answer(estimate)}"
        return Verdict("budget_spent", reason, _is_cut_short=not self.ran_its_course)

    def _why_no_answer(self, estimate: Estimate) -> str:
        if not math.isfinite(estimate.precision):
            return f"there is no estimate. {_obstacle(estimate)}"
        interval = estimate.sequential_interval
        if self.ran_its_course and not is_clear(estimate.interval):
            interval = estimate.interval
        reason = f"the effect may be zero ({_range(estimate, interval)})."
        if is_clear(interval) or not math.isfinite(interval[0]):
            seems = _range(estimate, interval if is_clear(interval) else estimate.interval)
            why = self._reservation(estimate) or (_TOO_RARE if estimate._lacking else _TOO_FEW)
            reason = f"there seems to be an effect ({seems}), but {why}."
        if self.status.state == "stopped":
            return reason
        onward = "raise the cost_budget and go on" if self.is_broke else "go on"
        return (
            f"{reason} Stop if no effect in its range matters to you. Otherwise {onward}, until "
            "the verdict changes."
        )

    def _why_early(self, estimate: Estimate) -> str:
        status, closes_at = self.status, self.status.timeline.first_closes_at
        if not status.enrolled:
            return "Nobody is enrolled yet."
        if closes_at and self.days_until(closes_at) > 0:
            return f"No outcome counts until its window closes. The first do on {when(closes_at)}."
        if closes_at and closes_at.timestamp() > status.timeline._closed_until:
            return f"No user counts until their results are in. Loaded: {status.timeline._loads}."
        return _obstacle(estimate)

    def _go_on(self, estimate: Estimate) -> Verdict:
        status = self.status
        if self.ends_at is not None:
            days = math.ceil(self.days_until(self.ready_at()))
            waiting = "No more users are needed, but the latest outcomes are still to come."
            return Verdict("go_on", waiting, users=0, days=max(days, 1))
        left, pending = status.budget - status.enrolled, self._pending
        if left > 0 and (reason := self._why_futile(estimate)):
            return Verdict("go_on", reason, users=left, days=self._days_for(left), futile=True)
        needed = (
            status.users_needed
            if status.target_precision
            else estimate._outlook.users_until_clear()
        )
        reason = "The effect may still be zero"
        if is_clear(estimate.sequential_interval) and (reservation := self._reservation(estimate)):
            reason = f"There are signs of an effect, but {reservation}"
            needed = None if estimate._is_rate else max(needed or 0, estimate._lacking)
        elif is_clear(estimate.sequential_interval):
            reason = "The effect is there, but its size is not yet known well enough"
        elif is_clear(estimate.interval):
            reason = "There are signs of an effect, but this early they could be chance"
        users = left if needed is None else min(max(needed - pending, 0), left)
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

    def _why_futile(self, estimate: Estimate) -> str:
        """Where users differ over time, those so far say little of those to come."""
        if self.status.target_precision or self._hold_up or USERS_CHANGE in estimate.findings:
            return ""
        hope = estimate._outlook.predictive_power(self.status.budget)
        if not hope < _LEAST_HOPE or is_clear(estimate.interval):
            return ""
        return (
            "The chance that the rest of the budget makes the effect clear is under "
            f"{_LEAST_HOPE:.0%} ({_range(estimate, estimate.interval)}). "
            "Stop, unless you need a narrower range."
        )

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


def _range(estimate: Estimate, interval: tuple[float, float]) -> str:
    """Always in brackets, which the report leaves out since it shows the interval by itself."""
    low, high = interval
    if estimate._is_rate:
        return f"interval: {span((100 * low, 100 * high), 2)} points"
    return f"interval: {with_unit(span(interval, 3), estimate._unit)}"


def _obstacle(estimate: Estimate) -> str:
    """Why there is no estimate, in the words of its warning."""
    reasons = (one.message for one in estimate.findings if one.code in OBSTACLES)
    reason = next(reasons, "").partition(": ")[2]
    return reason[:1].upper() + reason[1:]
