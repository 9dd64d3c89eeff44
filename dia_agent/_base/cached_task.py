"""The result of slow work, such as an analysis, for callers who ask again and again."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")
# A rest is this many times as long as the work took, so that a dashboard costs a tenth of a core.
_REST = 10


class CachedTask(Generic[T]):
    """Callers share the work in progress. `latest` outlasts a failure."""

    def __init__(self, work: Callable[[], Awaitable[T]], least_rest: float = 0) -> None:
        self._work, self._least_rest, self._rested_at = work, least_rest, 0.0
        self.task: asyncio.Task[T] | None = None
        self.latest: T | None = None

    @property
    def is_due(self) -> bool:
        """Whether the last work has ended, and its rest too."""
        return self.task is None or (self.task.done() and time.monotonic() >= self._rested_at)

    def start(self) -> None:
        self.task = asyncio.create_task(self._timed())
        self.task.add_done_callback(lambda done: done.cancelled() or done.exception())

    def close(self) -> None:
        if self.task:
            self.task.cancel()

    async def _timed(self) -> T:
        began, rest = time.monotonic(), self._least_rest
        try:
            self.latest = await self._work()
            rest = max(rest, _REST * (time.monotonic() - began))
            return self.latest
        finally:
            self._rested_at = time.monotonic() + rest
