"""How many users were erased, by their instrument and the day of their assignment. It has no id."""

from __future__ import annotations

from typing import NamedTuple

from sqlalchemy import select

from ..._base.values import DAY
from ..._results.records import Assignment
from ..db.drivers import Transaction
from ..db.statements import Statement, of_experiment, upsert
from ..schema.tables import ERASURES
from ..state import State


class Erasures(NamedTuple):
    day: int
    """From 1970."""
    instrument: str
    users: int
    expected: float
    """The sum of this instrument's probability over all of the day's erased users."""


_ADD = upsert(
    ERASURES, lambda new: {name: ERASURES.c[name] + new[name] for name in ("users", "expected")}
)
_READ = Statement(select(*ERASURES.c[Erasures._fields]).where(of_experiment(ERASURES)))


async def count(tx: Transaction, state: State, given: Assignment, assigned_at: float) -> None:
    await tx.write(
        _ADD,
        experiment=state.id,
        day=int(assigned_at // DAY),
        instrument=[*given.probabilities],
        users=[int(name == given.instrument) for name in given.probabilities],
        expected=[*given.probabilities.values()],
    )


async def read(tx: Transaction, state: State) -> list[Erasures]:
    rows = await tx.rows(_READ, experiment=state.id) if state.erased and tx.has(ERASURES) else ()
    return [Erasures(*row) for row in rows]
