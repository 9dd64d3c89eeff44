"""From messages to their answers: each entry is checked, and then assigned, stored or refused."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from hashlib import blake2b
from itertools import groupby
from typing import Any, NamedTuple, ParamSpec, TypeVar

from dia_agent import DiaError, InputError, LogUnavailableError, Receipt
from dia_agent._runtime.link import Event, Link, Reject, Request, shielded, shown

from . import _payloads
from ._session import Message
from ._topics import Topics

T = TypeVar("T")
P = ParamSpec("P")
# Several times what a broker can have in flight, and so can send again.
_REMEMBERED_REFUSALS = 5_000
_logger = logging.getLogger("dia_agent.mqtt")


class Handled(NamedTuple):
    message: Message
    entries: list[Any]
    """Each is replaced by its answer: an `Assignment` or a `Receipt`."""
    is_list: bool


class Intake:
    """It outlasts the connections, so that a message that the broker sends again counts once."""

    def __init__(self, link: Link, topics: Topics) -> None:
        self._link, self._topics = link, topics
        self._refused: dict[bytes, None] = {}
        """Digests. Our acknowledgement may be lost, and some brokers number a repeat anew."""
        self._unsettled: dict[int, Handled] = {}
        """By packet id: those that are stored, and not yet acknowledged."""
        self._was_kept = False
        self._task: asyncio.Task[list[Handled]] | None = None

    async def handle(self, messages: list[Message]) -> list[Handled]:
        """It goes on if the connection ends meanwhile, since its commit would."""
        if self._task and not self._task.done():
            await asyncio.wait([self._task])
        self._task = asyncio.create_task(self._handle(messages))
        return await shielded(self._task)

    def resume(self, *, was_kept: bool) -> None:
        """On a new connection. `was_kept` is whether the broker still had the session."""
        self._was_kept = was_kept
        if not was_kept:
            self._unsettled.clear()

    def settle(self, messages: list[Message]) -> None:
        for message in messages:
            self._unsettled.pop(message.mid, None)

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    async def _handle(self, messages: list[Message]) -> list[Handled]:
        def kind(message: Message) -> tuple[bool, bool]:
            return self._is_stored(message), message.is_retained

        handled = []
        # A retained copy is compared with the log, which must by then hold all that came before.
        for (is_stored, is_retained), run in groupby(messages, key=kind):
            if is_stored:
                handled += [self._unsettled[message.mid] for message in run]
            elif is_retained and self._was_kept:  # The session has had it, as it was published.
                handled += [Handled(message, [], is_list=True) for message in run]
            else:
                handled += await self._despite_poison(list(run))
        self._unsettled.update((one.message.mid, one) for one in handled if one.message.qos)
        return handled

    def _is_stored(self, message: Message) -> bool:
        earlier = self._unsettled.get(message.mid) if message.is_repeat else None
        return earlier is not None and earlier.message._replace(is_repeat=True) == message

    async def _despite_poison(self, messages: list[Message]) -> list[Handled]:
        """A message that breaks us would come again after each reconnection, so it is refused."""
        try:
            return await self._answered(await self._read(messages))
        except DiaError:  # The log cannot be used at all, so the broker must keep the messages.
            raise
        except Exception as error:
            if len(messages) > 1:
                return [one for alone in messages for one in await self._despite_poison([alone])]
            _logger.exception("A message on %r could not be handled", messages[0].topic)
            problem = InputError(f"it could not be handled ({shown(error)})", "unprocessable")
            return await self._answered([self._refusing(messages[0], problem)])

    async def _read(self, messages: list[Message]) -> list[Handled]:
        handled = [*map(self._checked, messages)]
        is_refused = any(isinstance(entry, Reject) for one in handled for entry in one.entries)
        # What was refused may have been added to the definition a moment ago.
        if is_refused and await patiently(self._link.follow):
            return [*map(self._checked, messages)]
        return handled

    def _checked(self, message: Message) -> Handled:
        try:
            entries, is_list = _payloads.entries(message.payload, message.size)
        except InputError as error:
            return self._refusing(message, error)
        inbound = self._topics.inbound(message.topic)
        if inbound is None and entries:
            # The session has kept a subscription from another use of its client id.
            why = f"it came on {shown(message.topic)}: give each experiment a client id of its own"
            return self._refusing(message, InputError(why, "wrong_topic"))
        check = self._link.request if inbound and inbound.kind == "requests" else self._link.event
        return Handled(message, [*map(check, entries)], is_list)

    def _refusing(self, message: Message, error: InputError) -> Handled:
        return Handled(message, [self._link.reject(message.payload, error)], is_list=False)

    async def _answered(self, handled: list[Handled]) -> list[Handled]:
        await _replace(handled, (Request,), self._link.assign)
        refusals = []
        for message, entries, _ in handled:
            if message.is_retained:
                await self._drop_seen(entries)
            elif any(isinstance(entry, Reject) for entry in entries):
                refusals.append(blake2b(message.topic.encode() + message.payload).digest())
                if message.is_repeat and refusals[-1] in self._refused:
                    entries[:] = map(_without_storing, entries)
        await _replace(handled, (Event, Reject), self._link.record)
        self._refused.update(dict.fromkeys(refusals))
        while len(self._refused) > _REMEMBERED_REFUSALS:
            del self._refused[next(iter(self._refused))]
        return handled

    async def _drop_seen(self, entries: list[Any]) -> None:
        storable = [entry for entry in entries if isinstance(entry, Event | Reject)]
        entries[:] = [entry for entry in entries if not isinstance(entry, Event | Reject)]
        entries += await patiently(self._link.unseen, storable)


async def _replace(
    handled: list[Handled], kinds: tuple[type, ...], call: Callable[[Any], Awaitable[Sequence[Any]]]
) -> None:
    """Each entry of these kinds, by what `call` makes of it."""
    places = [
        (one.entries, index)
        for one in handled
        for index, entry in enumerate(one.entries)
        if isinstance(entry, kinds)
    ]
    for start in range(0, len(places), Link.MOST_AT_ONCE):
        some = places[start : start + Link.MOST_AT_ONCE]
        answers = await patiently(call, [entries[index] for entries, index in some])
        for (entries, index), answer in zip(some, answers, strict=True):
            entries[index] = answer


def _without_storing(entry: object) -> object:
    if isinstance(entry, Reject):
        return Receipt(entry.unit_id, entry.event_id, "refused", entry.reason, entry.code)
    return entry


async def patiently(call: Callable[P, Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T:
    """Wait out an outage of the log. The broker keeps the messages meanwhile."""
    while True:
        try:
            return await call(*args, **kwargs)
        except LogUnavailableError as error:
            _logger.warning("Waiting for the log: %s", error)
            await asyncio.sleep(0.5)
