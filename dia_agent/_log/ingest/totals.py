"""A program's totals, where they are too many for one commit."""

from __future__ import annotations

from collections.abc import Sequence

from ..._definition.requests import Event
from ..._results.records import Receipt
from ..log import Log
from . import events, roster
from .loading import loading
from .writer import in_commits


async def load_totals(log: Log, totals: Sequence[Event]) -> list[Receipt]:
    users = await roster.exactly(log, [*{total.unit_id for total in totals}])
    values = sorted({name for total in totals for name in total.values()})
    async with loading(log, values, users.arrival) as load:

        async def store(some: Sequence[Event]) -> list[Receipt]:
            return await load.write(lambda tx, state: events.record(log, tx, state, some))

        return await in_commits(store, totals)
