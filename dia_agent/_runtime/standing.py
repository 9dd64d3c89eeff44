"""When an agent may answer a status from evidence that it has gathered before."""

from __future__ import annotations

import asyncio

from .._base import limits
from .._base.cached_task import CachedTask
from .._base.errors import WorkerError
from .._base.install import can_analyze
from .._decision.evidence import Evidence, is_watched, too_early
from .._decision.progress import Progress
from .._decision.verdict import with_verdict
from .._results.findings import Finding
from .._results.status import Status

# Of the users and of the events. A verdict hardly moves with fewer new ones than these.
_GROWTH = 0.01
# Seconds. A feed's silence grows with time alone, and counts in days.
_STALE = 3600
Seen = tuple[Status, bool, int]
"""Every user, event, erasure and amendment changes a status. Time alone can end it."""
Counts = tuple[int, ...]


class Standing(CachedTask[Evidence]):
    began: Progress
    """Where the experiment stood at the start of the latest work."""

    def lags(self, progress: Progress) -> bool:
        return _seen(progress) != _seen(self.began)

    def refresh(self, progress: Progress, *, may_lag: bool) -> asyncio.Task[Evidence]:
        """The work that serves, which is started if need be."""
        task = self.task
        if task is None or (task.done() and (task.cancelled() or task.exception())):
            serves = False
        elif may_lag and self.lags(progress):
            serves = not task.done() or (
                is_near(counts_of(self.began), progress) and not self.is_due
            )
        else:
            serves = not self.lags(progress)
        if not serves:
            self.began = progress
            self.start()
        assert self.task is not None
        return self.task

    async def judged(self, now: Progress, patience: float) -> tuple[Status, tuple[Finding, ...]]:
        """With the estimate's findings. A large log's verdict may lag a little, or be missing."""
        status, experiment = now.status, now.experiment
        if evidence := too_early(status, experiment):
            return with_verdict(status, experiment, evidence), evidence.estimate.findings
        if not can_analyze():
            return status, ()
        may_lag = status.enrolled > limits.LARGE_LOG and not is_watched(experiment)
        task, lags = self.refresh(now, may_lag=may_lag), self.lags(now)
        began = self.began
        await asyncio.wait([task], timeout=patience if may_lag else None)
        if may_lag and (not task.done() or isinstance(task.exception(), WorkerError)):
            return status, ()
        evidence = task.result()
        if not is_near(counts_of(began), now):  # It joined work that began long before.
            return await self.judged(now, patience)
        return with_verdict(status, experiment, evidence, dated=lags), evidence.estimate.findings


def counts_of(progress: Progress) -> Counts:
    """When a flag among them changes, that is by far more than `_GROWTH`."""
    status = progress.status
    lost = sum(status.health.causes.values())
    counts = status.enrolled, status.complete, status.events["stored"], lost
    flags = int(progress.is_over), int(status.health.is_sound)
    return *counts, status.budget, status.definition_version, *flags


def is_near(earlier: Counts, progress: Progress) -> bool:
    now = counts_of(progress)
    pairs = zip(now, earlier, strict=False)
    return len(now) == len(earlier) and all(abs(new - old) <= _GROWTH * old for new, old in pairs)


def _seen(progress: Progress) -> Seen:
    return progress.status, progress.is_over, int(progress.status.timeline._now // _STALE)
