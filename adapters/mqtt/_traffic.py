"""What flows over one connection: events and requests in; receipts, assignments and policy out."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from dia_agent._agent import Parts, in_commits
from dia_agent._errors import InputError, LogUnavailableError, shown
from dia_agent._log import assignments, leases, policies
from dia_agent._log.drivers import Transaction
from dia_agent._log.state import State
from dia_agent._records import Assignment, Receipt
from dia_agent._requests import Event, Reject, Request
from dia_agent._stats.estimate import plain

from . import _payloads
from ._session import Message, Session

T = TypeVar("T")
_POLL_SECONDS = 0.1
_A_MESSAGE = 250
_MOST_ANSWERED = 10_000
_logger = logging.getLogger("dia_agent.mqtt")


class Traffic:
    def __init__(self, parts: Parts, session: Session, root: str, client_id: str) -> None:
        self._log, self._writer, self._session, self._root = parts.log, parts.writer, session, root
        self._lease = f"announce {root}", client_id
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
        door = self._log.door
        requests: list[Request] = []
        events: list[Event | Reject] = []
        for topic, payload, size, *_ in messages:
            if topic == f"{self._root}/requests":
                entries = _payloads.parse(payload, size, door.request_from)
                requests += [entry for entry in entries if isinstance(entry, Request)]
                events += [entry for entry in entries if isinstance(entry, Reject)]
            elif topic == f"{self._root}/outcomes":
                events += _payloads.parse(payload, size, door.event_from)
            else:  # The session has kept a subscription from another use of its client id.
                reason = f"it came on {shown(topic)}: give each experiment a client id of its own"
                events.append(_payloads.unreadable(payload, reason))
        given = []
        answers = await in_commits(partial(_patiently, self._writer.assign), requests)
        for request, answer in zip(requests, answers, strict=True):
            if isinstance(answer, InputError):
                fields = {"unit_id": request.unit_id, "covariates": request.covariates}
                events.append(_payloads.reject(fields, answer))
            else:
                given.append(answer)
        return given, await in_commits(partial(_patiently, self._writer.record), events)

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
            state, cursor = await _patiently(self._log.read, self._position)
            if published != (news := (state.policy_version, state.phase, state.paused)):
                summary = await _patiently(self._log.read, self._summary)
                await self._session.publish(f"{self._root}/policy", summary, retain=True)
                published = news
            behind = cursor < state.last_seq and await self._announce_some(state.last_seq)
            if not behind:
                self._answered.clear()
                if finishing:
                    return
                await asyncio.sleep(_POLL_SECONDS)

    async def _announce_some(self, goal: int) -> bool:
        """Whether this bridge should go on at once, as its cursor is still short of `goal`."""
        log = self._log
        cursor = await _patiently(log.write, lambda tx, s: leases.acquire(tx, s, *self._lease))
        if cursor is None:
            return False
        given, last = await _patiently(
            log.read, lambda tx, s: assignments.assigned_after(log, tx, s, cursor, 4 * _A_MESSAGE)
        )
        if not await self._publish_assignments(
            [a for a in given if a.unit_id not in self._answered]
        ):
            await asyncio.sleep(1)  # The cursor stays, so they go out once the broker allows it.
            return False
        await _patiently(log.write, lambda tx, s: leases.renew(tx, s, *self._lease, last))
        return bool(last < goal)

    async def _publish_assignments(self, given: list[Assignment]) -> bool:
        topic, accepted = f"{self._root}/assignments", []
        for part in _parts(given):
            accepted += await asyncio.gather(
                *(self._session.publish(topic, _fields(a)) for a in part)
            )
        return all(accepted)

    async def _position(self, tx: Transaction, state: State) -> tuple[State, int]:
        return state, await leases.progress(tx, state, self._lease[0])

    async def _summary(self, tx: Transaction, state: State) -> dict[str, Any]:
        (record,) = await policies.records(tx, state, state.policy_version)
        paused = state.paused_among(self._log.experiment.instruments)
        return {**plain(record), "state": state.phase, "paused_instruments": paused}


async def _patiently(call: Callable[[Any], Awaitable[T]], argument: Any) -> T:
    """Wait out an outage of the log. The broker keeps the messages meanwhile."""
    while True:
        try:
            return await call(argument)
        except LogUnavailableError as error:
            _logger.warning("Waiting for the log: %s", error)
            await asyncio.sleep(0.5)


def _parts(entries: Sequence[T]) -> list[Sequence[T]]:
    return [entries[start : start + _A_MESSAGE] for start in range(0, len(entries), _A_MESSAGE)]


def _fields(record: Assignment | Receipt) -> dict[str, Any]:
    return {name: getattr(record, name) for name in record.__slots__}
