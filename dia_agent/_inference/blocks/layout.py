"""Which users are in which block, and which of them are examples. Both go by the arrival alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from zlib import crc32

import numpy as np

from ..._models.data.samples import Array, Samples

F = TypeVar("F")
B = TypeVar("B")
FIRST_BLOCK = 2**15
"""Up to this many users are one block, whose models are refitted as they come."""
# Later blocks have this share of the users before them, so that a look at the newest one costs
# little. But each starts its trailing means afresh, which costs a smaller one over 0.15%.
_BLOCKS_A_DOUBLING, _SMALLEST_SHARE_OF_FIRST = 64, 8
# Of the users that the cuts were made from. If more have changed, all blocks are read anyway.
_MOSTLY_CHANGED = 0.25
# Users. Fewer put the edges of segments too far from their quantiles.
_LEAST_COMPLETE = 1_000
Users = tuple[Samples, Array]
"""With their arrivals."""


def spans(last: int) -> Iterator[range]:
    """The arrivals of each block. The first is 1."""
    start = 1
    while start <= last:
        yield range(start, min(start + size_at(start), last + 1))
        start += size_at(start)


def size_at(start: int) -> int:
    smallest = FIRST_BLOCK // _SMALLEST_SHARE_OF_FIRST
    return FIRST_BLOCK if start == 1 else max(epoch(start) // _BLOCKS_A_DOUBLING, smallest)


def epoch(arrival: int) -> int:
    """The users before its latest doubling. Models are refitted at each."""
    return 1 << (arrival - 1).bit_length() >> 1


def rate(arrival: int) -> float:
    """The share of its block that is kept as examples. All blocks together keep few."""
    return min(2 * FIRST_BLOCK / max(epoch(arrival), 1), 1)


def rank(arrival: Array) -> Array:
    """Between 0 and 1. Multiples of the golden ratio keep step with no pattern in the users."""
    return np.asarray(arrival.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) / 2.0**64)


def is_exact(last: int) -> bool:
    """Whether there are so few users that all is refitted after any change."""
    return last <= 4 * FIRST_BLOCK


@dataclass(frozen=True)
class Frame(Generic[F]):
    """What a track's blocks have in common, from a sample of the users `through` some arrival."""

    parts: F
    through: int
    richness: float
    """Below 1, the sample had too few values to go by."""
    token: int


class Track(ABC, Generic[F, B]):
    """The sums of one question. Its blocks come in their order, each `reused` or else `add`ed."""

    least_unusual = 5
    """The values other than the usual one that its frame needs."""

    def __init__(self) -> None:
        self.stored: dict[str, Any] = {}
        """What an earlier look has left, by name."""
        self.new: dict[str, Any] = {}
        """What this one has made."""
        self.blocks: list[B] = []
        self.spans: list[range] = []
        self._frame: Frame[F] | None = None

    @property
    def frame(self) -> Frame[F]:
        assert self._frame is not None
        return self._frame

    def begin(self, last: int, changed: Collection[range]) -> None:
        """`changed` are the blocks that have no stored sums of their present users."""
        self.last, self._through = last, FIRST_BLOCK
        while 4 * self._through < last:
            self._through *= 4
        frame = self.stored.get("frame")
        users = sum(len(one) for one in changed if one.start <= self._through)
        is_stale = bool(changed) if is_exact(last) else users > _MOSTLY_CHANGED * self._through
        if frame and frame.through == self._through and not is_stale:
            self._frame = frame
        self._may_improve = bool(changed)

    def wanted(self) -> Array | None:
        """The arrivals that it needs to `fit` its frame, if any. Ask until there are none."""
        if self._frame is None:
            return _spread(self._through)
        return _spread(self.last) if self._frame.richness < 1 and self._may_improve else None

    def fit(self, users: Samples, arrival: Array) -> None:
        """Where the first users have too few values, all so far must do, until they have more."""
        outcome = users.outcome[users.is_complete()]
        unusual = np.count_nonzero(outcome != np.median(outcome)) if len(outcome) else 0
        richness = min(len(outcome) / _LEAST_COMPLETE, 1)
        richness *= min((unusual + 1) / (self.least_unusual + 1), 1)
        if self._frame is not None:
            self._may_improve = False
            if richness < min(2 * self._frame.richness, 1) or not richness:
                return
        token = crc32(np.array([arrival, users.treatment, users.outcome]).tobytes())
        self._frame = self.new["frame"] = Frame(self._fit(users), self._through, richness, token)

    def reused(self, span: range) -> bool:
        """For a block whose users have not changed."""
        token, block = self.stored[block_name(span)]
        if is_usable := token == self.frame.token and self._is_usable(span, block):
            self._append(span, block)
        return bool(is_usable)

    def examples_for(self, span: range, users: Samples) -> Array | None:
        """The arrivals of the earlier users that it needs to `add` this block, if any."""
        return None

    def rate(self) -> float:
        """The share of all users, by their `rank`, that its answer needs besides the sums."""
        return 0.0

    def add(self, span: range, users: Samples, arrival: Array, earlier: Users | None) -> None:
        block = self._reduce(span, users, arrival, earlier)
        self.new[block_name(span)] = self.frame.token, block
        self._append(span, block)

    def _append(self, span: range, block: B) -> None:
        self.spans.append(span)
        self.blocks.append(block)

    def _is_usable(self, span: range, block: B) -> bool:
        return True

    @abstractmethod
    def _fit(self, users: Samples) -> F: ...

    @abstractmethod
    def _reduce(self, span: range, users: Samples, arrival: Array, earlier: Users | None) -> B: ...


def block_name(span: range) -> str:
    return f"block {span.start}"


def reduce_all(track: Track[Any, Any], users: Samples, arrival: Array) -> None:
    """Of users who are all in memory."""

    def among(rows: Array | slice) -> Users:
        return users.take(rows), arrival[rows]

    def at(wanted: Array) -> Users:
        return among(np.flatnonzero(np.isin(arrival, wanted)))

    blocks = [*spans(int(arrival[-1]))]
    track.begin(int(arrival[-1]), blocks)
    while (wanted := track.wanted()) is not None:
        track.fit(*at(wanted))
    for span in blocks:
        first, stop = np.searchsorted(arrival, [span.start, span.stop]).tolist()
        block = among(slice(first, stop))
        wanted = track.examples_for(span, block[0])
        track.add(span, *block, None if wanted is None else at(wanted))


def _spread(last: int) -> Array:
    """About as many arrivals as the first block has."""
    arrivals = (np.arange(span.start, span.stop) for span in spans(last))
    return np.concatenate([some[rank(some) < FIRST_BLOCK / last] for some in arrivals])
