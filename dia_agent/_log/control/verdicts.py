"""The verdict that a worker keeps in the log, as text. It counts only while that worker runs."""

from __future__ import annotations

from sqlalchemy import select

from ..db.drivers import Transaction
from ..db.statements import Statement, of_experiment, upsert
from ..schema.tables import VERDICTS
from ..state import State
from . import leases

ANALYST = "analyst"
"""The role whose holder keeps it."""

_READ = Statement(select(VERDICTS.c.judgement).where(of_experiment(VERDICTS)))
_SAVE = upsert(VERDICTS, lambda new: {"judgement": new.judgement})


async def current(tx: Transaction, state: State) -> str:
    """Empty if there is none."""
    is_kept = tx.has(VERDICTS) and await leases.is_held(tx, state, ANALYST)
    row = await tx.first(_READ, experiment=state.id) if is_kept else None
    return str(row.judgement) if row else ""


async def save(tx: Transaction, state: State, judgement: str) -> None:
    await tx.write(_SAVE, experiment=state.id, judgement=judgement)
