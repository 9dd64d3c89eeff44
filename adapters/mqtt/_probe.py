"""Whether a subscription delivers, and messages of what size. Brokers drop some without a word.

A second client subscribes, and publishes an empty list, which is a valid message that says nothing.
It is a client of its own since some brokers hang up on one that publishes where it may not.
"""

from __future__ import annotations

import asyncio
import logging
import secrets
from contextlib import suppress
from enum import Enum, auto

import aiomqtt

from dia_agent import BrokerError

from ._session import Session

_NOTHING = "[]"
# In a cluster a subscription takes a moment to spread, so the message is repeated.
_TRIES, _ECHO_SECONDS = 3, 0.5
_PROBE_SECONDS = 5.0
# Bytes. Each is just under a usual limit, and the last is above our longest list.
_SIZES = [250 * 2**step for step in range(9)]
# Seconds without any message, after which the subscriptions are tried again.
_SILENCE, _SILENCE_WHEN_DEAF = 300.0, 10.0
_logger = logging.getLogger("dia_agent.mqtt")


class Echo(Enum):
    HEARD = auto()
    LOST = auto()
    UNKNOWN = auto()
    """The probe could not connect, subscribe or publish."""


class Probe:
    """It outlasts the connections."""

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics
        self._session: Session | None = None
        self._task: asyncio.Task[None] | None = None
        self._is_allowed = True
        """False where the broker names a client after its user, so that two cannot connect."""
        self._dead_letters: set[str] = set()
        self._has_sized = False
        self.deaf: set[str] = set()
        """The topics that certainly deliver nothing."""

    async def check_share(self, session: Session) -> None:
        """Raises if a shared subscription stays silent where a plain one does not."""
        topic = self._topics[0]
        shared = f"$share/probe-{secrets.token_hex(4)}/{topic}"
        is_lost = await self._echo(session, shared, topic) is Echo.LOST
        if is_lost and await self._echo(session, topic, topic) is Echo.HEARD:
            raise BrokerError(
                f"{session.broker.name} grants shared subscriptions, but delivers nothing to them: "
                "run one bridge, without share"
            )

    def watch(self, session: Session) -> None:
        """Try the subscriptions of the first session, and then after each long silence."""
        self._session = session
        self._task = self._task or asyncio.create_task(self._keep_watching())

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    async def _keep_watching(self) -> None:
        is_first, is_silent = True, False
        while session := self._session:
            for topic in self._topics if is_first or is_silent or self.deaf else ():
                if session.is_open:
                    echo = await self._echo(session, topic, topic)
                    self._judge(topic, echo, session.broker.version_5, is_silent)
            is_first = session.has_heard = False
            await asyncio.sleep(_SILENCE_WHEN_DEAF if self.deaf else _SILENCE)
            is_silent = not (session.has_heard or self._session.has_heard)

    def _judge(self, topic: str, echo: Echo, would_refuse: bool, is_silent: bool) -> None:
        if echo is Echo.HEARD:
            self.deaf.discard(topic)
            self._dead_letters.discard(topic)
        elif echo is Echo.LOST and would_refuse:
            if topic not in self.deaf:
                _logger.error(
                    "The subscription to %s delivers nothing, not even our own test message: "
                    "let the bridge read it in the broker's access rules",
                    topic,
                )
            self.deaf.add(topic)
        elif (echo is Echo.LOST or is_silent) and topic not in self._dead_letters:
            self._dead_letters.add(topic)
            _logger.warning(
                "The subscription to %s may deliver nothing, as our own test message did not "
                "come back: let the bridge read and write it in the broker's access rules",
                topic,
            )

    async def _echo(self, bridge: Session, subscription: str, topic: str) -> Echo:
        name = f"{bridge.client_id}-{secrets.token_hex(3)}"
        echo = Echo.UNKNOWN
        with suppress(aiomqtt.MqttError, BrokerError, TimeoutError):
            async with asyncio.timeout(_PROBE_SECONDS):
                if self._is_allowed:
                    # First on the bridge's own terms: a clean start could wipe the bridge's queue.
                    async with Session(bridge.broker, name, bridge.expiry) as first:
                        self._is_allowed = not first.was_kept
                    self._is_allowed &= bridge.is_open
                if self._is_allowed:
                    async with Session(bridge.broker, name, 0, is_loud=False) as session:
                        echo = await _echo_on(session, subscription, topic)
                        if echo is Echo.HEARD and not (bridge.broker.version_5 or self._has_sized):
                            self._has_sized = True
                            await _find_limit(session, topic, bridge)
        return echo


async def _find_limit(session: Session, topic: str, bridge: Session) -> None:
    """A broker may confirm a message that is too large, drop it, and perhaps hang up."""
    passed = _SIZES[:1]

    async def try_sizes() -> None:
        for size in _SIZES[1:]:
            if not await _comes_back(session, topic, size):
                return
            passed.append(size)

    tasks = [asyncio.create_task(work) for work in (try_sizes(), session.until_dropped())]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    if passed != _SIZES and bridge.is_open:
        bridge.allowance.probed_bytes = passed[-1]
        _logger.warning(
            "The broker drops large messages without a word, so ours stay under %d bytes. "
            "Senders must do likewise, or raise its limit",
            passed[-1],
        )


async def _comes_back(session: Session, topic: str, size: int) -> bool:
    """An empty list of that size, and then a small one. They come in order, or not at all."""
    last = _NOTHING + "".join(secrets.choice(" \t") for _ in range(20))
    for text in (last.ljust(size), last):
        await session.publish(topic, text)
    heard: set[int] = set()
    while len(last) not in heard:
        messages = await session.receive()
        session.acknowledge(messages)
        heard |= {one.size for one in messages if one.payload.startswith(last.encode())}
    return size in heard


async def _echo_on(session: Session, subscription: str, topic: str) -> Echo:
    await session.subscribe(subscription)
    for _ in range(_TRIES):
        if not await session.publish(topic, _NOTHING):
            return Echo.UNKNOWN
        with suppress(TimeoutError):
            async with asyncio.timeout(_ECHO_SECONDS):
                await _until_echo(session)
            return Echo.HEARD
    # Under heavy traffic, ours may still be in the queue.
    return Echo.UNKNOWN if session.has_heard else Echo.LOST


async def _until_echo(session: Session) -> None:
    while True:
        messages = await session.receive()
        session.acknowledge(messages)
        if any(one.payload == _NOTHING.encode() for one in messages):
            return
