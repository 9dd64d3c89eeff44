"""One experiment in one database."""

from __future__ import annotations

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from .._experiment import Experiment
from .._models.policy import Policy
from .._requests import Validator
from . import definitions, policies
from .database import Database
from .drivers import Transaction
from .migrate import migrate
from .state import State, read_state, save_state, stored_values

T = TypeVar("T")
Work = Callable[[Transaction, State], Awaitable[T]]
# Returning users need their own old policy. One can take megabytes, so only so many are kept.
_CACHED_POLICIES = 32


class Log:
    """Runs work in transactions that come with the experiment's current `State`.

    A write holds the experiment's lock and saves what it changed in the state. Work may be run
    again after a failure, so it must change nothing outside the transaction.
    """

    def __init__(self, database: Database, experiment: Experiment, *, amend: bool = False) -> None:
        self.database = database
        self.experiment = experiment
        self.validator = Validator(experiment)
        self.salt = b""
        self._id: int | None = None
        self._amend = amend
        self._opening = asyncio.Lock()
        self._policies: OrderedDict[int, Policy] = OrderedDict()

    @classmethod
    @asynccontextmanager
    async def read_only(
        cls, url: str, wanted: Experiment | str | None, *, timeout: float = 10
    ) -> AsyncIterator[Log]:
        """Open an experiment that is already stored. Nothing is created or changed."""
        database = Database(url, timeout=timeout, read_only=True)
        try:
            await database.persist(lambda: migrate(database, create=False))
            experiment_id, salt, experiment = await database.persist(
                lambda: database.attempt(lambda tx: definitions.find(tx, wanted), write=False)
            )
            log = cls(database, experiment)
            log._id, log.salt = experiment_id, bytes.fromhex(salt)
            yield log
        finally:
            await database.close()

    async def read(self, work: Work[T]) -> T:
        return await self.database.persist(lambda: self.attempt(work, write=False))

    async def write(self, work: Work[T]) -> T:
        return await self.database.persist(lambda: self.attempt(work, write=True))

    async def state(self) -> State:
        async def itself(_: Transaction, state: State) -> State:
            return state

        return await self.read(itself)

    async def attempt(self, work: Work[T], *, write: bool) -> T:
        experiment_id = await self._open() if self._id is None else self._id

        async def with_state(tx: Transaction) -> T:
            state = await read_state(tx, experiment_id, lock=write)
            before = stored_values(state)
            result = await work(tx, state)
            await save_state(tx, state, before)
            return result

        return await self.database.attempt(with_state, write=write)

    async def policy(self, tx: Transaction, version: int) -> Policy:
        """A policy that was served. Stored policies never change, so they can be cached."""
        policy = self._policies.pop(version, None)
        if policy is None:
            assert self._id is not None
            policy = await policies.load(tx, self._id, version)
        self._policies[version] = policy
        if len(self._policies) > _CACHED_POLICIES:
            self._policies.popitem(last=False)
        return policy

    async def _open(self) -> int:
        async with self._opening:
            if self._id is None:
                await migrate(self.database, create=True)
                experiment_id, salt = await self.database.attempt(
                    lambda tx: definitions.register(tx, self.experiment, amend=self._amend),
                    write=True,
                )
                self._id, self.salt = experiment_id, bytes.fromhex(salt)
                self.database.opened = True
            return self._id
