"""The latest users who got the fallback, so that their events are known not to belong.

Only a keyed digest of each id is kept.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from hashlib import blake2b

from sqlalchemy import bindparam, select

from ..._base import limits
from ..db.drivers import Transaction
from ..db.statements import Among, Statement, of_experiment, upsert
from ..schema.tables import FALLBACKS
from ..state import State

_ARE_ASKED = of_experiment(FALLBACKS) & Among(FALLBACKS.c.digest, bindparam("digests"))
_REMEMBER = upsert(FALLBACKS, lambda new: {"seq": new.seq})
_FIND = Statement(select(FALLBACKS.c.digest).where(_ARE_ASKED))
_ERASE = Statement(FALLBACKS.delete().where(_ARE_ASKED).returning(FALLBACKS.c.digest))
_DROP_OLDEST = Statement(
    FALLBACKS.delete().where(of_experiment(FALLBACKS), FALLBACKS.c.seq <= bindparam("through"))
)


def digest(text: str, salt: bytes = b"") -> int:
    """Uniform on 63 bits, which both databases hold as an integer."""
    return int.from_bytes(blake2b(text.encode(), digest_size=8, key=salt).digest()) >> 1


async def remember(tx: Transaction, state: State, salt: bytes, units: Collection[str]) -> None:
    numbers = [state.last_fallback + count for count in range(1, len(units) + 1)]
    state.last_fallback += len(units)
    digests = [digest(unit, salt) for unit in units]
    await tx.write(_REMEMBER, experiment=state.id, digest=digests, seq=numbers)
    if units and (through := state.last_fallback - limits.KEPT_FALLBACKS) > 0:
        await tx.write(_DROP_OLDEST, experiment=state.id, through=through)


async def among(tx: Transaction, state: State, salt: bytes, units: Iterable[str]) -> set[str]:
    asked = {digest(unit, salt): unit for unit in units} if state.last_fallback else {}
    rows = await tx.rows(_FIND, experiment=state.id, digests=[*asked]) if asked else ()
    return {asked[row.digest] for row in rows}


async def erase(tx: Transaction, state: State, salt: bytes, unit: str) -> bool:
    return bool(await tx.rows(_ERASE, experiment=state.id, digests=[digest(unit, salt)]))
