"""Reducing a large log's users to a question's sums, with what an earlier look has left."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from .._inference.blocks import layout
from .._inference.blocks.layout import Track, Users
from .._log.blocks.shelf import Shelf
from .._log.log import Log
from .._log.read.columns import Progress, read_history
from .._log.read.snapshot import Snapshot
from .._models.data.samples import Array
from .._models.policy.history import History


@dataclass(frozen=True)
class Reduction:
    """A track, and the values that it reduces. Its arrays have an entry for every user."""

    name: str
    track: Track[Any, Any]
    settings: tuple[object, ...]
    """All that its sums depend on, besides its users and the definition's nudges."""
    treatment: Array
    outcome: Array
    counts: Array
    """Whether it is about the user."""


async def reduce_stored(
    log: Log, shelf: Shelf, data: Snapshot, reductions: Sequence[Reduction], progress: Progress
) -> None:
    """Fill the tracks. Only the users of the blocks that have changed are read, and once."""
    blocks = [*layout.spans(int(data.arrival[-1]))]
    histories = _Histories(log, data)
    stored = [_Stored(shelf, histories, data, one, blocks) for one in reductions]
    for one in stored:
        await one.begin()
    for span in blocks:
        for one in stored:
            await one.advance(span)
        progress(span.stop / blocks[-1].stop)


class _Histories:
    """The latest two that were read: of a block, and of the examples before it."""

    def __init__(self, log: Log, data: Snapshot) -> None:
        self._log, self._data = log, data
        self._latest: list[tuple[Array, History]] = []

    async def of(self, rows: Array) -> History:
        for known, history in self._latest:
            if np.array_equal(known, rows):
                return history
        history, _ = await read_history(self._log, self._data.arrival[rows])
        self._latest = [*self._latest[-1:], (rows, history)]
        return history


class _Stored:
    """A reduction with its records."""

    def __init__(
        self,
        shelf: Shelf,
        histories: _Histories,
        data: Snapshot,
        reduction: Reduction,
        blocks: list[range],
    ) -> None:
        self._shelf, self._histories, self._data = shelf, histories, data
        self._reduction, self._track, self._blocks = reduction, reduction.track, blocks
        experiment = data.experiment
        nudges = experiment.instruments, experiment.control, experiment.features
        self._common = digest(nudges, experiment.covariates, reduction.settings)
        self._spans = {layout.block_name(span): span for span in blocks}
        self._digests = {name: self._digest_of(span) for name, span in self._spans.items()}

    async def begin(self) -> None:
        track = self._track
        labels = [one for one in self._shelf.labels.values() if one.track == self._reduction.name]
        valid = [one for one in labels if one.digest == self._digests.get(one.name, self._common)]
        async for label, value in self._shelf.taken(valid):
            track.stored[label.name] = value
        changed = [span for name, span in self._spans.items() if not track.stored.get(name)]
        track.begin(self._blocks[-1][-1], changed)
        while (wanted := track.wanted()) is not None:
            track.fit(*await self._users(self._rows_at(wanted)))
        await self._save()

    async def advance(self, span: range) -> None:
        track = self._track
        if track.stored.get(layout.block_name(span)) and track.reused(span):
            return
        rows = self._rows_in(span)
        users, arrival = await self._users(np.arange(rows.start, rows.stop))
        wanted = track.examples_for(span, users)
        earlier = None if wanted is None else await self._users(self._rows_at(wanted))
        track.add(span, users, arrival, earlier)
        await self._save()

    async def _save(self) -> None:
        for name, value in self._track.new.items():
            own = self._digests.get(name, self._common)
            await self._shelf.put(self._reduction.name, name, own, self._spans.get(name), value)
        self._track.new.clear()

    async def _users(self, rows: Array) -> Users:
        """Those of these rows who count."""
        data, own = self._data, self._reduction
        everybody = replace(data.enrolled, treatment=own.treatment, outcome=own.outcome)
        users = (await self._histories.of(rows)).described(everybody.take(rows))
        if own.counts[rows].all():
            return users, data.arrival[rows]
        kept = np.flatnonzero(own.counts[rows])
        return users.take(kept), data.arrival[rows[kept]]

    def _rows_in(self, span: range) -> slice:
        return slice(*np.searchsorted(self._data.arrival, [span.start, span.stop]).tolist())

    def _rows_at(self, arrivals: Array) -> Array:
        """Of those who are not erased."""
        rows = np.searchsorted(self._data.arrival, arrivals)
        return np.extract(self._data.arrival.take(rows, mode="clip") == arrivals, rows)

    def _digest_of(self, span: range) -> str:
        """It changes with any of the block's values, also when only a window has closed."""
        own, rows = self._reduction, self._rows_in(span)
        columns = self._data.arrival, own.treatment, own.outcome, own.counts
        return digest(self._common, span, [crc32(one[rows].tobytes()) for one in columns])


def digest(*parts: object) -> str:
    """Of these, and of the code that computes from them."""
    return hashlib.blake2b(repr((_code(), parts)).encode(), digest_size=16).hexdigest()


@cache
def _code() -> tuple[object, ...]:
    """No release reads another's records, and nobody must remember to raise a format's number."""
    package = sys.modules[__name__.partition(".")[0]]
    sources = sorted(Path(package.__path__[0]).rglob("*.py"))
    checksums = [crc32(path.read_bytes()) for path in sources]
    return package.__version__, layout.FIRST_BLOCK, crc32(repr(checksums).encode())
