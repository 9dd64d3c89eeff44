"""What people did to an experiment, and when: pauses, stops, rollbacks, amendments and waves."""

from __future__ import annotations

from typing import Literal, NamedTuple

from sqlalchemy import func, select

from ..db.drivers import Transaction
from ..db.statements import Statement, insert, of_experiment
from ..ingest import waves
from ..schema.tables import AMENDMENTS, CHANGES
from ..state import State

Kind = Literal["paused", "resumed", "stopped", "rolled back", "amended", "wave"]


class Change(NamedTuple):
    created_at: float
    first_seq: int
    """The arrival of the first user after it."""
    kind: Kind
    subject: str = ""
    """The instrument, the policy's version or the wave."""


_ADD = insert(CHANGES, "number", *Change._fields)
_COUNT = Statement(select(func.count().label("changes")).where(of_experiment(CHANGES)))
_ALL = Statement(
    select(*CHANGES.c[Change._fields]).where(of_experiment(CHANGES)).order_by(CHANGES.c.number)
)
_AMENDED = Statement(
    select(*AMENDMENTS.c["created_at", "first_seq"]).where(of_experiment(AMENDMENTS))
)


async def add(tx: Transaction, state: State, kind: Kind, subject: str = "") -> None:
    number = (await tx.one(_COUNT, experiment=state.id)).changes + 1
    change = Change(state.now, state.last_seq + 1, kind, subject)
    await tx.write(_ADD, experiment=state.id, number=number, **change._asdict())


async def every(tx: Transaction, state: State) -> list[Change]:
    """In order of time. Amendments and waves have tables of their own."""
    stored = await tx.rows(_ALL, experiment=state.id) if tx.has(CHANGES) else ()
    amended = await tx.rows(_AMENDED, experiment=state.id) if state.amendments else ()
    sent = [wave for wave in await waves.every(tx, state) if wave.users]
    found = [
        *(Change(*row) for row in stored),
        *(Change(row.created_at, row.first_seq, "amended") for row in amended),
        *(Change(wave.send_at, wave.first_seq, "wave", wave.name) for wave in sent),
    ]
    return sorted(found, key=lambda change: change.created_at)
