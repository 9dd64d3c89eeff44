"""Whether a subscription delivers. Brokers grant some that never will.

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

from ._broker import Broker
from ._session import Session

_NOTHING = "[]"
# In a cluster a subscription takes a moment to spread, so the message is repeated.
_TRIES, _ECHO_SECONDS = 3, 0.5
_PROBE_SECONDS = 5.0
# Seconds without any message, after which the subscriptions are tried again.
_SILENCE, _SILENCE_WHEN_DEAF = 300.0, 10.0
_logger = logging.getLogger("dia_agent.mqtt")


class Echo(Enum):
    HEARD = auto()
    LOST = auto()
    UNKNOWN = auto()
    """The probe could not connect, subscribe or publish."""


async def check_share(broker: Broker, client_id: str, topic: str) -> None:
    """Raises if a shared subscription stays silent where a plain one does not."""
    shared = f"$share/probe-{secrets.token_hex(4)}/{topic}"
    is_lost = await _echo(broker, client_id, shared, topic) is Echo.LOST
    if is_lost and await _echo(broker, client_id, topic, topic) is Echo.HEARD:
        raise BrokerError(
            f"{broker.name} grants shared subscriptions, but delivers nothing to them: "
            "run one bridge, without share"
        )


class Hearing:
    """Tries the subscriptions at the start, and after each long silence."""

    def __init__(self, topics: list[str]) -> None:
        self._topics, self._is_due = topics, True
        self._doubts: set[str] = set()
        self.deaf: set[str] = set()
        """The topics that certainly deliver nothing."""

    async def watch(self, session: Session, client_id: str) -> None:
        """Runs until it is cancelled."""
        is_silent = False
        while True:
            if self._is_due or is_silent or self.deaf:
                for topic in self._topics:
                    echo = await _echo(session.broker, client_id, topic, topic)
                    self._judge(topic, echo, session.broker.version_5, is_silent)
            self._is_due = session.has_heard = False
            await asyncio.sleep(_SILENCE_WHEN_DEAF if self.deaf else _SILENCE)
            is_silent = not session.has_heard

    def _judge(self, topic: str, echo: Echo, would_refuse: bool, is_silent: bool) -> None:
        if echo is Echo.HEARD:
            self.deaf.discard(topic)
            self._doubts.discard(topic)
        elif echo is Echo.LOST and would_refuse:
            if topic not in self.deaf:
                _logger.error(
                    "The subscription to %s delivers nothing, not even our own test message: "
                    "let the bridge read it in the broker's access rules",
                    topic,
                )
            self.deaf.add(topic)
        elif (echo is Echo.LOST or is_silent) and topic not in self._doubts:
            self._doubts.add(topic)
            _logger.warning(
                "The subscription to %s may deliver nothing, as our own test message did not "
                "come back: let the bridge read and write it in the broker's access rules",
                topic,
            )


async def _echo(broker: Broker, client_id: str, subscription: str, topic: str) -> Echo:
    session = Session(broker, f"{client_id}-{secrets.token_hex(3)}", expiry=0, is_loud=False)
    with suppress(aiomqtt.MqttError, BrokerError, TimeoutError):
        async with asyncio.timeout(_PROBE_SECONDS), session:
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
    return Echo.UNKNOWN


async def _until_echo(session: Session) -> None:
    while True:
        messages = await session.receive()
        session.acknowledge(messages)
        if any(one.payload == _NOTHING.encode() and not one.is_retained for one in messages):
            return
