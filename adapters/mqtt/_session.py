"""One connection to the broker, with acknowledgements under our control.

aiomqtt acknowledges a message as soon as it is in memory, and has no public way to wait. It also
hides a broker's refusal of a publication. The paho client inside it does neither, so this file, and
no other, reaches for it.
"""

from __future__ import annotations

import asyncio
import json
import logging
import socket
from collections import deque
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from dia_agent import BrokerError

from ._broker import Broker
from ._payloads import MOST_BYTES

# Without a Receive Maximum, Mosquitto sends 20 messages at a time, and so caps a commit at 20.
_RECEIVE_MAXIMUM = 1_000
# The broker's window bounds what waits at QoS 1. Nothing would bound QoS 0.
_MOST_WAITING, _MOST_WAITING_BYTES = 50_000, 64 << 20
# Of a payload that is too large: as much as its reject will hold.
_KEPT_BYTES = 8_192
_logger = logging.getLogger("dia_agent.mqtt")


class Message(NamedTuple):
    topic: str
    payload: bytes
    """Cut short if `size` is past the limit."""
    size: int
    mid: int
    qos: int


class Session:
    """aiomqtt keeps stale state after a drop, so each connection needs a new `Session`."""

    def __init__(self, broker: Broker, client_id: str, expiry: int) -> None:
        self._broker = broker
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = self._dropped = 0
        self._arrived = asyncio.Event()
        self._finishing = False
        self._unanswered: dict[int, asyncio.Future[Any]] = {}
        self._refused: set[str] = set()
        persistence: dict[str, Any] = {"clean_session": not expiry}
        if broker.version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = expiry
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            version = aiomqtt.ProtocolVersion.V5
            persistence = {"clean_start": False, "properties": properties, "protocol": version}
        self.client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=client_id,
            tls_context=broker.tls,
            keepalive=20,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **persistence,
        )
        self._paho = self.client._client
        self._paho.manual_ack_set(True)
        self._paho.on_message, self._paho.on_publish = self._on_message, self._on_publish

    async def subscribe(self, topic: str) -> None:
        if self._broker.version_5:
            # A retained event must not come again with every reconnection.
            options = SubscribeOptions(
                qos=1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
            )
            (granted,) = await self.client.subscribe(topic, options=options)
        else:
            (granted,) = await self.client.subscribe(topic, qos=1)
        if getattr(granted, "value", granted) != 1:  # aiomqtt returns a refusal instead of raising.
            raise BrokerError(
                f"{self._broker.name} answered {granted} to a QoS 1 subscription to {topic}: "
                "allow it in the broker's access rules"
            )

    async def publish(self, topic: str, payload: object, *, retain: bool = False) -> bool:
        """Waits for the broker's answer. False if it refused, which only MQTT 5 can tell."""
        text = json.dumps(payload, allow_nan=False, separators=(",", ":"))
        sent = self._paho.publish(topic, text, qos=1, retain=retain)
        if sent.rc:
            raise aiomqtt.MqttCodeError(sent.rc, "Could not publish")
        answer = self._unanswered[sent.mid] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(60):
                reason = await answer
        except TimeoutError:
            raise aiomqtt.MqttError(f"No answer to a message on {topic}") from None
        if reason.is_failure and topic not in self._refused:
            self._refused.add(topic)
            _logger.error("The broker refuses messages on %s (%s): mend its rules", topic, reason)
        return not reason.is_failure

    async def receive(self) -> list[Message]:
        """What has arrived, up to about one payload limit. Empty only after `finish`."""
        while not (self._waiting or self._finishing):
            self._arrived.clear()
            await self._arrived.wait()
        messages: list[Message] = []
        size = 0
        while self._waiting and size < MOST_BYTES and len(messages) < _RECEIVE_MAXIMUM:
            messages.append(self._waiting.popleft())
            size += len(messages[-1].payload)
        self._waiting_bytes -= size
        return messages

    def acknowledge(self, messages: list[Message]) -> None:
        for message in messages:
            self._paho.ack(message.mid, message.qos)

    def finish(self) -> None:
        """Take no more messages. The broker sends them again to the next session."""
        self._finishing = True
        self._arrived.set()

    async def until_dropped(self) -> None:
        """Raises when the connection ends. No message comes this way."""
        await anext(self.client.messages)

    def _on_publish(self, _client: object, _data: object, mid: int, reason: Any, _: object) -> None:
        if (answer := self._unanswered.pop(mid, None)) and not answer.done():
            answer.set_result(reason)

    def _on_message(self, _client: object, _data: object, message: Any) -> None:
        if self._finishing:
            return
        full = len(self._waiting) >= _MOST_WAITING or self._waiting_bytes >= _MOST_WAITING_BYTES
        if full and not message.qos:
            self._dropped += 1
            if self._dropped % 10_000 == 1:
                _logger.error("Dropped %d QoS 0 messages so far: publish at QoS 1", self._dropped)
            return
        payload, size = message.payload, len(message.payload)
        if size > MOST_BYTES:
            payload = payload[:_KEPT_BYTES]
        self._waiting.append(Message(message.topic, payload, size, message.mid, message.qos))
        self._waiting_bytes += len(payload)
        self._arrived.set()
