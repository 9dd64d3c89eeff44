"""Starting a process of ours, such as the worker: finding a Python, and running it unforked."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Protocol

from .errors import WorkerError
from .threads import original, under_gevent

VERSION = "{}.{}".format(*sys.version_info)
GREETING = b"dia-agent's worker on Python "
"""The worker's first line starts so, and ends with its `VERSION`."""
REMEDY = f"set the environment variable DIA_PYTHON to a Python {VERSION} that has dia-agent"
# The tensors are small, so more threads would only compete with the backend.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Child(Protocol):
    """What is used of a `subprocess.Popen`."""

    pid: int
    stdin: IO[bytes] | None
    stdout: IO[bytes] | None

    def poll(self) -> int | None: ...
    def wait(self) -> int: ...
    def kill(self) -> None: ...


def find_python() -> str:
    """Where Python is embedded, as in uWSGI or mod_wsgi, `sys.executable` is the host."""
    if chosen := os.environ.get("DIA_PYTHON"):
        return shutil.which(chosen) or chosen
    name = f"python{VERSION}"
    places = (
        [sys.executable] if Path(sys.executable or "").name.lower().startswith("python") else []
    )
    for prefix in (sys.prefix, sys.base_prefix):
        places += [
            f"{prefix}/{file}" for file in (f"bin/{name}", "Scripts/python.exe", "python.exe")
        ]
    for place in (*places, name):
        if found := shutil.which(place):
            return found
    raise WorkerError(f"the worker needs a Python, and {sys.executable!r} is none: {REMEDY}")


def launch(python: str, *arguments: str) -> Child:
    command = [python, "-P", *arguments]
    # Like the import system, skip what is not text.
    path = os.pathsep.join(entry or os.getcwd() for entry in sys.path if isinstance(entry, str))
    environment = _ONE_THREAD | os.environ | {"PYTHONPATH": path}
    # In a process group of its own, since Ctrl-C is for the parent, which then ends this.
    try:
        if under_gevent() and os.name == "posix":
            return _Spawned(command, environment)
        return subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            process_group=0 if os.name == "posix" else None,
        )
    except OSError as error:
        raise WorkerError(f"the worker could not be started ({error}): {REMEDY}") from error


class _Spawned:
    """gevent's `Popen` works only in the main thread, and forks, which closes each `SyncAgent`."""

    def __init__(self, command: list[str], environment: dict[str, str]) -> None:
        (its_input, calls), (answers, its_output) = os.pipe(), os.pipe()
        self.stdin: IO[bytes] | None = os.fdopen(calls, "wb")
        self.stdout: IO[bytes] | None = os.fdopen(answers, "rb")
        self._code: int | None = None
        pipes = [(os.POSIX_SPAWN_DUP2, its_input, 0), (os.POSIX_SPAWN_DUP2, its_output, 1)]
        with os.fdopen(its_input, "rb"), os.fdopen(its_output, "wb"):
            self.pid: int = original("os", "posix_spawn")(
                command[0], command, environment, file_actions=pipes, setpgroup=0
            )

    def poll(self, flags: int | None = None) -> int | None:
        if self._code is None:
            try:
                pid, status = original("os", "waitpid")(
                    self.pid, os.WNOHANG if flags is None else flags
                )
                self._code = os.waitstatus_to_exitcode(status) if pid else None
            except ChildProcessError:  # gevent's own handler has reaped it, and kept the code.
                self._code = self._code or -1
        return self._code

    def wait(self) -> int:
        return self.poll(0) or 0

    def kill(self) -> None:
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
