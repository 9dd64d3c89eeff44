"""Assignments and events, in shared reads and shared commits.

A request is first looked up, which takes no lock and so answers a returning user whatever holds up
the writes. Nothing about users is cached, so an erasure is seen at once by every process. New users
and events then wait for the next commit, which stores all that waits.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from ..._base.errors import InputError, LogUnavailableError
from ..._definition.requests import Event, Reject, Request
from ..._results.records import Assignment, Receipt
from ..control.commit_marks import Commit
from ..db.drivers import Transaction
from ..log import Log
from ..state import State
from . import assignments, events
from .group_commit import ITEMS_A_COMMIT, GroupCommit, Job

T = TypeVar("T")
R = TypeVar("R")
Answer = Assignment | InputError | LogUnavailableError
Answers = list[tuple[Job, list[Any]]]


class _CallerLeftError(Exception):
    """A caller timed out before the commit, so the transaction is redone without it."""


class Writer:
    """Callers only wait on a future, so cancelling one disturbs nobody else's commit."""

    def __init__(self, log: Log) -> None:
        self._log, self._loop = log, asyncio.get_running_loop()
        self._lookups = GroupCommit(log.database, self._look_up, "read")
        self._commits = GroupCommit(log.database, self._commit, "write to")
        self._next_commit: Commit[Answers] = Commit()

    def assign(
        self, requests: Sequence[Request], outage: LogUnavailableError | None = None
    ) -> asyncio.Future[list[Answer]]:
        """After an `outage` that the caller has waited out, only returning users are answered."""
        job = self._job(requests, assigns=True)
        job.outage = outage
        if outage and self._lookups.is_failing:
            job.give_up(outage)
        else:
            self._lookups.add(job)
        return job.future

    def record(self, items: Sequence[Event | Reject]) -> asyncio.Future[list[Receipt]]:
        job = self._job(items, assigns=False)
        # An event must not overtake the request that enrols its user.
        (self._lookups if self._lookups.is_busy else self._commits).add(job)
        return job.future

    async def close(self) -> None:
        await self._lookups.close()
        await self._commits.close()

    def _job(self, items: Sequence[Any], *, assigns: bool) -> Job:
        deadline = self._loop.time() + self._log.database.patience()
        return Job(items, assigns, deadline, self._loop.create_future())

    async def _look_up(self) -> None:
        async def read(tx: Transaction) -> tuple[dict[str, Assignment], int]:
            asking = (job for job in self._lookups.fill() if job.assigns)
            units = [one.unit_id for job in asking for one in job.items]
            return await assignments.recall(self._log, tx, units)

        known, last_seq = await self._log.look_up(read)
        for job in self._lookups.batch:
            job.absent_at = last_seq
            if known and job.assigns:
                job.recalled = [known.get(one.unit_id) for one in job.items]
                job.items = [one for one in job.items if one.unit_id not in known]
            if not job.items:
                job.answer([])
            elif job.outage:
                job.give_up(job.outage)
            else:
                self._commits.add(job)

    async def _commit(self) -> None:
        """A commit whose reply was lost answers its own jobs. Those that came since get another."""
        while True:
            with suppress(_CallerLeftError):
                answers = await self._log.try_to_write(self._store, self._next_commit)
                was_lost, self._next_commit = self._next_commit.stands, Commit()
                for job, own in answers:
                    job.answer(own)
                if not was_lost:
                    return

    async def _store(self, tx: Transaction, state: State) -> Answers:
        # The batch is formed only now, under the lock, to include all who came during the wait.
        batch = self._commits.fill()
        asking = [job for job in batch if job.assigns]
        requests = [item for job in asking for item in job.items]
        items = [item for job in batch if not job.assigns for item in job.items]
        given: list[Assignment | InputError] = []
        if requests:
            are_new = all(job.absent_at == state.last_seq for job in asking)
            given, new = await assignments.assign(self._log, tx, state, requests, are_new=are_new)
            if new and state.held:
                await events.join_held(self._log.experiment, tx, state, new)
        receipts = await events.record(self._log, tx, state, items)
        if ignored := [name for request in requests for name in request.ignored]:
            state.count_ignored(ignored)
        if self._commits.batch_expired:  # It may have served the fallback, so do not enrol it.
            raise _CallerLeftError
        answers: dict[bool, Iterator[Any]] = {True: iter(given), False: iter(receipts)}
        return [(job, list(islice(answers[job.assigns], len(job.items)))) for job in batch]


async def in_commits(
    store: Callable[[Sequence[T]], Awaitable[list[R]]], items: Sequence[T]
) -> list[R]:
    """The answers to any number of items, which are stored a commit at a time."""
    results = []
    for start in range(0, len(items), ITEMS_A_COMMIT):
        results += await store(items[start : start + ITEMS_A_COMMIT])
    return results
