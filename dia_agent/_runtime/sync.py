"""The synchronous twin of the agent, and what it does around a fork and at exit."""

from __future__ import annotations

import asyncio
import atexit
import functools
import math
import os
import time
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, Literal, NoReturn, ParamSpec, Self, TypeVar

from .._base.errors import DiaError, LogUnavailableError
from .._base.threads import forks_unannounced, original, outlast_threads
from .._definition.experiment import Experiment
from .agent import Agent
from .session import Call, Lost, Session, freezes_threads

P = ParamSpec("P")
T = TypeVar("T")
# Seconds past the timeout, after which a caller stops waiting for the agent's own thread to say so.
_GRACE = 0.5
_AGENTS: weakref.WeakSet[SyncAgent] = weakref.WeakSet()


class _StalledError(LogUnavailableError):
    """The agent's thread, or a fork in another, has held up a call for all of its time."""

    def __init__(self) -> None:
        super().__init__(
            "the agent's thread gave no answer in time: look for a fork that waits for a long "
            "call, or for a logging handler that blocks"
        )


def _blocking(
    method: Callable[Concatenate[Agent, P], Coroutine[Any, Any, T]],
    if_stalled: Callable[..., T] | None = None,
) -> Callable[Concatenate[SyncAgent, P], T]:
    """`if_stalled` takes the agent, an error and the arguments. It is for calls of one commit."""

    @functools.wraps(method)
    def call(self: SyncAgent, /, *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return self._call(lambda agent: method(agent, *args, **kwargs), bool(if_stalled))
        except _StalledError as stall:
            assert if_stalled is not None
            error = LogUnavailableError(str(stall))
        return if_stalled(self._agent, error, *args, **kwargs)

    return call


def _raise(_agent: Agent, error: LogUnavailableError, /, *_: object, **__: object) -> NoReturn:
    raise error


class SyncAgent:
    """`Agent` with blocking methods, for any threads or greenlets.

    It opens on first use, so it can be made at import time. Before a fork it closes, since neither
    threads nor connections survive one, and each process then opens its own.

    Args:
        experiment: its definition.
        database: `sqlite:///path` or `postgresql://...`.
        worker: whether it redesigns by itself, and keeps a large log's verdict up to date.
        timeout: seconds to wait for a database that is down, locked or full. Long work goes on.
        on_unavailable: after that wait, `assign` raises or gives the experiment's fallback.
        worker_timeout: seconds after which a silent worker is ended.
        synchronous: SQLite's setting. "normal" is faster, and can lose commits in a power cut.
        amend: on the first opening, store this definition's settings and all that it adds.
    """

    _session: Session | None
    """The one that takes calls."""
    _sessions: list[Session]
    """That one, and any that are still closing."""

    def __init__(
        self,
        experiment: Experiment,
        database: str,
        *,
        worker: bool = True,
        timeout: float = 10.0,
        on_unavailable: Literal["raise", "fallback"] = "raise",
        worker_timeout: float = 300.0,
        synchronous: Literal["full", "normal"] = "full",
        amend: bool = False,
    ) -> None:
        self._agent = Agent(
            experiment,
            database,
            worker=worker,
            timeout=timeout,
            on_unavailable=on_unavailable,
            worker_timeout=worker_timeout,
            synchronous=synchronous,
            amend=amend,
        )
        self._start_afresh()
        _AGENTS.add(self)

    @property
    def experiment(self) -> Experiment:
        """This agent's own definition."""
        return self._agent.experiment

    def __enter__(self) -> Self:
        self._call(lambda _: asyncio.sleep(0))
        return self

    def __exit__(self, *raised: object) -> None:
        self._close(hurried=any(raised))

    def close(self) -> None:
        """Finish the calls in progress and release everything. A later call opens it again."""
        self._close(hurried=False)

    def _close(self, *, hurried: bool) -> None:
        if self._pid == os.getpid():
            with self._lock:
                sessions = self._detach()
            for session in sessions:
                session.end(hurried=hurried)

    assign = _blocking(Agent.assign, Agent._unanswered)
    assign_many = _blocking(Agent.assign_many)
    assign_wave = _blocking(Agent.assign_wave)
    record = _blocking(Agent.record, _raise)
    record_many = _blocking(Agent.record_many)
    loaded_through = _blocking(Agent.loaded_through, _raise)
    reoptimize = _blocking(Agent.reoptimize)
    estimate = _blocking(Agent.estimate)
    status = _blocking(Agent.status)
    pause = _blocking(Agent.pause, _raise)
    resume = _blocking(Agent.resume, _raise)
    stop = _blocking(Agent.stop, _raise)
    pause_instrument = _blocking(Agent.pause_instrument, _raise)
    resume_instrument = _blocking(Agent.resume_instrument, _raise)
    rollback = _blocking(Agent.rollback, _raise)
    erase = _blocking(Agent.erase, _raise)

    def _call(self, call: Call[T], bounded: bool = False) -> T:
        if self._pid != os.getpid():
            with _ADOPTING.setdefault(os.getpid(), original("_thread", "allocate_lock")()):
                if self._pid != os.getpid():  # Or another thread was first.
                    self._after_unannounced_fork()
        try:
            return self._answer(call, self._agent._timeout + _GRACE if bounded else math.inf)
        finally:
            if forks_unannounced():
                self._close(hurried=True)
                outlast_threads()

    def _post(self, call: Call[Any], if_lost: Lost) -> None:
        """Have a call of one commit made, without waiting. Closing and forking wait for it."""
        try:
            # Where no thread of ours can go on after this call, it must wait after all.
            if self._pid != os.getpid() or forks_unannounced() or freezes_threads():
                self._call(call, bounded=True)
                return
            if not self._lock.acquire(timeout=self._agent._timeout):
                raise _StalledError
            try:
                self._current_session().post(call, if_lost)
            finally:
                self._lock.release()
        except Exception as error:
            if_lost(error)

    def _answer(self, call: Call[T], seconds: float) -> T:
        called_at, has_waited = time.monotonic(), False
        while True:
            # Never held across a wait, but for a fork. So a real lock is safe among greenlets.
            if not self._lock.acquire(timeout=seconds if seconds < math.inf else -1):
                raise _StalledError
            try:
                session = self._current_session()
                if session.opened.done and not session.opened.error:
                    reply = session.submit(call, called_at if has_waited else None)
                    break
            finally:
                self._lock.release()
            has_waited = True
            session.opened.result()
        if not reply.wait(seconds):
            session.cancel(reply)
            raise _StalledError
        return reply.result()

    def _current_session(self) -> Session:
        """It may still be opening. Under the lock."""
        if self._session is None or self._session.opened.error:
            self._session = self._new_session()
        return self._session

    def _new_session(self) -> Session:
        self._sessions = [
            *(one for one in self._sessions if not one.has_ended),
            Session(self._agent),
        ]
        _OPEN.add(self)
        return self._sessions[-1]

    def _detach(self) -> list[Session]:
        """The sessions that have yet to end. Under the lock."""
        self._session = None
        _OPEN.discard(self)
        return self._sessions

    def _start_afresh(self) -> None:
        self._lock = original("_thread", "RLock")()
        self._session, self._sessions = None, []
        self._pid = os.getpid()

    def _after_unannounced_fork(self) -> None:
        inherited = [one for one in self._sessions if not one.has_ended]
        if inherited and self._agent._is_sqlite:
            raise DiaError(
                "this process was forked without Python's hooks while the agent had the SQLite "
                "file open, so writing could corrupt it: call close() before the fork"
            )
        _INHERITED.extend(inherited)
        self._start_afresh()


_OPEN: set[SyncAgent] = set()
"""Keeps open agents alive until they are closed."""
_INHERITED: list[Session] = []
"""A parent's sessions. To collect them would close connections that the parent still uses."""
_ADOPTING: dict[int, Any] = {}
"""A lock for each process id, since one that a child inherits may be held for good."""
_FORKING: dict[int, list[SyncAgent]] = {}
"""By the forking thread, which has the same id in the child."""


def _before_fork() -> None:
    agents = sorted((one for one in _AGENTS if one._pid == os.getpid()), key=id)
    _FORKING[original("_thread", "get_ident")()] = agents
    for agent in agents:
        agent._lock.acquire()
        for session in agent._detach():
            session.end(hurried=True, yielding=False)


def _after_fork(*, in_child: bool) -> None:
    for agent in _FORKING.pop(original("_thread", "get_ident")(), ()):
        if in_child:
            agent._start_afresh()
        else:
            agent._lock.release()


@atexit.register
def _close_all() -> None:
    for agent in _OPEN.copy():
        agent._close(hurried=True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=functools.partial(_after_fork, in_child=False),
        after_in_child=functools.partial(_after_fork, in_child=True),
    )
