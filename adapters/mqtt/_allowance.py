"""What a broker takes from us: the limits that it announces, and those that it shows by hanging up.

MQTT 3.1.1 cannot announce a limit or refuse a message, so such a broker just closes the connection.
Sending the same again would then be a loop. So when the same kind has been the oldest message
without an answer at three drops, we stop sending its like. Or the broker confirms a large message
and drops it, which only a probe can find out.
"""

from __future__ import annotations

import logging
import math
import time
from typing import NamedTuple

# One drop is the network's, and in the second the culprit may have been one of many in flight.
_STRIKES = 3
# All replies are given up only after several callers' have failed, with none taken in between.
_STRIKES_OF_ALL_REPLIES = 3 * _STRIKES
_MOST_SUSPECTS = 1_000
# Every broker takes a packet of this many bytes.
_SMALL = 1_024
# Seconds. A lesson may have been a coincidence, and access rules get mended.
_LIMIT_LASTS, _BAN_LASTS = 3_600.0, 60.0
_MOST_IN_FLIGHT = 65_535
_logger = logging.getLogger("dia_agent.mqtt")


class Sent(NamedTuple):
    topic: str
    size: int
    retained: bool


class Allowance:
    """It outlasts the connections."""

    def __init__(self) -> None:
        self.announce(None)
        self._strikes: dict[str, tuple[int, int]] = {}
        """By family of topics: how many, and the size of the latest."""
        self._largest_taken = 0
        self._learned_bytes, self._learned_until, self._unretained_until = math.inf, 0.0, 0.0
        self._banned_until: dict[str, float] = {}
        self.delivered_bytes = 0
        """The largest payload that has come through the broker."""
        self.probed_bytes = math.inf
        """The largest that came through, if a larger one was confirmed and did not."""

    def announce(self, properties: object) -> None:
        """Those of a CONNACK, or None."""
        self.announced_window: int = getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT)
        self.has_wildcards = bool(getattr(properties, "WildcardSubscriptionAvailable", True))
        self.has_shares = bool(getattr(properties, "SharedSubscriptionAvailable", True))
        self._announced_bytes: float = getattr(properties, "MaximumPacketSize", math.inf)
        self._has_retain = bool(getattr(properties, "RetainAvailable", True))

    @property
    def most_bytes(self) -> float:
        """Of a packet."""
        is_learned = time.monotonic() < self._learned_until
        learned = self._learned_bytes if is_learned else math.inf
        return min(self._announced_bytes, learned, self.probed_bytes)

    @property
    def retains(self) -> bool:
        return self._has_retain and time.monotonic() >= self._unretained_until

    def permits(self, topic: str) -> bool:
        bans = (self._banned_until.get(family, 0) for family, _ in _families(topic))
        return not self._banned_until or time.monotonic() >= max(bans)

    def answered(self, sent: Sent) -> None:
        self._largest_taken = max(self._largest_taken, sent.size)
        for family, _ in _families(sent.topic) if self._strikes else ():
            if family in self._strikes and 2 * sent.size >= self._strikes[family][1]:
                del self._strikes[family]

    def dropped(self, sent: Sent) -> None:
        """The connection ended, and this was the oldest message without an answer."""
        for family, limit in _families(sent.topic):
            strikes = self._strikes.pop(family, (0, 0))[0] + 1
            self._strikes[family] = strikes, sent.size
            if strikes >= limit:
                _logger.error(
                    "The broker keeps hanging up after a message of %d bytes on %s, so for a "
                    "while %s: check its limits and its access rules",
                    *(sent.size, sent.topic, self._learn(sent, family)),
                )
        while len(self._strikes) > _MOST_SUSPECTS:
            del self._strikes[next(iter(self._strikes))]

    def _learn(self, sent: Sent, family: str) -> str:
        """Returns the lesson in words."""
        now = time.monotonic()
        if sent.retained:
            self._unretained_until = now + _LIMIT_LASTS
            return "nothing is retained"
        if sent.size > max(self._largest_taken, _SMALL):
            self._learned_bytes = max(sent.size // 2, self._largest_taken, _SMALL)
            self._learned_until = now + _LIMIT_LASTS
            return f"no message exceeds {self._learned_bytes:,} bytes"
        self._banned_until = {name: end for name, end in self._banned_until.items() if end > now}
        self._banned_until[family] = now + _BAN_LASTS
        return f"nothing is sent under {family}"


def _families(topic: str) -> list[tuple[str, int]]:
    """What it is judged with, and after how many strikes. Each call has its own reply topic."""
    root, replies, rest = topic.partition("/replies/")
    if not replies:
        return [(topic, _STRIKES)]
    caller = root + replies + rest.partition("/")[0]
    return [(caller, _STRIKES), (root + replies, _STRIKES_OF_ALL_REPLIES)]
