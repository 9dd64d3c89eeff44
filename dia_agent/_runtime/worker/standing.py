"""The evidence for a status, at a cost that a dashboard can pay every few seconds."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from ..._base.errors import WorkerError
from ..._decision.questions import Evidence, Standing
from ..._definition.experiment import Experiment
from ..._results.records import Status

# Of the users and of the events. A verdict hardly moves with fewer new ones than these.
_GROWTH = 0.01
# With fewer, it is kept for this many times as long as it took, so the worker is mostly idle.
_PATIENCE = 10


class UnknownError(Exception):
    """The worker has failed, or is not done yet."""


class Standings:
    def __init__(
        self, compute: Callable[[], Coroutine[Any, Any, Evidence]], timeout: float
    ) -> None:
        self._compute, self._timeout = compute, timeout
        self._task: asyncio.Task[Evidence] | None = None
        self._counts: tuple[int, ...] = ()
        self._stage: tuple[object, ...] = ()
        self._stale_at = 0.0
        self._latest: tuple[Status, Evidence] | None = None

    async def evidence(
        self, status: Status, experiment: Experiment, *, is_large: bool
    ) -> Evidence | None:
        """For a large log it may be a little stale, unless guardrails or a target depend on it."""
        if not Standing.is_worthwhile(status, experiment):
            return None
        if Standing.is_asked_for(experiment):
            return await self._compute()
        if not is_large:
            return await self._unless_unchanged(status)
        counts = status.enrolled, status.complete, status.events["stored"], status.budget
        stage = status.state, status.enrolled >= status.budget, status.complete >= status.budget
        if self._task is None or (self._task.done() and not self._is_current(counts, stage)):
            self._task = asyncio.create_task(self._timed())
            self._counts, self._stage = counts, stage
            self._task.add_done_callback(lambda done: done.cancelled() or done.exception())
        task = self._task
        await asyncio.wait([task], timeout=self._timeout)
        if not task.done() or isinstance(task.exception(), WorkerError):
            raise UnknownError
        return task.result()

    async def _unless_unchanged(self, status: Status) -> Evidence:
        """Every user, event, erasure and amendment changes the status."""
        if self._latest is None or self._latest[0] != status:
            self._latest = status, await self._compute()
        return self._latest[1]

    async def _timed(self) -> Evidence:
        start = time.monotonic()
        evidence = await self._compute()
        self._stale_at = start + _PATIENCE * (time.monotonic() - start)
        return evidence

    def _is_current(self, counts: tuple[int, ...], stage: tuple[object, ...]) -> bool:
        assert self._task is not None
        if self._task.cancelled() or self._task.exception() or stage != self._stage:
            return False
        growth = _GROWTH * (time.monotonic() < self._stale_at)
        pairs = zip(counts, self._counts, strict=True)
        return all(abs(new - old) <= growth * old for new, old in pairs)
