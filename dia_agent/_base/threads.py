"""Threads of the operating system, and waiting for them, also where gevent has patched Python.

Under gevent a `threading.Thread` is a greenlet in the caller's own thread. An event loop there
would look to Django as if its views ran in one, and each fsync would stall every request. So our
threads are always real, and a greenlet that waits for one lets the others run.
"""

from __future__ import annotations

import asyncio
import atexit
import os
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from importlib import import_module
from typing import Any, Generic, TypeVar

T = TypeVar("T")
# gevent ends a wait that has no timer when nothing else is pending, so each has one.
_LONGEST_WAIT = 3600.0
# Seconds. A thread that has done its work is gone in a millisecond, unless the machine is busy.
_TO_EXIT = 2.0
_WATCHED: set[_Watch] = set()
"""Threads that must be gone before uWSGI forks or, under gevent, before Python exits."""


def under_gevent() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_anything_patched())


def original(module: str, name: str) -> Any:
    """A name of the standard library, as it was before gevent's patches."""
    if under_gevent():
        return sys.modules["gevent.monkey"].get_original(module, name)
    return getattr(import_module(module), name)


def forks_unannounced() -> bool:
    """Whether this is uWSGI before its fork, of which Python's hooks will not hear."""
    uwsgi = sys.modules.get("uwsgi")
    return (
        uwsgi is not None
        and hasattr(uwsgi, "worker_id")
        and not (uwsgi.worker_id() or uwsgi.mule_id())
    )


def start_thread(work: Callable[[], object]) -> None:
    """The thread does not keep the process alive."""
    watch, has_hub = _Watch(), under_gevent()

    def run() -> None:
        try:
            work()
        finally:
            if has_hub:  # A patched socket gives its thread a hub, whose descriptors would leak.
                import_module("gevent").get_hub().destroy(destroy_loop=True)
            watch.ended_as = threading.get_native_id()

    if has_hub or forks_unannounced():
        watch.begin()
    if has_hub:
        # The first hub imports its loop. Two threads that do so at once wait for each other.
        import_module("gevent").get_hub()
        original("_thread", "start_new_thread")(run, ())
    else:
        threading.Thread(target=run, name="dia-agent", daemon=True).start()


def outlast_this_thread() -> None:
    """For a library's thread, as its last work: uWSGI's fork waits until it is gone."""
    if forks_unannounced():
        watch = _Watch()
        watch.ended_as = threading.get_native_id()
        watch.begin()


class _Watch:
    def __init__(self) -> None:
        self._pid = os.getpid()
        self.ended_as: int | None = None
        """The thread's id in the system, once its work is done."""

    def begin(self) -> None:
        _WATCHED.difference_update([one for one in _WATCHED.copy() if one.is_gone()])
        _WATCHED.add(self)

    def is_gone(self) -> bool:
        """Only Linux shows a thread's very last steps."""
        if self.ended_as is None:
            return self._pid != os.getpid()
        return not os.path.exists(f"/proc/self/task/{self.ended_as}")


@atexit.register
def outlast_threads() -> None:
    """Wait until the threads that were told to end are really gone.

    At uWSGI's fork, one that still waits for the interpreter's lock would leave that broken in the
    child, which then hangs for good. At exit, one that still clears its greenlets crashes Python.
    """
    deadline = time.monotonic() + _TO_EXIT
    while time.monotonic() < deadline and not all(one.is_gone() for one in _WATCHED.copy()):
        original("time", "sleep")(0.001)


class Reply(Generic[T]):
    """An outcome that one thread gives, and that any threads or greenlets wait for."""

    _value: T

    def __init__(self) -> None:
        self.done = False
        self.error: BaseException | None = None
        self._wakers: list[Callable[[], object]] = []

    def give(self, value: T) -> None:
        self._value = value
        self._wake()

    def fail(self, error: BaseException) -> None:
        self.error = error
        self._wake()

    def wait(self, seconds: float = float("inf"), *, yielding: bool = True) -> bool:
        """Whether it is done. Without `yielding`, no other greenlet runs meanwhile."""
        deadline = time.monotonic() + seconds
        while not self.done and (left := deadline - time.monotonic()) > 0:
            wake, sleep = _greenlet_alarm() if yielding and under_gevent() else _thread_alarm()
            self._wakers.append(wake)
            if not self.done:  # Or it came just before the line above, and nobody would wake us.
                sleep(min(left, _LONGEST_WAIT))
        return self.done

    def result(self) -> T:
        self.wait()
        if self.error is not None:
            raise self.error
        return self._value

    def _wake(self) -> None:
        self.done = True
        while self._wakers:
            self._wakers.pop()()


Alarm = tuple[Callable[[], object], Callable[[float], object]]
"""A function that any thread may call once, and one that sleeps until then or for some seconds."""


def _thread_alarm() -> Alarm:
    lock = original("_thread", "allocate_lock")()
    lock.acquire()
    return lock.release, lambda seconds: lock.acquire(timeout=seconds)


def _greenlet_alarm() -> Alarm:
    event, hub = import_module("gevent.event").Event(), import_module("gevent").get_hub()
    return lambda: hub.loop.run_callback_threadsafe(event.set), event.wait


def in_daemon_thread(work: Callable[[], T]) -> asyncio.Future[T]:
    future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    start_thread(lambda: settle(future, work))
    return future


def settle(future: asyncio.Future[T], work: Callable[[], T]) -> None:
    """Do the work in this thread, and hand its outcome to the future's."""
    outcome: tuple[Callable[[Any], None], object]
    try:
        outcome = future.set_result, work()
    except BaseException as error:
        outcome = future.set_exception, error
    with suppress(RuntimeError):  # The loop has closed, so nobody waits.
        future.get_loop().call_soon_threadsafe(lambda: future.done() or outcome[0](outcome[1]))


class _Loop(asyncio.SelectorEventLoop):
    """Blocking work gets a real thread. There is no executor, so none to shut down at exit."""

    def run_in_executor(
        self, executor: object, function: Callable[..., T], *arguments: object
    ) -> asyncio.Future[T]:
        return in_daemon_thread(lambda: function(*arguments))


def run_aside(work: Callable[[], Coroutine[Any, Any, T]]) -> Reply[T]:
    """Like `asyncio.run`, in a new thread. The reply comes once its event loop has closed."""
    reply: Reply[T] = Reply()

    def run() -> None:
        try:
            with asyncio.Runner(loop_factory=_Loop) as runner:
                value = runner.run(work())
        except BaseException as error:
            reply.fail(error)
        else:
            reply.give(value)

    start_thread(run)
    return reply
