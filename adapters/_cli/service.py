"""Running until told to stop."""

from __future__ import annotations

import asyncio
import logging
import os
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from dia_agent import InputError

from .terminal import safe

T = TypeVar("T")
_GRACE_SECONDS = 9  # Container runtimes kill after 10.
_logger = logging.getLogger("dia_agent")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return safe(super().format(record))


def _abandon() -> None:
    _logger.warning("Stopping at once; the broker will send again what was not stored")
    os._exit(1)


def run_service(work: Callable[[], Coroutine[Any, Any, None]], log_level: str) -> None:
    """SIGTERM or Ctrl-C cancels `work`, so that its contexts close in order. A second ends it."""
    level = logging.getLevelNamesMapping().get(log_level.upper())
    if level is None:
        raise InputError(f"the log level {log_level!r} is unknown: give debug, info or warning")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.basicConfig(handlers=[handler])
    _logger.setLevel(level)

    async def main() -> None:
        task = asyncio.create_task(work())

        def stop() -> None:
            if task.cancelling():
                _abandon()
            _logger.info("Stopping")
            task.cancel()
            asyncio.get_running_loop().call_later(_GRACE_SECONDS, _abandon)

        for number in (signal.SIGTERM, signal.SIGINT):
            with suppress(NotImplementedError):  # Windows; there Ctrl-C cancels by itself.
                asyncio.get_running_loop().add_signal_handler(number, stop)
        with suppress(asyncio.CancelledError):
            await task

    run(main())


def run(work: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` on a loop that MQTT can use, which Windows' default is not."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)
