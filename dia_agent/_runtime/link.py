"""The one seam for adapters: what a bridge or a flag provider needs beyond the public API.

It is not public, and may change with any release. Unlike `Agent`, a `Link` keeps bad input as
rejects instead of raising, never answers with the fallback during an outage, and can follow the
assignments of all processes. Every call may raise `LogUnavailableError`, and is safe to repeat.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import NamedTuple, TypeVar

from .._base import limits
from .._base.cached_task import CachedTask
from .._base.errors import InputError, LogUnavailableError, masked, shown
from .._base.install import check_can_analyze
from .._base.tasks import shielded, take_notice
from .._base.values import clean_id
from .._decision.judgement import kept_status
from .._definition.experiment import Experiment
from .._definition.requests import Event, Reject, Request
from .._log.control import leases, policies
from .._log.control.windows import progress
from .._log.db.drivers import Transaction
from .._log.ingest import assignments
from .._log.ingest.group_commit import ITEMS_A_COMMIT
from .._log.read import replays
from .._log.state import EVENT_COUNTERS, State
from .._results.findings import Finding
from .._results.records import UNAVAILABLE, Assignment, PolicyRecord, Receipt
from .._results.status import Status
from .agent import Agent
from .maintenance import backup, vacuum
from .sync import SyncAgent
from .worker.process import WorkerProcess

__all__ = [
    "UNAVAILABLE",
    "CachedTask",
    "Event",
    "Link",
    "Overview",
    "Reject",
    "Request",
    "backup",
    "check_can_analyze",
    "linked",
    "masked",
    "post",
    "shielded",
    "shown",
    "take_notice",
    "vacuum",
]
T = TypeVar("T")


class Overview(NamedTuple):
    """What can be known at a cost that does not grow with the log."""

    state: str
    paused_instruments: tuple[str, ...]
    policy_version: int
    enrolled: int
    complete: int
    """With a window, the windows that have closed."""
    events: dict[str, int]
    spent: float
    worker_failing: bool
    last_arrival: int
    definition_version: int


class Link:
    """Made from an open agent, and used in its event loop."""

    MOST_AT_ONCE = ITEMS_A_COMMIT
    """Of the entries in one call of `assign` or `record`."""

    def __init__(self, agent: Agent) -> None:
        parts = agent._open()
        self._log, self._writer = parts.log, parts.writer
        self._agent = agent

    @property
    def amended(self) -> tuple[str, ...]:
        """What opening the agent changed in the definition, in words."""
        return self._log.opened.changes if self._log.opened else ()

    async def follow(self) -> bool:
        """Catch up with the definition in force. True if it has changed."""
        before = self._log.experiment
        await self._log.state()
        return self._log.experiment is not before

    def request(self, fields: object) -> Request | Reject:
        try:
            return self._log.validator.request_from(fields)
        except InputError as error:
            return self.reject(fields, error)

    def event(self, fields: object) -> Event | Reject:
        try:
            return self._log.validator.event_from(fields)
        except InputError as error:
            return self.reject(fields, error)

    def reject(self, content: object, error: InputError) -> Reject:
        """For parsed JSON, or for the bytes of a message that could not be parsed."""
        if isinstance(content, bytes):
            text = content.decode(errors="backslashreplace")
        else:
            text = json.dumps(content, ensure_ascii=False, default=shown, skipkeys=True)
        return Reject(
            unit_id=_id(content, "unit_id"),
            event_id=_id(content, "event_id"),
            code=error.code,
            reason=str(error),
            payload=_storable(text),
        )

    async def assign(self, requests: Sequence[Request]) -> list[Assignment | Reject]:
        """A `Reject` is not stored until it is passed to `record`."""
        answers: list[Assignment | Reject] = []
        for request, answer in zip(requests, await self._writer.assign(requests), strict=True):
            if isinstance(answer, LogUnavailableError):
                raise answer
            fields = {"unit_id": request.unit_id, "covariates": request.covariates}
            answers.append(
                self.reject(fields, answer) if isinstance(answer, InputError) else answer
            )
        return answers

    async def record(self, events: Sequence[Event | Reject]) -> list[Receipt]:
        return await self._writer.record(events)

    async def unseen(self, entries: Sequence[Event | Reject]) -> list[Event | Reject]:
        """Those of which the log holds no copy, either as an event or as a reject."""
        return await self._log.read(lambda tx, state: replays.unseen(tx, state, entries))

    async def mark(self, name: str) -> bool:
        """Leave a mark in the log. True if it was there already."""
        if await self._log.read(lambda tx, state: leases.progress(tx, state, name)):
            return True

        async def write(tx: Transaction, state: State) -> None:
            await leases.acquire(tx, state, name, holder="")
            await leases.renew(tx, state, name, holder="", progress=1)

        await self._log.write(write)
        return False

    async def fingerprint(self, text: str) -> str:
        """A digest of the text that is the same in every process of this log, and in no other."""
        if not self._log.salt:  # The agent started while the log was down.
            await self._log.state()
        return hashlib.sha256(self._log.salt + text.encode()).hexdigest()

    async def overview(self) -> Overview:
        async def read(tx: Transaction, state: State) -> Overview:
            experiment = self._log.experiment
            return Overview(
                state=state.phase,
                paused_instruments=state.paused_among(experiment.instruments),
                policy_version=state.policy_version,
                enrolled=state.enrolled,
                complete=await progress(experiment, tx, state),
                events={name: getattr(state, name) for name in EVENT_COUNTERS},
                spent=float(state.spent),
                worker_failing=state.worker_error is not None,
                last_arrival=state.last_seq,
                definition_version=state.amendments,
            )

        return await self._log.read(read)

    async def findings(self) -> tuple[Status, set[Finding]]:
        """The status, with its findings and those of the estimate behind its verdict."""
        status, findings = await self._agent._judged()
        return status, {*status.findings, *findings}

    async def large_status(self) -> Status | None:
        """Without any analysis, so its verdict is a worker's or None. None for a small log."""
        status, kept = await kept_status(self._log)
        if status.enrolled <= limits.LARGE_LOG:
            return None
        return kept.applied(status) if kept else status

    @contextmanager
    def reporter(self) -> Iterator[Callable[[], Awaitable[str]]]:
        """A call that gives the report's HTML. It has its own worker, so no redesign waits."""
        with closing(WorkerProcess(self._agent._worker_timeout)) as process:
            yield lambda: process.call(partial(_page, self._log.database.url, self._log.experiment))

    async def policy(self, version: int) -> PolicyRecord:
        return await self._log.read(lambda tx, state: policies.record(tx, state, version))

    async def next_assignments(
        self, cursor: str, holder: str, most: int
    ) -> tuple[list[Assignment], int] | None:
        """Those past a named cursor in the log, and the arrival to `advance` it to afterwards.

        None if there are none, or if another holder has the cursor's lease.
        """
        log = self._log

        async def is_behind(tx: Transaction, state: State) -> bool:
            return await leases.progress(tx, state, cursor) < state.last_seq

        if not await log.read(is_behind):  # So that an idle bridge never takes the write lock.
            return None
        start = await log.write(lambda tx, state: leases.acquire(tx, state, cursor, holder))
        if start is None:
            return None
        return await log.read(lambda tx, s: assignments.assigned_after(log, tx, s, start, most))

    async def advance(self, cursor: str, holder: str, arrival: int) -> None:
        await self._log.write(lambda tx, state: leases.renew(tx, state, cursor, holder, arrival))


def linked(agent: SyncAgent, work: Callable[[Link], Awaitable[T]]) -> T:
    """The result of work of one commit at most, done in a blocking agent's own event loop."""

    async def call(inner: Agent) -> T:
        return await work(Link(inner))

    return agent._call(call, bounded=True)


def post(
    agent: SyncAgent,
    work: Callable[[Link], Awaitable[object]],
    if_lost: Callable[[BaseException], object],
) -> None:
    """Like `linked`, but it neither waits nor raises. `if_lost` is told of a failure."""

    async def call(inner: Agent) -> None:
        await work(Link(inner))

    agent._post(call, if_lost)


def _page(url: str, experiment: Experiment) -> str:
    from .reader import Reader  # In the worker's process.

    return Reader(url, experiment).report().html


def _id(fields: object, name: str) -> str | None:
    try:
        return clean_id(fields.get(name), name) if isinstance(fields, dict) else None
    except InputError:
        return None


def _storable(text: str) -> str:
    """PostgreSQL takes no NUL, and neither database takes a lone surrogate."""
    text = text[: limits.REJECT_CHARACTERS].replace("\0", "\\x00")
    return text.encode(errors="backslashreplace").decode()
