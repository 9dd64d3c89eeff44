"""The bridge's life: connecting, reconnecting with backoff, and stopping cleanly."""

from __future__ import annotations

import asyncio
import hashlib
import logging
import random
import re
import ssl
from contextlib import suppress
from dataclasses import replace
from typing import Self

import aiomqtt

from dia_agent._agent import Agent, Parts
from dia_agent._errors import BrokerError, DiaError, InputError, shown
from dia_agent._values import clean_text

from ._broker import Broker
from ._session import Session
from ._traffic import Traffic

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_START_SECONDS, _STOP_SECONDS = 5.0, 5.0
_UNSUPPORTED_PROTOCOL = 132
_REFUSED = (133, 134, 135, 138, 140)  # Client id, credentials, rights, ban, method.
_logger = logging.getLogger("dia_agent.mqtt")


class MqttBridge:
    """Connects an open agent to a broker. A message is acknowledged only after its commit.

    Entering waits for the subscriptions. It raises `BrokerError` if the broker refuses. If the
    broker cannot be reached, it returns all the same and keeps trying in the background.

    Args:
        broker: `mqtt://host:1883` or `mqtts://user:password@host?cafile=ca.pem`.
        prefix: the topic levels before the experiment's name.
        client_id: names the session that the broker keeps. The default is fixed for a log.
        share: a group whose bridges divide the messages. Each needs its own `client_id`.
        session_expiry: seconds for which the broker keeps messages while the bridge is away.
        tls: a context to use instead of the URL's certificates.
    """

    def __init__(
        self,
        agent: Agent,
        broker: str,
        *,
        prefix: str = "dia",
        client_id: str | None = None,
        share: str | None = None,
        session_expiry: int = 7 * 86400,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        if not isinstance(agent, Agent):
            raise InputError(f"agent is {shown(agent)}: give an Agent, or run `dia serve` instead")
        if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", clean_text(prefix, "prefix", 200)):
            raise InputError(
                f"prefix is {shown(prefix)}: give topic levels of letters, digits, '_', '-' and '.'"
            )
        if client_id is not None:
            clean_text(client_id, "client_id", 200)
        if share is not None and not re.fullmatch(r"[\w.-]+", clean_text(share, "share", 200)):
            raise InputError(f"share is {shown(share)}: use letters, digits, '_', '-' and '.'")
        if share and not client_id:
            raise InputError("bridges that share need a lasting client_id each: give one")
        if not (isinstance(session_expiry, int) and 0 <= session_expiry < 2**32):
            raise InputError(f"session_expiry is {shown(session_expiry)}: give whole seconds")
        self._agent, self._broker = agent, Broker.parse(broker, tls)
        self._root = f"{prefix}/{agent.experiment.name}"
        self._client_id, self._share, self._expiry = client_id, share, session_expiry
        self._traffic: Traffic | None = None
        self._task: asyncio.Task[None] | None = None
        self._stopping = False

    @property
    def connected(self) -> bool:
        """Whether the bridge is subscribed at this moment."""
        return self._traffic is not None

    async def __aenter__(self) -> Self:
        if self._task:
            raise DiaError("the bridge is open already: enter it once")
        parts, self._stopping = self._agent._open(), False
        first: asyncio.Future[BrokerError | None] = parts.loop.create_future()
        self._task = asyncio.create_task(self._keep_connected(parts, first))
        try:
            await asyncio.wait([first], timeout=_START_SECONDS)
            if first.done() and (refusal := first.result()):
                raise refusal
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        task, self._task, self._stopping = self._task, None, True
        if task is None:
            return
        try:
            if self._traffic:
                self._traffic.finish()
                await asyncio.wait([task], timeout=_STOP_SECONDS)
        finally:
            task.cancel()
            await asyncio.wait([task], timeout=_STOP_SECONDS)

    async def _keep_connected(
        self, parts: Parts, first: asyncio.Future[BrokerError | None]
    ) -> None:
        pause = _FIRST_PAUSE
        while not self._stopping:
            began = parts.loop.time()
            try:
                await self._serve(parts, first)
                return
            except Exception as failure:
                error: BaseException = failure
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            code = getattr(getattr(error, "rc", None), "value", None)
            if code == _UNSUPPORTED_PROTOCOL and self._broker.version_5:
                _logger.info("%s does not speak MQTT 5; using 3.1.1", self._broker.name)
                self._broker = replace(self._broker, version_5=False)
                continue
            if code in _REFUSED or "CERTIFICATE" in str(error):
                error = BrokerError(
                    f"the connection to {self._broker.name} was refused ({error}): "
                    "check the user name, the password and the certificates"
                )
            with suppress(asyncio.InvalidStateError):
                first.set_result(error if isinstance(error, BrokerError) else None)
            if parts.loop.time() - began > _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            _logger.warning(
                "No connection to %s (%s); trying again in about %.1f s. If this repeats while "
                "the broker is up, check its access rules, and that no other bridge has the "
                "same client id.",
                self._broker.name,
                error,
                pause,
                exc_info=None if isinstance(error, aiomqtt.MqttError | DiaError) else error,
            )
            await asyncio.sleep(pause * random.uniform(0.7, 1.3))
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _serve(self, parts: Parts, first: asyncio.Future[BrokerError | None]) -> None:
        if not parts.log.salt:  # The agent started while the log was down.
            await parts.log.state()
        digest = hashlib.sha256(parts.log.salt + self._root.encode()).hexdigest()[:12]
        client_id = self._client_id or f"dia-{self._agent.experiment.name}-{digest}"
        session = Session(self._broker, client_id, self._expiry)
        async with session.client:
            for topic in (f"{self._root}/outcomes", f"{self._root}/requests"):
                await session.subscribe(f"$share/{self._share}/{topic}" if self._share else topic)
                if self._share:  # The session may date from before it shared.
                    await session.client.unsubscribe(topic)
            _logger.info("Connected to %s as %s", self._broker.name, client_id)
            with suppress(asyncio.InvalidStateError):
                first.set_result(None)
            self._traffic = Traffic(parts, session, self._root, client_id)
            try:
                async with asyncio.TaskGroup() as tasks:
                    watcher = tasks.create_task(session.until_dropped())
                    await self._traffic.run()
                    watcher.cancel()
            finally:
                self._traffic = None
