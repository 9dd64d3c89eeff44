"""One connection to the broker, with acknowledgements under our control.

aiomqtt acknowledges a message as soon as it is in memory, and has no public way to wait. It also
hides a broker's limits, its refusal of a publication and its reason for hanging up. The paho client
inside it does none of that, so this file, and no other, reaches for it.
"""

from __future__ import annotations

import asyncio
import logging
import socket
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers
from paho.mqtt.subscribeoptions import SubscribeOptions

from dia_agent import BrokerError
from dia_agent._runtime.link import shielded, take_notice

from ._allowance import Allowance, Sent
from ._broker import Broker
from ._payloads import MOST_BYTES

# Without a Receive Maximum, Mosquitto sends 20 messages at a time, and so caps a commit at 20.
_RECEIVE_MAXIMUM = 1_000
# paho's own limit on unanswered publications.
_MOST_IN_FLIGHT = 20
# The broker's window bounds what waits at QoS 1. Nothing would bound QoS 0.
_MOST_WAITING, _MOST_WAITING_BYTES = 50_000, 64 << 20
# Of a payload that is too large: as much as its reject will hold.
_KEPT_BYTES = 8_192
# The most that a packet's type, lengths and id take.
_HEADER_BYTES = 16
# Reasons for hanging up that no message is to blame for.
_SHUTTING_DOWN, _TAKEN_OVER = 139, 142
NO_REASON = "it was closed without a reason"
_logger = logging.getLogger("dia_agent.mqtt")


class UnansweredError(aiomqtt.MqttError):
    """The broker closed the connection without answering our CONNECT."""


class DroppedError(aiomqtt.MqttError):
    """The connection has ended."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    """Cut short if `size` is past the limit."""
    size: int
    mid: int
    qos: int
    is_repeat: bool
    is_retained: bool
    response_topic: str | None
    correlation: bytes | None


def packet_size(topic: str, text: str, correlation: bytes | None) -> int:
    """An upper bound, for ASCII text."""
    return _HEADER_BYTES + len(topic.encode()) + len(text) + len(correlation or b"")


class Session:
    """aiomqtt keeps stale state after a drop, so each connection needs a new `Session`."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        expiry: int,
        allowance: Allowance | None = None,
        *,
        is_loud: bool = True,
    ) -> None:
        """Unless it `is_loud`, a refused publication is expected, and is not logged."""
        self._is_loud = is_loud
        self.broker, self.allowance = broker, allowance or Allowance()
        self.client_id, self.expiry = client_id, expiry
        self.was_kept = False
        """Whether the broker had a session of this client id."""
        self.has_heard = False
        """Set by each message."""
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = self._dropped = 0
        self._arrived, self._finishing = asyncio.Event(), False
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._unanswered: dict[int, tuple[Sent, asyncio.Future[str | None]]] = {}
        self._window = asyncio.Semaphore(1)
        self._is_leaving = False
        self._refusals: set[str] = set()
        self._client: Any = _new_client(broker, client_id, expiry)
        self._paho: Any = self._client._client
        self._client._disconnected.add_done_callback(take_notice)  # Connecting may replace it.
        self._paho.manual_ack_set(True)
        self._paho.on_message, self._paho.on_publish = self._on_message, self._on_publish
        self._paho.on_connect, self._paho.on_disconnect = self._on_connect, self._on_disconnect
        self._paho.on_socket_register_write = self._on_socket_register_write
        self._paho._handle_publish = partial(self._read_publish, self._paho._handle_publish)

    @property
    def is_open(self) -> bool:
        return not self._ended.done()

    async def __aenter__(self) -> Self:
        # A thread opens the socket, and would do so even after a cancellation.
        connecting = asyncio.ensure_future(self._client.__aenter__())
        try:
            await shielded(connecting)
        except BaseException:
            connecting.add_done_callback(lambda _: self._release())
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._is_leaving = not self._ended.done()
        self._end("it was closed")
        try:
            if self._is_leaving:
                with suppress(aiomqtt.MqttError):
                    await _cancellable(self._client.__aexit__(None, None, None))
        finally:
            self._release()

    async def subscribe(self, topic: str) -> None:
        self._check_open()
        if self.broker.version_5:
            # A retained event must not come again with every reconnection.
            options = SubscribeOptions(
                qos=1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
            )
            (granted,) = await _cancellable(self._client.subscribe(topic, options=options))
        else:
            (granted,) = await _cancellable(self._client.subscribe(topic, qos=1))
        if getattr(granted, "value", granted) != 1:  # aiomqtt returns a refusal instead of raising.
            raise BrokerError(
                f"{self.broker.name} answered {granted} to a QoS 1 subscription to {topic}"
            )

    async def unsubscribe(self, topic: str) -> None:
        self._check_open()
        await _cancellable(self._client.unsubscribe(topic))

    async def publish(
        self, topic: str, text: str, retain: bool = False, correlation: bytes | None = None
    ) -> bool:
        """Waits for the broker's answer. False if it refused, which only MQTT 5 can tell."""
        if not self.allowance.permits(topic):
            return False
        properties = None
        if correlation is not None:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = correlation
        sent = Sent(topic, packet_size(topic, text, correlation), retain and self.allowance.retains)
        async with self._window:
            self._check_open()
            packet = self._paho.publish(topic, text, 1, sent.retained, properties)
            if packet.rc:
                raise aiomqtt.MqttCodeError(packet.rc, "Could not publish")
            answer: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
            self._unanswered[packet.mid] = sent, answer
            try:
                async with asyncio.timeout(60):
                    refusal = await answer
            except TimeoutError:
                self._end(f"no answer came to a message on {topic}", blames=True)
                raise DroppedError(self._ended.result()) from None
        if refusal:
            self._note_refusal(topic, refusal)
        return not refusal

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
        """Raises when the connection ends, with the broker's reason if it gave one."""
        failed = self._client._disconnected  # By an exception inside paho.
        await asyncio.wait([self._ended, failed], return_when=asyncio.FIRST_COMPLETED)
        raise DroppedError(self._ended.result() if self._ended.done() else repr(failed.exception()))

    def _check_open(self) -> None:
        if self._ended.done():
            raise DroppedError(self._ended.result())

    def _note_refusal(self, topic: str, refusal: str) -> None:
        kind = topic.partition("/replies/")[0]  # Each caller has reply topics of its own.
        if kind not in self._refusals and self._is_loud:
            self._refusals.add(kind)
            _logger.error("The broker refuses messages on %s (%s): mend its rules", topic, refusal)

    def _end(self, why: str, *, blames: bool = False) -> None:
        if not self._ended.done():
            self._ended.set_result(why)
            if blames and self._unanswered:
                self.allowance.dropped(next(iter(self._unanswered.values()))[0])

    def _release(self) -> None:
        """After a failure, aiomqtt leaves the socket open."""
        self._paho._sock_close()
        self._notice_failures()

    def _notice_failures(self) -> None:
        """aiomqtt keeps them in futures that it may never read, and replaces those as it goes."""
        for future in (self._client._connected, self._client._disconnected):
            if future.done():
                take_notice(future)

    def _on_socket_register_write(self, _client: Any, _userdata: Any, socket: Any) -> None:
        """aiomqtt's own would watch the socket's number even if it has been closed meanwhile."""

        def write() -> None:
            try:
                self._paho.loop_write()
            except Exception as error:
                self._end(repr(error))

        loop = self._ended.get_loop()
        loop.call_soon_threadsafe(lambda: socket.fileno() < 0 or loop.add_writer(socket, write))

    def _on_connect(self, *arguments: Any) -> None:
        _, _, flags, _, properties = arguments
        self.was_kept = flags.session_present
        self.allowance.announce(properties)
        # paho 2.1 would keep its own, and the broker would hang up on it.
        self._paho._keepalive = getattr(properties, "ServerKeepAlive", self._paho._keepalive)
        self._window = asyncio.Semaphore(min(self.allowance.announced_window, _MOST_IN_FLIGHT))
        self._client._on_connect(*arguments)

    def _on_disconnect(self, *arguments: Any) -> None:
        _, _, flags, reason, properties = arguments
        if not self._client._connected.done():
            self._client._connected.set_exception(
                UnansweredError("it was closed without an answer")
            )
        why = NO_REASON
        if flags.is_disconnect_packet_from_server:
            why = f"the broker hung up: {_in_words(reason, properties)}"
            why += ", so another bridge has the same client id" * (reason.value == _TAKEN_OVER)
        self._end(why, blames=reason.value not in (_SHUTTING_DOWN, _TAKEN_OVER))
        if self._is_leaving:
            self._client._on_disconnect(*arguments)
        self._notice_failures()

    def _on_publish(self, _c: object, _d: object, mid: int, reason: Any, properties: Any) -> None:
        if mid in self._unanswered:
            sent, answer = self._unanswered.pop(mid)
            self.allowance.answered(sent)
            if not answer.done():
                answer.set_result(_in_words(reason, properties) if reason.is_failure else None)

    def _read_publish(self, read: Callable[[], object]) -> object:
        """paho hangs up on properties that brokers pass on, such as text with a byte order mark."""
        try:
            return read()
        except Exception:
            if not self.broker.version_5:
                raise
        incoming = self._paho._in_packet
        packet, has_id = incoming["packet"], bool(incoming["command"] & 0b110)
        start = 2 + int.from_bytes(packet[:2]) + 2 * has_id
        length, digits = VariableByteIntegers.decode(packet[start:])  # type: ignore[no-untyped-call]
        incoming["packet"] = packet[:start] + b"\0" + packet[start + digits + length :]
        return read()

    def _on_message(self, _client: object, _data: object, message: Any) -> None:
        self.has_heard = True
        if self._finishing:
            return
        full = len(self._waiting) >= _MOST_WAITING or self._waiting_bytes >= _MOST_WAITING_BYTES
        if full and not message.qos:
            self._dropped += 1
            if self._dropped % 10_000 == 1:
                _logger.error("Dropped %d QoS 0 messages so far: publish at QoS 1", self._dropped)
            return
        size = len(message.payload)
        self.allowance.delivered_bytes = max(self.allowance.delivered_bytes, size)
        self._waiting.append(
            Message(
                topic=message._topic.decode(errors="replace"),
                payload=message.payload[:_KEPT_BYTES] if size > MOST_BYTES else message.payload,
                size=size,
                mid=message.mid,
                qos=message.qos,
                is_repeat=message.dup,
                is_retained=message.retain,
                response_topic=getattr(message.properties, "ResponseTopic", None),
                correlation=getattr(message.properties, "CorrelationData", None),
            )
        )
        self._waiting_bytes += len(self._waiting[-1].payload)
        self._arrived.set()


async def _cancellable(call: Awaitable[Any]) -> Any:
    """Before Python 3.12, aiomqtt's waiting swallows a cancellation that comes with the answer."""
    task = asyncio.ensure_future(call)
    try:
        return await shielded(task)
    finally:
        task.cancel()


def _new_client(broker: Broker, client_id: str, expiry: int) -> Any:
    persistence: dict[str, Any] = {"clean_session": not expiry}
    if broker.version_5:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = expiry
        properties.ReceiveMaximum = _RECEIVE_MAXIMUM
        version = aiomqtt.ProtocolVersion.V5
        persistence = {"clean_start": False, "properties": properties, "protocol": version}
    return aiomqtt.Client(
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


def _in_words(reason: object, properties: object) -> str:
    return ", ".join(filter(None, [str(reason), getattr(properties, "ReasonString", "")]))
