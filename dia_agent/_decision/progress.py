"""How far an experiment has come: whether it has ended, how, and whether its outcomes are in."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from .._base.values import DAY
from .._definition.experiment import Experiment
from .._inference.intervals.outlook import Horizon
from .._log.read.snapshot import Snapshot
from .._results.status import Status

# Without a window, the last look waits for this share of the outcomes, or for the hold period.
_REPORTED = 0.95


@dataclass(frozen=True)
class Progress:
    status: Status
    experiment: Experiment
    last_nudged: int
    """The users up to the latest who got an instrument that has a cost."""

    @classmethod
    def of(cls, data: Snapshot) -> Progress:
        experiment = data.experiment
        costs = np.array([experiment.costs.get(name, 0) for name in experiment.instruments])
        paid = np.flatnonzero(costs[data.enrolled.instrument])
        return cls(data.status, experiment, int(paid[-1]) + 1 if len(paid) else 0)

    def horizon(self, planned_users: int) -> Horizon:
        """An earlier end gets no last look, since the experiment could go on after it."""
        return Horizon(planned_users, self.is_over and self.status.enrolled >= planned_users)

    @property
    def is_complete(self) -> bool:
        return self.is_over and self.ran_its_course

    @property
    def is_broke(self) -> bool:
        """Whether the money that is left gives no choice between two instruments."""
        experiment, status = self.experiment, self.status
        if status.cost_budget is None:
            return False
        left = status.cost_budget - (status.spent or 0)
        costs = [experiment.costs.get(name, 0) for name in experiment.instruments]
        return sum(cost <= left for cost in costs) < 2

    @property
    def ran_its_course(self) -> bool:
        """Whether its end was fixed beforehand, and not chosen by the result."""
        return self.status.enrolled >= self.status.budget or self.is_broke

    @property
    def ends_at(self) -> datetime | None:
        """When the last user came who can tell anything; None while more are wanted."""
        status = self.status
        if status.enrolled >= status.budget:
            return status.timeline.budget_reached_at or status.timeline.latest_at
        return status.timeline.latest_at if status.state == "stopped" or self.is_broke else None

    def ready_at(self) -> float:
        """When all outcomes are in, or are given up on."""
        assert self.ends_at is not None
        experiment = self.experiment
        return self.ends_at.timestamp() + (experiment.outcome_window or experiment.hold_period)

    @property
    def is_over(self) -> bool:
        status = self.status
        if self.ends_at is None:
            return status.state == "stopped"
        planned = min(status.enrolled, status.budget)
        if self.is_broke:  # Later users all get the same, and tell nothing.
            planned = min(self.last_nudged, planned)
        share = 1 if self.experiment.outcome_window else _REPORTED
        closed_until = min(status.timeline._now, status.timeline._closed_until)
        return status.complete >= share * planned or self.ready_at() <= closed_until

    def days_until(self, moment: datetime | float) -> float:
        seconds = moment.timestamp() if isinstance(moment, datetime) else moment
        return (seconds - self.status.timeline._now) / DAY
