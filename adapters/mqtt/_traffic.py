"""What flows over one connection: events and requests in; receipts, assignments and policy out."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, ParamSpec, TypeVar

from dia_agent import Assignment, InputError, LogUnavailableError, Receipt
from dia_agent._link import Event, Link, Reject, Request, shown

from . import _payloads
from ._session import Message, Session

T = TypeVar("T")
P = ParamSpec("P")
# How long an assignment from another process may wait to be published.
_POLL_SECONDS = 0.1
# Receipts in one message, and assignments in flight at once.
_A_MESSAGE = 250
# Past this many, a reply is published a second time, which is harmless.
_MOST_ANSWERED = 10_000
_logger = logging.getLogger("dia_agent.mqtt")


class Traffic:
    def __init__(self, link: Link, session: Session, root: str, client_id: str) -> None:
        self._link, self._session, self._root = link, session, root
        self._cursor = f"announce {root}", client_id
        self._answered: set[str] = set()
        """Users whose assignment went out as a reply, and need not go out again."""
        self._finishing = False

    def finish(self) -> None:
        """Let `run` return once what has arrived is stored and what is assigned is announced."""
        self._finishing = True
        self._session.finish()

    async def run(self) -> None:
        # A commit can start while the broker is still confirming the receipts of the last one.
        stored: asyncio.Queue[tuple[list[Message], list[Assignment], list[Receipt]] | None]
        stored = asyncio.Queue(2)

        async def store() -> None:
            while messages := await self._session.receive():
                await stored.put((messages, *await self._store(messages)))
            await stored.put(None)

        async def answer() -> None:
            while entry := await stored.get():
                await self._answer(*entry)

        async with asyncio.TaskGroup() as tasks:
            for work in (store(), answer(), self._announce()):
                tasks.create_task(work)

    async def _store(self, messages: list[Message]) -> tuple[list[Assignment], list[Receipt]]:
        entries = [entry for message in messages for entry in self._entries(message)]
        # What was refused may have been added to the definition a moment ago.
        if any(isinstance(one, Reject) for one in entries) and await _patiently(self._link.follow):
            entries = [entry for message in messages for entry in self._entries(message)]
        requests = [entry for entry in entries if isinstance(entry, Request)]
        events = [entry for entry in entries if not isinstance(entry, Request)]
        given, receipts = [], []
        for some_requests in _parts(requests, Link.MOST_AT_ONCE):
            for answer in await _patiently(self._link.assign, some_requests):
                if isinstance(answer, Reject):
                    events.append(answer)
                else:
                    given.append(answer)
        for some_events in _parts(events, Link.MOST_AT_ONCE):
            receipts += await _patiently(self._link.record, some_events)
        return given, receipts

    def _entries(self, message: Message) -> list[Request | Event | Reject]:
        try:
            if message.topic == f"{self._root}/requests":
                return [*map(self._link.request, _payloads.entries(message.payload, message.size))]
            if message.topic == f"{self._root}/outcomes":
                return [*map(self._link.event, _payloads.entries(message.payload, message.size))]
            # The session has kept a subscription from another use of its client id.
            raise InputError(
                f"it came on {shown(message.topic)}: give each experiment a client id of its own",
                "wrong_topic",
            )
        except InputError as error:
            return [self._link.reject(message.payload, error)]

    async def _answer(
        self, messages: list[Message], given: list[Assignment], receipts: list[Receipt]
    ) -> None:
        """Acknowledge last: if this process dies sooner, the broker sends the messages again."""
        if await self._publish_assignments(given) and len(self._answered) < _MOST_ANSWERED:
            self._answered.update(one.unit_id for one in given if one.enrolled)
        await asyncio.gather(
            *(
                self._session.publish(f"{self._root}/receipts", [_fields(one) for one in part])
                for part in _parts(receipts)
            )
        )
        self._session.acknowledge(messages)

    async def _announce(self) -> None:
        """Publish the policy, and the assignments of all processes from a cursor in the log."""
        published = None
        while True:
            finishing = self._finishing
            now = await _patiently(self._link.overview)
            if published != (news := (now.policy_version, now.state, now.paused_instruments)):
                record = await _patiently(self._link.policy, now.policy_version)
                state = {"state": now.state, "paused_instruments": now.paused_instruments}
                summary = record.to_dict() | state
                await self._session.publish(f"{self._root}/policy", summary, retain=True)
                published = news
            if not await self._announce_some(now.last_arrival):
                self._answered.clear()
                if finishing:
                    return
                await asyncio.sleep(_POLL_SECONDS)

    async def _announce_some(self, goal: int) -> bool:
        """Whether this bridge should go on at once, as its cursor is still short of `goal`."""
        found = await _patiently(self._link.next_assignments, *self._cursor, 4 * _A_MESSAGE)
        if found is None:
            return False
        given, last = found
        unanswered = [one for one in given if one.unit_id not in self._answered]
        if not await self._publish_assignments(unanswered):
            await asyncio.sleep(1)  # The cursor stays, so they go out once the broker allows it.
            return False
        await _patiently(self._link.advance, *self._cursor, last)
        return last < goal

    async def _publish_assignments(self, given: list[Assignment]) -> bool:
        topic, accepted = f"{self._root}/assignments", []
        for part in _parts(given):
            accepted += await asyncio.gather(
                *(self._session.publish(topic, _fields(a)) for a in part)
            )
        return all(accepted)


async def _patiently(call: Callable[P, Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T:
    """Wait out an outage of the log. The broker keeps the messages meanwhile."""
    while True:
        try:
            return await call(*args, **kwargs)
        except LogUnavailableError as error:
            _logger.warning("Waiting for the log: %s", error)
            await asyncio.sleep(0.5)


def _parts(entries: Sequence[T], size: int = _A_MESSAGE) -> list[Sequence[T]]:
    return [entries[start : start + size] for start in range(0, len(entries), size)]


def _fields(record: Assignment | Receipt) -> dict[str, Any]:
    fields = {name: getattr(record, name) for name in record.__slots__}
    if isinstance(record, Receipt) and record.code is None:
        del fields["code"]
    return fields
