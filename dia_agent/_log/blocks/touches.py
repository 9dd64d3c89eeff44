"""When the users of each stretch of arrivals last changed, by the log's `stamp`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from sqlalchemy import select

from ..db.drivers import Transaction
from ..db.statements import Statement, of_experiment, upsert
from ..schema.tables import TOUCHES
from ..state import State

# Arrivals. Every block is a whole number of stretches.
_STRETCH = 1_024

_TOUCH = upsert(TOUCHES, lambda new: {"stamp": new.stamp})
_READ = Statement(select(*TOUCHES.c["stretch", "stamp"]).where(of_experiment(TOUCHES)))


@dataclass(frozen=True)
class Touches:
    stamps: dict[int, int]

    def latest(self, arrivals: range) -> int:
        stretches = range(_stretch(arrivals[0]), _stretch(arrivals[-1]) + 1)
        return max(self.stamps.get(one, 0) for one in stretches)


async def touch(tx: Transaction, state: State, arrivals: Iterable[int]) -> None:
    """Once the change is counted in the state. Users whom no look has kept need no mark."""
    if stretches := {_stretch(one) for one in arrivals if one <= state.kept_through}:
        await tx.write(_TOUCH, experiment=state.id, stretch=sorted(stretches), stamp=state.stamp)


async def read(tx: Transaction, state: State) -> Touches:
    rows = await tx.rows(_READ, experiment=state.id) if tx.has(TOUCHES) else ()
    return Touches({row.stretch: row.stamp for row in rows})


def _stretch(arrival: int) -> int:
    return (arrival - 1) // _STRETCH
