"""One look's use of the stored records: which of them still hold, and saving new ones."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import Any

from ..._base.errors import DiaError
from ..log import Log
from ..state import State
from . import records, touches
from .packing import packed, unpacked
from .records import Label, Record
from .touches import Touches

# A record has up to a few megabytes. No read may outlast the database's timeout.
_RECORDS_A_READ = 8
# Serving waits for a write, which takes about 10 ms at this size.
_BYTES_A_WRITE = 2**20
_logger = logging.getLogger("dia_agent")


class Shelf:
    """It is used inside one moment of the log. It saves nothing to a log that is read only."""

    def __init__(self, log: Log, state: State, labels: list[Label], touched: Touches) -> None:
        self._log, self._state, self._touched = log, state, touched
        self.labels = {(label.track, label.name): label for label in labels}
        self._saves = not log.database.read_only
        self._unsaved: list[Record] = []

    @classmethod
    async def of(cls, log: Log) -> Shelf:
        labels, touched = await log.read(records.labels), await log.read(touches.read)
        return cls(log, await log.state(), labels, touched)

    def is_untouched(self, label: Label) -> bool:
        """Whether none of its users has changed since it was made."""
        return label.stamp >= max(self._state.stale_before, self._touched.latest(label.arrivals))

    async def taken(self, labels: Sequence[Label]) -> AsyncIterator[tuple[Label, Any]]:
        """Each with what it holds, which is None if it is damaged."""
        for start in range(0, len(labels), _RECORDS_A_READ):
            some = labels[start : start + _RECORDS_A_READ]
            contents = await self._log.read(partial(records.contents, some))
            for label, content in zip(some, contents, strict=True):
                yield label, unpacked(content)

    async def put(
        self, track: str, name: str, digest: str, arrivals: range | None, value: object
    ) -> None:
        """`arrivals` are those of the single users that it tells of, if any."""
        first, last = (arrivals[0], arrivals[-1]) if arrivals else (0, 0)
        if self._saves and last <= self._state.kept_through:
            label = Label(track, name, digest, first, last, self._state.stamp)
            self._unsaved.append((label, packed(value)))
        if sum(len(content) for _, content in self._unsaved) >= _BYTES_A_WRITE:
            await self.save()

    async def save(self) -> None:
        """A look does not fail for want of a cache."""
        unsaved, self._unsaved = self._unsaved, []
        try:
            if unsaved:
                await self._log.write(partial(records.save, unsaved))
        except DiaError as error:
            self._saves = False
            _logger.warning("This look's sums are not kept, so the next is slower: %s", error)
