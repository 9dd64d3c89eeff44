"""One opening of a `SyncAgent`: the async agent, on an event loop in a thread of its own."""

from __future__ import annotations

import asyncio
import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from copy import copy
from functools import partial
from typing import Any, TypeVar

from .._base.threads import Reply, forks_unannounced, run_aside
from .._log.db.database import CALLED_AT
from .agent import Agent

T = TypeVar("T")
Call = Callable[[Agent], Coroutine[Any, Any, T]]
Lost = Callable[[BaseException], object]
# Seconds. About what a commit takes on a slow disk.
_A_COMMIT = 0.25
_logger = logging.getLogger("dia_agent")


def freezes_threads() -> bool:
    """Without its option, uWSGI before 2.0.27 keeps the interpreter's lock between requests."""
    return not getattr(sys.modules.get("uwsgi"), "has_threads", True)


class Session:
    """It opens in the background, and lasts until `end`."""

    def __init__(self, agent: Agent) -> None:
        self.opened: Reply[None] = Reply()
        self._agent = copy(agent)  # The session before this one may still be closing.
        self._calls: dict[Reply[Any], asyncio.Task[Any]] = {}
        self._posted: deque[tuple[Call[Any], Lost]] = deque()
        self._ending = asyncio.Event()
        self._freezes, self._parked = freezes_threads(), AsyncExitStack()
        if self._freezes and not forks_unannounced():
            _logger.warning(
                "uWSGI stops background threads between requests, so redesigns will be late: "
                "start it with --enable-threads"
            )
        self._ended = run_aside(self._serve)

    def submit(self, call: Call[T], called_at: float | None) -> Reply[T]:
        """Once it is open. `called_at` is given if the caller has had to wait for that."""
        reply: Reply[T] = Reply()
        self._loop.call_soon_threadsafe(self._start, call, called_at, reply)
        return reply

    def post(self, call: Call[Any], if_lost: Lost) -> None:
        """For a caller who does not wait, not even for the opening. Calls start in this order."""
        self._posted.append((call, if_lost))
        if self.opened.error:
            self._start_posted()
        elif self.opened.done:
            self._loop.call_soon_threadsafe(self._start_posted)

    def cancel(self, reply: Reply[Any]) -> None:
        with suppress(RuntimeError):  # The session has ended meanwhile.
            self._loop.call_soon_threadsafe(
                lambda: reply in self._calls and self._calls[reply].cancel()
            )

    def end(self, *, hurried: bool, yielding: bool = True) -> None:
        """Returns once the calls in progress are answered and everything is released."""
        self._agent._is_hurried = hurried
        self.opened.wait(yielding=yielding)
        if self.opened.error is None:
            with suppress(RuntimeError):  # Another thread has ended it.
                self._loop.call_soon_threadsafe(self._ending.set)
        self._ended.wait(yielding=yielding)

    @property
    def has_ended(self) -> bool:
        return self._ended.done

    async def _serve(self) -> None:
        self._loop = asyncio.get_running_loop()
        try:
            async with self._agent:
                self.opened.give(None)
                self._start_posted()
                await self._ending.wait()
                if self._calls:
                    await asyncio.wait(self._calls.values())
                await self._parked.aclose()
        except BaseException as error:
            if self.opened.done:
                _logger.exception("The agent did not close cleanly")
            else:
                self.opened.fail(error)
                self._start_posted()

    def _start_posted(self) -> None:
        async def run(call: Call[Any], if_lost: Lost, agent: Agent) -> None:
            try:
                await call(agent)
            except Exception as error:
                if_lost(error)

        while self._posted:
            try:
                call, if_lost = self._posted.popleft()
            except IndexError:  # After a failure to open, the callers' threads come here too.
                return
            if self.opened.error:
                if_lost(self.opened.error)
            else:
                self._start(partial(run, call, if_lost), None, Reply())

    def _start(self, call: Call[T], called_at: float | None, reply: Reply[T]) -> None:
        task = self._calls[reply] = self._loop.create_task(self._run(call, called_at))
        task.add_done_callback(partial(self._answer, reply))

    async def _run(self, call: Call[T], called_at: float | None) -> T:
        await self._parked.aclose()
        if called_at is not None:
            log = self._agent._open().log
            if log.opened:  # A slow start is no outage, so leave time for one commit.
                called_at = max(called_at, time.monotonic() - log.database.timeout + _A_COMMIT)
            CALLED_AT.set(called_at)
        try:
            return await call(self._agent)
        finally:
            if self._freezes and len(self._calls) == 1:
                await self._park()

    def _answer(self, reply: Reply[T], task: asyncio.Task[T]) -> None:
        del self._calls[reply]
        try:
            reply.give(task.result())
        except BaseException as error:
            reply.fail(error)

    async def _park(self) -> None:
        """Keep transactions from starting: a frozen one would hold a lock, or a pooler's server."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_A_COMMIT):
                await self._agent._open().log.database.hold(self._parked)
        if len(self._calls) > 1:
            await self._parked.aclose()
