"""One spell on the broker: finding the protocol that it speaks, subscribing, and serving."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import aiomqtt

from dia_agent import BrokerError
from dia_agent._runtime.link import Link

from ._allowance import Allowance
from ._broker import Broker
from ._intake import Intake, patiently
from ._probe import Probe
from ._session import DroppedError, Session, UnansweredError
from ._topics import Topics
from ._traffic import Traffic

_UNSUPPORTED_PROTOCOL = 132
# Hanging up is how some brokers say no. Once may be chance.
_HANG_UPS = 2
_logger = logging.getLogger("dia_agent.mqtt")


class _AgainError(Exception):
    """The next try may go otherwise, so it needs no pause."""


class Connector:
    """Holds what one connection learns for the next."""

    def __init__(
        self,
        link: Link,
        broker: Broker,
        *,
        root: str,
        client_id: str | None,
        share: str | None,
        expiry: int,
    ) -> None:
        self._link, self._broker, self._topics = link, broker, Topics(root)
        self._client_id, self._share, self._expiry = client_id, share, expiry
        self._allowance, self._intake = Allowance(), Intake(link, self._topics)
        self._probe = Probe(self._topics.plain)
        self._hang_ups: Counter[str] = Counter()
        """In a row, by the topic that was being subscribed to."""
        self._has_checked_share = False
        self._traffic: Traffic | None = None

    @property
    def is_listening(self) -> bool:
        return self._traffic is not None and not self._probe.deaf

    def finish(self) -> bool:
        """Let `serve` return once all is answered. False if there is no connection."""
        if self._traffic:
            self._traffic.finish()
        return self._traffic is not None

    def close(self) -> None:
        self._intake.close()
        self._probe.close()

    async def serve(self, on_subscribed: Callable[[], None]) -> None:
        """Until `finish`, or until the connection fails."""
        if self._client_id is None:
            digest = (await self._link.fingerprint(self._topics.root))[:12]
            self._client_id = f"dia-{self._topics.root.rpartition('/')[2]}-{digest}"
        broker, unanswered = self._broker, 0
        while True:
            try:
                return await self._serve(broker, self._client_id, on_subscribed)
            except _AgainError:
                continue
            except aiomqtt.MqttError as error:
                if not broker.version_5:
                    raise
                if getattr(getattr(error, "rc", None), "value", None) == _UNSUPPORTED_PROTOCOL:
                    _logger.info("%s does not speak MQTT 5; using 3.1.1", broker.name)
                    broker = self._broker = replace(broker, version_5=False)
                elif not isinstance(error, UnansweredError):
                    raise
                # Only for this spell, since a proxy before a broker that is down does the same.
                elif (unanswered := unanswered + 1) == _HANG_UPS:
                    broker = replace(broker, version_5=False)

    async def _serve(
        self, broker: Broker, client_id: str, on_subscribed: Callable[[], None]
    ) -> None:
        subscribing: list[str] = []
        try:
            async with (
                Session(broker, client_id, self._expiry, self._allowance) as session,
                asyncio.TaskGroup() as tasks,
            ):
                watcher = tasks.create_task(session.until_dropped())
                self._intake.resume(was_kept=session.was_kept)
                await self._subscribe(session, subscribing)
                version = "5" if broker.version_5 else "3.1.1"
                _logger.info("Connected to %s as %s, on MQTT %s", broker.name, client_id, version)
                if not self._allowance.retains:
                    _logger.warning("The broker retains nothing, so latecomers miss the policy")
                self._traffic = Traffic(self._link, self._intake, session, self._topics, client_id)
                on_subscribed()
                self._probe.watch(session)
                noting = tasks.create_task(self._note_session(session))
                await self._traffic.run()
                await noting
                watcher.cancel()
        except ExceptionGroup as group:
            error: Exception = group
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            if subscribing and isinstance(error, DroppedError):
                error = self._after_hang_up(subscribing[0], error)
            raise error from error.__cause__
        finally:
            self._traffic = None

    async def _subscribe(self, session: Session, pending: list[str]) -> None:
        """`pending` holds the topic that is being subscribed to."""
        if self._share and not self._has_checked_share:
            if not self._allowance.has_shares:
                raise BrokerError(
                    f"{self._broker.name} does not offer share: run one bridge, without it"
                )
            self._has_checked_share = True  # Also if the check itself ends this connection.
            try:
                await self._probe.check_share(session)
            except BrokerError:
                self._has_checked_share = False
                raise
        for topic in (*self._topics.plain, *self._topics.by_caller):
            is_needed = topic in self._topics.plain
            if is_needed or (self._allowance.has_wildcards and self._hang_ups[topic] < _HANG_UPS):
                pending[:] = [topic]
                try:
                    await session.subscribe(
                        f"$share/{self._share}/{topic}" if self._share else topic
                    )
                except BrokerError as refusal:
                    if is_needed:
                        raise self._with_remedy(str(refusal)) from None
                    _logger.warning("%s, so only MQTT 5 callers get replies", refusal)
                if self._share:  # The session may date from before it shared.
                    await session.unsubscribe(topic)
                del self._hang_ups[topic]
        pending.clear()

    def _after_hang_up(self, topic: str, error: DroppedError) -> Exception:
        self._hang_ups[topic] += 1
        if self._hang_ups[topic] < _HANG_UPS:
            return _AgainError()
        refusal = f"{self._broker.name} hangs up on a subscription to {topic} ({error})"
        if topic in self._topics.plain:
            return self._with_remedy(refusal)
        _logger.warning("%s, so only MQTT 5 callers get replies", refusal)
        return _AgainError()

    def _with_remedy(self, refusal: str) -> BrokerError:
        remedy = "allow it in the broker's access rules"
        if "." in self._topics.root:
            remedy += ", or leave the dot out of the name and the prefix, as NATS takes none"
        return BrokerError(f"{refusal}: {remedy}")

    async def _note_session(self, session: Session) -> None:
        if not self._expiry:
            return
        mark = f"session {session.broker.host}:{session.broker.port} {session.client_id}"
        if await patiently(self._link.mark, mark) and not session.was_kept:
            _logger.warning(
                "The broker has lost the session of %s, and with it what was published meanwhile: "
                "send again what has no receipt, and check the broker's persistence and "
                "session_expiry",
                session.client_id,
            )
