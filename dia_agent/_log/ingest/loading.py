"""Loads that take many commits. One runs at a time, and readers are told until it is finished.

A load first notes its users, and strikes them off at its end. So the note of a load that was
killed stays until other loads have covered all of its users, in whichever files.
"""

from __future__ import annotations

import asyncio
import uuid
import zlib
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import numpy as np
from sqlalchemy import bindparam, select

from ..._base.display import counted, moment, when
from ..._base.errors import DiaError
from ..._models.data.samples import Array
from ..._results.findings import Finding, distrust
from ..._results.health import DO_NOT_TRUST
from ..control import leases
from ..db.drivers import Transaction
from ..db.statements import Among, Statement, of_experiment, upsert
from ..log import Log, Work
from ..schema.tables import ASSIGNMENTS, LOADS
from ..state import State

T = TypeVar("T")
_ROLE = "load"
# Seconds between commits, in which other processes take the lock, and between tries for the role.
GIVE_WAY, _POLL_SECONDS = 0.005, 0.2

_IS_VALUE = of_experiment(LOADS) & (LOADS.c.value == bindparam("name"))
_READ = Statement(select(*LOADS.c["started_at", "arrivals"]).where(_IS_VALUE))
_ALL = Statement(select(*LOADS.c["value", "started_at", "users"]).where(of_experiment(LOADS)))
_SAVE = upsert(LOADS, lambda new: {"users": new.users, "arrivals": new.arrivals})
_DELETE = Statement(LOADS.delete().where(_IS_VALUE))
_ENROLLED = Statement(
    select(ASSIGNMENTS.c.seq).where(
        of_experiment(ASSIGNMENTS), Among(ASSIGNMENTS.c.seq, bindparam("arrivals"))
    )
)


class Load:
    def __init__(self, log: Log, values: Sequence[str], arrivals: Array) -> None:
        self._log, self._values, self._arrivals = log, values, arrivals
        self._holder = uuid.uuid4().hex

    async def write(self, work: Work[T]) -> T:
        async def while_held(tx: Transaction, state: State) -> T:
            if not await leases.renew(tx, state, _ROLE, self._holder):
                raise DiaError("this load stalled, and another has begun since: run it again")
            return await work(tx, state)

        result = await self._log.write(while_held)
        await asyncio.sleep(GIVE_WAY)
        return result

    async def _take_turn(self, tx: Transaction, state: State) -> bool:
        return await leases.acquire(tx, state, _ROLE, self._holder) is not None

    async def _release(self, tx: Transaction, state: State) -> None:
        await leases.release(tx, state, _ROLE, self._holder)

    async def _begin(self, tx: Transaction, state: State) -> None:
        state.loads += 1
        await self._note(tx, state, are_pending=True)

    async def _finish(self, tx: Transaction, state: State) -> None:
        await self._note(tx, state, are_pending=False)

    async def _note(self, tx: Transaction, state: State, *, are_pending: bool) -> None:
        for name in self._values:
            noted = await tx.first(_READ, experiment=state.id, name=name)
            bits = zlib.decompress(b64decode(noted.arrivals)) if noted else b"\0"
            is_pending = np.unpackbits(np.frombuffer(bits, np.uint8), count=state.last_seq + 1)
            is_pending[self._arrivals] = are_pending
            is_pending[0] = False  # It stands for a stranger.
            users = int(np.count_nonzero(is_pending))
            if 0 < users <= state.erased:
                arrivals = np.flatnonzero(is_pending).tolist()
                users = len(await tx.rows(_ENROLLED, experiment=state.id, arrivals=arrivals))
            if not users:
                await tx.write(_DELETE, experiment=state.id, name=name)
                continue
            packed = b64encode(zlib.compress(np.packbits(is_pending).tobytes(), 1)).decode()
            fields = {"value": name, "started_at": state.now, "users": users, "arrivals": packed}
            await tx.write(_SAVE, experiment=state.id, **fields)


@asynccontextmanager
async def loading(
    log: Log, values: Sequence[str], arrivals: Array, *, is_one_commit: bool = False
) -> AsyncIterator[Load]:
    """For these values of the users with these arrivals. It waits for a load that is running."""
    load = Load(log, values, arrivals)
    while not await log.write(load._take_turn):
        await asyncio.sleep(_POLL_SECONDS)
    try:
        if not is_one_commit:
            await load.write(load._begin)
        yield load
        await load.write(load._finish)
    finally:
        with suppress(DiaError):  # The lease then runs out by itself.
            await log.write(load._release)


async def unfinished(tx: Transaction, state: State) -> list[Finding]:
    rows = await tx.rows(_ALL, experiment=state.id) if state.loads else ()
    if not rows:
        return []
    text = (
        f"{DO_NOT_TRUST}A load of {' and '.join(sorted(repr(row.value) for row in rows))} began on "
        f"{when(moment(min(row.started_at for row in rows)))} and is not finished, so old and new "
        f"values are mixed for up to {counted(max(row.users for row in rows), 'user')}. If it is "
        "no longer running, load that file again, or a later one that has all of its users."
    )
    return [distrust("load_unfinished", text)]
