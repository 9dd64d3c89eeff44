"""One experiment in one database."""

from __future__ import annotations

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TypeVar

from .._definition.experiment import Experiment
from .._definition.requests import Validator
from .._models.policy.policy import Policy
from .control import definitions, policies
from .control.commit_marks import Commit, CommitMarks
from .control.definitions import Opened
from .db import failures
from .db.database import Database, MomentLostError
from .db.drivers import Transaction
from .ingest.known import Known
from .schema.migrate import migrate
from .state import State, check_rights, read_state, save_state, stored_values

T = TypeVar("T")
Work = Callable[[Transaction, State], Awaitable[T]]
# Returning users need their own old policy. One can take megabytes, so only so many are kept.
_CACHED_POLICIES = 32
# One cut is a failover. A server that ends every long transaction would have us read for ever.
_TRIES_OF_A_MOMENT = 3


@dataclass
class _Moment:
    log: Log
    key: object
    state: State
    experiment: Experiment
    ending: AsyncExitStack
    blocks: int = 0
    """How many `one_moment` blocks are in it. It ends with the last."""


_MOMENTS: ContextVar[tuple[_Moment, ...]] = ContextVar("moments", default=())


class Log:
    """Runs work in transactions that come with the experiment's current `State`.

    A write holds the experiment's lock and saves what it changed in the state. Work may be run
    again after a failure, so it must change nothing outside the transaction.

    `own` is the process's definition. `experiment` is the one in force, as of the latest state,
    or as of the caller's moment.
    """

    def __init__(self, database: Database, experiment: Experiment, *, amend: bool = False) -> None:
        self.database = database
        self.own = experiment
        self._follow(experiment, version=-1)
        self.opened: Opened | None = None
        self._amend = amend
        self._opening = asyncio.Lock()
        self._marks = CommitMarks()
        self._policies: OrderedDict[int, Policy] = OrderedDict()

    @classmethod
    def read_only(
        cls, url: str, wanted: Experiment | str | None, *, timeout: float = 10
    ) -> AbstractAsyncContextManager[Log]:
        """Nothing is created or changed."""
        return cls.existing(url, wanted, read_only=True, timeout=timeout)

    @classmethod
    @asynccontextmanager
    async def existing(
        cls, url: str, wanted: Experiment | str | None, *, read_only: bool, timeout: float = 10
    ) -> AsyncIterator[Log]:
        """Open an experiment that is already stored, in the format that it has."""
        database = Database(url, timeout=timeout, read_only=read_only)
        try:
            await database.persist(lambda: migrate(database, create=False))
            opened, experiment = await database.persist(
                lambda: database.attempt(lambda tx: definitions.find(tx, wanted), write=False)
            )
            log = cls(database, experiment)
            log.opened = opened
            await log.state()
            yield log
        finally:
            await database.close()

    @property
    def experiment(self) -> Experiment:
        moment = self._moment()
        return moment.experiment if moment else self._experiment

    @property
    def id(self) -> int:
        assert self.opened is not None
        return self.opened.id

    @property
    def salt(self) -> bytes:
        """Empty until the log has been reached."""
        return bytes.fromhex(self.opened.salt) if self.opened else b""

    @asynccontextmanager
    async def one_moment(self) -> AsyncIterator[None]:
        """Inside, all reads see the same rows, the same `State.now` and the same `experiment`.

        That holds for tasks that are started inside too, until the block ends. Blocks may nest.
        Writes go on, and the reads do not see them, not even the caller's own. Other tasks' reads
        go on too, but their moments wait for this one. If the connection is lost, every further
        read raises `MomentLostError`.
        """
        moment = self._moment() or await self._begin_moment()
        moment.blocks += 1
        token = _MOMENTS.set((*_MOMENTS.get(), moment))
        try:
            yield
        finally:
            moment.blocks -= 1
            if not moment.blocks:
                await moment.ending.aclose()
            _MOMENTS.reset(token)

    async def in_one_moment(self, reads: Callable[[], Awaitable[T]]) -> T:
        """`reads` inside `one_moment`. If that is lost, they start again in a new one."""
        for _ in range(0 if self._moment() else _TRIES_OF_A_MOMENT - 1):
            with suppress(MomentLostError):
                async with self.one_moment():
                    return await reads()
        async with self.one_moment():
            return await reads()

    async def read(self, work: Work[T]) -> T:
        if moment := self._moment():
            key, state = moment.key, replace(moment.state)
            return await self.database.persist(
                lambda: self.database.in_moment(key, lambda tx: work(tx, state))
            )
        return await self.database.persist(lambda: self._try_to_read(work))

    async def write(self, work: Work[T]) -> T:
        commit = Commit[T]()
        return await self.database.persist(lambda: self.try_to_write(work, commit))

    async def state(self) -> State:
        async def itself(_: Transaction, state: State) -> State:
            return state

        return await self.read(itself)

    async def try_to_write(self, work: Work[T], commit: Commit[T]) -> T:
        """If an earlier try with this `commit` lost only the reply, its result is the answer."""

        async def with_state(tx: Transaction) -> T:
            state = await self._state_in(tx, lock=True)
            await self._marks.resolve(tx, state)
            if commit.stands:
                return commit.results[0]
            before = stored_values(state)
            result = await work(tx, state)
            await save_state(tx, state, before)
            if not self.database.is_sqlite:  # There, no reply can be lost.
                commit.results = (result,)
                self._marks.leave(tx, state, commit)
            return result

        await self._prepare_a_try()
        result = await self.database.attempt(with_state, write=True)
        self._marks.answered()
        return result

    async def look_up(self, work: Callable[[Transaction], Awaitable[T]]) -> T:
        """One try of a read without the state. `work` must call `follow` itself."""
        await self._prepare_a_try()
        return await self.database.look_up(work)

    async def follow(self, tx: Transaction, version: int) -> None:
        """Catch up with a version of the definition that was just seen in the log."""
        if version > self._version:
            await self._catch_up(tx, await read_state(tx, self.id, lock=False))

    async def policy(self, tx: Transaction, version: int) -> Policy:
        """A policy that was served. Stored policies never change, so they can be cached."""
        policy = self._policies.pop(version, None)
        if policy is None:
            policy = await policies.load(tx, self.id, version)
        self._policies[version] = policy
        if len(self._policies) > _CACHED_POLICIES:
            self._policies.popitem(last=False)
        return policy

    async def _try_to_read(self, work: Work[T]) -> T:
        async def with_state(tx: Transaction) -> T:
            return await work(tx, await self._state_in(tx, lock=False))

        await self._prepare_a_try()
        return await self.database.attempt(with_state, write=False)

    async def _prepare_a_try(self) -> None:
        _MOMENTS.set(())  # It runs in a task of its own, which is in no moment.
        if self.opened is None:
            await self._open()

    async def _state_in(self, tx: Transaction, *, lock: bool) -> State:
        state = await read_state(tx, self.id, lock=lock)
        await self._catch_up(tx, state)
        return state

    def _moment(self) -> _Moment | None:
        for moment in _MOMENTS.get():
            if moment.log is self and moment.blocks:
                return moment
        return None

    async def _begin_moment(self) -> _Moment:
        async def first_read(tx: Transaction) -> tuple[State, Experiment]:
            assert self.opened is not None
            state = await self._state_in(tx, lock=False)
            if state.amendments == self._version:
                return state, self._experiment
            return state, await definitions.in_force(tx, state, self.own, self.opened.settings)

        async def attempt() -> tuple[State, Experiment]:
            await self._prepare_a_try()
            return await self.database.begin_moment(key, first_read)

        async with AsyncExitStack() as ending:
            key = await ending.enter_async_context(self.database.moment())
            state, experiment = await self.database.persist(attempt)
            return _Moment(self, key, state, experiment, ending.pop_all())

    async def _catch_up(self, tx: Transaction, state: State) -> None:
        if state.amendments > self._version:
            assert self.opened is not None
            in_force = await definitions.in_force(tx, state, self.own, self.opened.settings)
            if state.amendments > self._version:  # Or another task has gone further meanwhile.
                self._follow(in_force, state.amendments)

    def _follow(self, in_force: Experiment, version: int) -> None:
        self._experiment, self._version = in_force, version
        self.validator, self.known = Validator(self.own, in_force), Known(self.own, in_force)

    async def _open(self) -> Opened:
        async with self._opening:
            if self.opened is None:
                await migrate(self.database, create=True)
                # Without the lock if nothing must be stored, for the sake of returning users.
                self.opened = await self._register(write=False) or await self._register(write=True)
                self.database.is_proven = True
            assert self.opened is not None
            return self.opened

    async def _register(self, *, write: bool) -> Opened | None:
        async def register(tx: Transaction) -> Opened | None:
            return await definitions.register(tx, self.own, amend=self._amend, write=write)

        opened = await self.database.attempt(register, write=write)
        if opened and not write:
            try:
                await self.database.attempt(check_rights, write=False)
            except Exception as error:  # A lock or a full disk must not keep the log from opening.
                if failures.is_mistake(error):
                    raise
        return opened
