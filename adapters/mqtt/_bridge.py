"""The bridge's life: connecting, reconnecting with backoff, and stopping cleanly."""

from __future__ import annotations

import asyncio
import logging
import random
import re
import socket
import ssl
import time
from contextlib import suppress
from typing import Self

import aiomqtt

from dia_agent import Agent, BrokerError, DiaError, InputError
from dia_agent._runtime.link import Link, shown

from ._broker import Broker
from ._connector import Connector
from ._session import NO_REASON

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_START_SECONDS, _STOP_SECONDS = 5.0, 5.0
_REFUSED = (133, 134, 135, 138, 140)  # Client id, credentials, rights, ban, method.
_GUESS = " If this repeats, read the broker's log: another bridge may have the same client id."
_WORD = "letters, digits, '_', '-' and '.'"
_LONGEST_TEXT = 200
_logger = logging.getLogger("dia_agent.mqtt")


class MqttBridge:
    """Connects an open agent to a broker. A message is acknowledged only after its commit.

    Entering waits for the subscriptions. It raises `BrokerError` if the broker refuses. If the
    broker cannot be reached, it returns all the same and keeps trying in the background.

    Args:
        agent: an open one.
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
        _check_text(prefix, "prefix", r"[\w.-]+(/[\w.-]+)*", f"topic levels of {_WORD}")
        if client_id is not None:
            _check_text(client_id, "client_id", r"\s*[^\s\0][^\0]*", "text that is not blank")
        if share is not None:
            _check_text(share, "share", r"[\w.-]+", _WORD)
        if share and not client_id:
            raise InputError("bridges that share need a lasting client_id each: give one")
        if not (isinstance(session_expiry, int) and 0 <= session_expiry < 2**32):
            raise InputError(f"session_expiry is {shown(session_expiry)}: give whole seconds")
        self._agent, self._broker = agent, Broker.parse(broker, tls)
        self._root = f"{prefix}/{agent.experiment.name}"
        self._client_id, self._share, self._expiry = client_id, share, session_expiry
        self._connector: Connector | None = None
        self._task: asyncio.Task[None] | None = None
        self._stopping = False

    @property
    def connected(self) -> bool:
        """Whether the bridge is subscribed at this moment, and not known to hear nothing."""
        return self._connector is not None and self._connector.is_listening

    async def __aenter__(self) -> Self:
        if self._task:
            raise DiaError("the bridge is open already: enter it once")
        _check_event_loop()
        self._stopping = False
        self._connector = Connector(
            Link(self._agent),
            self._broker,
            root=self._root,
            client_id=self._client_id,
            share=self._share,
            expiry=self._expiry,
        )
        first: asyncio.Future[BrokerError | None] = asyncio.Future()
        self._task = asyncio.create_task(self._keep_connected(self._connector, first))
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
        if task is None or self._connector is None:
            return
        try:
            if self._connector.finish():
                await asyncio.wait([task], timeout=_STOP_SECONDS)
        finally:
            task.cancel()
            self._connector.close()
            await asyncio.wait([task], timeout=_STOP_SECONDS)

    async def _keep_connected(
        self, connector: Connector, first: asyncio.Future[BrokerError | None]
    ) -> None:
        def started(refusal: BrokerError | None = None) -> None:
            with suppress(asyncio.InvalidStateError):
                first.set_result(refusal)

        pause = _FIRST_PAUSE
        while not self._stopping:
            began = time.monotonic()
            try:
                await connector.serve(started)
                return
            except Exception as failure:
                error = failure
            code = getattr(getattr(error, "rc", None), "value", None)
            if code in _REFUSED or "CERTIFICATE" in str(error):
                error = BrokerError(
                    f"the connection to {self._broker.name} was refused ({error}): "
                    "check the user name, the password and the certificates"
                )
            started(error if isinstance(error, BrokerError) else None)
            if time.monotonic() - began > _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            _logger.warning(
                "No connection to %s (%s); trying again in about %.1f s.%s",
                self._broker.name,
                error,
                pause,
                _GUESS if str(error) == NO_REASON else "",
                exc_info=None if isinstance(error, aiomqtt.MqttError | DiaError) else error,
            )
            await asyncio.sleep(pause * random.uniform(0.7, 1.3))
            pause = min(2 * pause, _LONGEST_PAUSE)


def _check_event_loop() -> None:
    loop, (one, other) = asyncio.get_running_loop(), socket.socketpair()
    with one, other:
        try:
            loop.add_reader(one.fileno(), lambda: None)
        except NotImplementedError:
            raise BrokerError(
                f"the event loop, a {type(loop).__name__}, has no add_reader, which MQTT needs: on "
                "Windows, run with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop), or "
                "leave the bridge to `dia serve`"
            ) from None
        loop.remove_reader(one.fileno())


def _check_text(value: object, what: str, pattern: str, rule: str) -> None:
    is_text = isinstance(value, str) and not re.search("[\ud800-\udfff]", value)
    if not (is_text and len(str(value)) <= _LONGEST_TEXT and re.fullmatch(pattern, str(value))):
        raise InputError(f"{what} is {shown(value)}: give {rule}, up to {_LONGEST_TEXT} characters")
