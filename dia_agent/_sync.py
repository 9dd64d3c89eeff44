"""The synchronous twin: the async agent on an event loop in a thread of its own."""

from __future__ import annotations

import asyncio
import atexit
import functools
import os
import threading
import weakref
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, wait
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from ._agent import Agent
from ._experiment import Experiment

P = ParamSpec("P")
T = TypeVar("T")
_AGENTS: weakref.WeakSet[SyncAgent] = weakref.WeakSet()


def _blocking(
    method: Callable[Concatenate[Agent, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[SyncAgent, P], T]:
    @functools.wraps(method)
    def call(self: SyncAgent, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._submit(lambda agent: method(agent, *args, **kwargs)).result()

    return call


class _Session:
    """One opening of an agent, which lasts until `end`."""

    def __init__(self, agent: Agent) -> None:
        self.agent = agent
        self.calls: set[Future[Any]] = set()
        self.opened: Future[asyncio.AbstractEventLoop] = Future()
        self._ending: Future[None] = Future()
        self._thread = threading.Thread(target=self._run, name="dia-agent", daemon=True)
        self._thread.start()

    def end(self) -> None:
        wait(self.calls.copy())
        self._ending.set_result(None)
        self._thread.join()

    def _run(self) -> None:
        async def serve() -> None:
            async with self.agent:
                self.opened.set_result(asyncio.get_running_loop())
                await asyncio.wrap_future(self._ending)

        try:
            asyncio.run(serve())
        except Exception as error:
            if self.opened.done():
                raise
            self.opened.set_exception(error)


class SyncAgent:
    """`Agent` with blocking methods, safe to share between threads. It takes the same arguments.

    It opens on first use, so it can be made at import time. Before a fork it closes, since neither
    threads nor connections survive one, and each process then opens its own.
    """

    def __init__(self, experiment: Experiment, database: str, **options: Any) -> None:
        self._agent = Agent(experiment, database, **options)
        self._lock = threading.Lock()
        self._session: _Session | None = None
        _AGENTS.add(self)

    @property
    def experiment(self) -> Experiment:
        return self._agent.experiment

    def __enter__(self) -> Self:
        self._submit(lambda _: asyncio.sleep(0)).result()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Finish the calls in progress and release everything. A later call opens it again."""
        with self._lock:
            self._end()

    assign = _blocking(Agent.assign)
    assign_many = _blocking(Agent.assign_many)
    record = _blocking(Agent.record)
    record_many = _blocking(Agent.record_many)
    reoptimize = _blocking(Agent.reoptimize)
    estimate = _blocking(Agent.estimate)
    status = _blocking(Agent.status)
    pause = _blocking(Agent.pause)
    resume = _blocking(Agent.resume)
    stop = _blocking(Agent.stop)
    pause_instrument = _blocking(Agent.pause_instrument)
    resume_instrument = _blocking(Agent.resume_instrument)
    rollback = _blocking(Agent.rollback)
    erase = _blocking(Agent.erase)

    def _submit(self, call: Callable[[Agent], Coroutine[Any, Any, T]]) -> Future[T]:
        while True:
            with self._lock:
                session = self._session
                if session is None or (session.opened.done() and session.opened.exception()):
                    session = self._session = _Session(self._agent)
                    _OPEN.add(self)
            # Outside the lock, so that threads share one bounded wait instead of queueing for it.
            loop = session.opened.result()
            with self._lock:
                if session is self._session:
                    future = asyncio.run_coroutine_threadsafe(call(session.agent), loop)
                    session.calls.add(future)
                    future.add_done_callback(session.calls.discard)
                    return future

    def _end(self) -> None:
        session, self._session = self._session, None
        _OPEN.discard(self)
        if session:
            session.end()


_OPEN: set[SyncAgent] = set()
"""Keeps open agents alive until they are closed."""
_FORKING = threading.local()


def _before_fork() -> None:
    _FORKING.agents = sorted(_AGENTS, key=id)
    for agent in _FORKING.agents:
        agent._lock.acquire()
        agent._end()


def _after_fork() -> None:
    for agent in _FORKING.agents:
        agent._lock.release()
    del _FORKING.agents


@atexit.register
def _close_all() -> None:
    for agent in _OPEN.copy():
        agent.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
