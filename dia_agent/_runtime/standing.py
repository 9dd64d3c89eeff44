"""When an agent may answer a status from evidence that it has gathered before."""

from __future__ import annotations

import asyncio

from .._base.errors import WorkerError
from .._base.kept import Kept
from .._decision.evidence import Evidence
from .._decision.progress import Progress
from .._results.status import Status

# Of the users and of the events. A verdict hardly moves with fewer new ones than these.
_GROWTH = 0.01
# Seconds. A feed's silence grows with time alone, and counts in days.
_STALE = 3600
Seen = tuple[Status, bool, int]
"""Every user, event, erasure and amendment changes a status. Time alone can end it."""


class Standing(Kept[Evidence]):
    _seen: Seen

    async def evidence(self, progress: Progress, patience: float | None) -> Evidence | None:
        """With a `patience` in seconds it may lag a little, and is None if it cannot be had."""
        seen = progress.status, progress.is_over, int(progress.status.timeline._now // _STALE)
        if not self._serves(seen, may_lag=patience is not None):
            self._seen = seen
            self.start()
        task = self.task
        assert task is not None
        await asyncio.wait([task], timeout=patience)
        if patience and (not task.done() or isinstance(task.exception(), WorkerError)):
            return None
        return task.result()

    def _serves(self, seen: Seen, *, may_lag: bool) -> bool:
        task = self.task
        if task is None or (task.done() and (task.cancelled() or task.exception())):
            return False
        if seen == self._seen or not may_lag:
            return seen == self._seen
        pairs = zip(_counts(*seen), _counts(*self._seen), strict=True)
        is_near = all(abs(new - old) <= _GROWTH * old for new, old in pairs)
        return not task.done() or (is_near and not self.is_due)


def _counts(status: Status, is_over: bool, _hour: int) -> tuple[int, ...]:
    """When a flag among them changes, that is by far more than `_GROWTH`."""
    lost = sum(status.health.causes.values())
    counts = status.enrolled, status.complete, status.events["stored"], lost
    return *counts, status.budget, status.definition_version, is_over
