"""The parent's handle on the worker's process.

It is a plain subprocess, not `multiprocessing`: spawn would run the user's main module again, and
neither torch nor open connections survive a fork. A thread does the waiting, so any event loop will
do.
"""

from __future__ import annotations

import asyncio
import logging
import pickle
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle

from ..._base.errors import WorkerError
from ..._base.launch import GREETING, REMEDY, VERSION, Child, find_python, launch
from ..._base.tasks import shielded

T = TypeVar("T")
# A warm worker holds hundreds of megabytes, and a cold one needs a few seconds to load torch.
_IDLE_SECONDS = 900
_logger = logging.getLogger("dia_agent")


class WorkerProcess:
    """Starts on first use, stays warm between jobs, and is replaced after a crash or a hang."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._process: Child | None = None
        self._busy = asyncio.Lock()
        self._idle: asyncio.TimerHandle | None = None
        self._closed = False
        self._queued: dict[Hashable, asyncio.Task[Any]] = {}

    async def share(self, key: Hashable, job: Callable[[], T]) -> T:
        """Like `call`, but callers with one key share a job that has not started yet.

        So a polling dashboard queues one job at most, and its giving up ends no process.
        """
        if key not in self._queued:
            self._queued[key] = asyncio.create_task(self.call(job, key))
        result: T = await shielded(self._queued[key])
        return result

    async def call(self, job: Callable[[], T], key: Hashable = None) -> T:
        async with self._busy:
            self._queued.pop(key, None)
            return await self._call(job)

    async def _call(self, job: Callable[[], T]) -> T:
        try:
            # By value where need be, so that an estimator from a script or a notebook arrives.
            call = cloudpickle.dumps(job)
        except Exception as error:
            raise WorkerError(
                f"the estimator cannot be sent to the worker ({error}): keep only picklable "
                "values in it"
            ) from error
        try:
            async with asyncio.timeout(self._timeout):
                answer = await asyncio.to_thread(_exchange, await self._started(), call)
        except BaseException as error:
            self._stop()
            if isinstance(error, TimeoutError):
                raise WorkerError(
                    f"the worker gave no answer in {self._timeout:g} s and was ended: "
                    "raise worker_timeout if its job is just large"
                ) from None
            if isinstance(error, Exception) and not isinstance(error, WorkerError):
                raise WorkerError(f"the worker could not be used: {error!r}") from error
            raise
        self._idle = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._stop)
        result: T
        result, problem, trace = pickle.loads(answer)
        if problem is not None:
            _logger.debug("The worker's traceback:\n%s", trace)
            failure = WorkerError(f"the worker failed: {problem}")
            failure.add_note(trace)
            raise failure
        return result

    def close(self) -> None:
        self._closed = True
        self._stop()

    async def _started(self) -> Child:
        if self._closed:
            raise WorkerError("the agent was closed while the worker was needed")
        if self._idle:
            self._idle.cancel()
        process = self._process
        if process is None or process.poll() is not None:
            self._stop()
            python = find_python()
            process = self._process = launch(python, "-m", "dia_agent._runtime.worker")
            await asyncio.to_thread(_hear_greeting, process, python)
        return process

    def _stop(self) -> None:
        process, self._process = self._process, None
        if self._idle:
            self._idle.cancel()
        if process:
            process.kill()
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):
                    pipe.close()


def _hear_greeting(process: Child, python: str) -> None:
    """Whatever the interpreter prints as it starts comes before it."""
    assert process.stdout
    with suppress(OSError, ValueError):  # The pipe was closed here, after a timeout.
        for line in process.stdout:
            if GREETING in line:
                if (version := line.partition(GREETING)[2].decode().strip()) == VERSION:
                    return
                raise WorkerError(f"the worker's {python} is Python {version}: {REMEDY}")
    process.kill()
    raise WorkerError(
        f"the worker could not be started with {python}, which ended with code {process.wait()}: "
        f"look at its standard error, or {REMEDY}"
    )


def _exchange(process: Child, call: bytes) -> bytes:
    assert process.stdin and process.stdout
    try:
        pickle.dump(call, process.stdin)
        process.stdin.flush()
        answer: bytes = pickle.load(process.stdout)
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        process.kill()
        raise WorkerError(
            f"the worker's process ended with code {process.wait()}: look at its standard error, "
            "and at the machine's free memory"
        ) from None
    return answer
