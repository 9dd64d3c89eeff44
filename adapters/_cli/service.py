"""Running until told to stop."""

from __future__ import annotations

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from dia_agent._errors import InputError

from .terminal import safe

_logger = logging.getLogger("dia_agent")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return safe(super().format(record))


def run_service(work: Callable[[], Coroutine[Any, Any, None]], log_level: str) -> None:
    """SIGTERM or Ctrl-C cancels `work` once, so that its contexts close in order."""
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
            if not task.cancelling():
                _logger.info("Stopping")
                task.cancel()

        for number in (signal.SIGTERM, signal.SIGINT):
            with suppress(NotImplementedError):  # Windows; there Ctrl-C cancels by itself.
                asyncio.get_running_loop().add_signal_handler(number, stop)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())
