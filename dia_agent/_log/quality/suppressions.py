"""Erased users, each as a keyed digest of their id.

A warehouse still has their rows, so loads skip them. Those who are barred are never enrolled again.
"""

from __future__ import annotations

from collections.abc import Iterable

from sqlalchemy import bindparam, select

from ..._base.ids import person
from ..db.drivers import Transaction
from ..db.statements import Among, Statement, of_experiment, upsert
from ..ingest.fallbacks import digest
from ..schema.tables import SUPPRESSIONS
from ..state import State

_ADD = upsert(SUPPRESSIONS, lambda new: {"is_barred": new.is_barred})
_FIND = Statement(
    select(*SUPPRESSIONS.c["digest", "is_barred"]).where(
        of_experiment(SUPPRESSIONS), Among(SUPPRESSIONS.c.digest, bindparam("digests"))
    )
)


async def add(tx: Transaction, state: State, salt: bytes, unit: str, *, bar: bool) -> None:
    """A bar is never lifted."""
    is_barred = bar or bool(await barred(tx, state, salt, [unit]))
    state.suppressed += 1
    key = digest(person(unit), salt)
    await tx.write(_ADD, experiment=state.id, digest=key, is_barred=int(is_barred))


async def erased(
    tx: Transaction, state: State, salt: bytes, units: Iterable[str]
) -> dict[str, bool]:
    """Those of these who were erased, in any spelling, and whether each is barred."""
    digests = {unit: digest(person(unit), salt) for unit in units} if state.suppressed else {}
    rows = await tx.rows(_FIND, experiment=state.id, digests=[*digests.values()]) if digests else ()
    found = dict(rows)
    return {unit: bool(found[key]) for unit, key in digests.items() if key in found}


async def barred(tx: Transaction, state: State, salt: bytes, units: Iterable[str]) -> set[str]:
    return {unit for unit, is_barred in (await erased(tx, state, salt, units)).items() if is_barred}
