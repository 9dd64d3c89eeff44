"""Tasks and futures that may outlive those who wait for them."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable
from typing import Any, TypeVar

T = TypeVar("T")


def take_notice(done: asyncio.Future[Any]) -> None:
    """Of a failure that may come when nobody waits, which asyncio would report as lost."""
    if not done.cancelled():
        done.exception()


async def shielded(work: Awaitable[T]) -> T:
    """The work goes on if the caller is cancelled, and its failure is then of no interest.

    From Python 3.14, `asyncio.shield` would log that failure with a traceback.
    """
    task = asyncio.ensure_future(work)
    task.add_done_callback(take_notice)
    await asyncio.wait([task])
    return task.result()
