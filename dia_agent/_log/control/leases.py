"""Roles that one process holds at a time, for as long as it renews them.

Callers are inside a write, so the experiment's lock makes checking and acting one step.
"""

from __future__ import annotations

from sqlalchemy import bindparam, select

from ..db.drivers import Transaction
from ..db.statements import Statement, by_name, insert, of_experiment
from ..schema.tables import LEASES
from ..state import State

# Short, since a killed holder blocks its role for this long; it survives three missed heartbeats.
SECONDS = 6.0
WORKER = "worker"

_IS_ROLE = of_experiment(LEASES) & (LEASES.c.role == bindparam("wanted_role"))
_IS_HELD = _IS_ROLE & (LEASES.c.holder == bindparam("present_holder"))
_READ = Statement(select(*LEASES.c["holder", "expires_at", "progress"]).where(_IS_ROLE))
_INSERT = insert(LEASES, "role", "holder", "expires_at")
_TAKE = Statement(LEASES.update().values(by_name("holder", "expires_at")).where(_IS_ROLE))
_RENEW = Statement(
    LEASES.update()
    .values(by_name("expires_at", "progress"))
    .where(_IS_HELD)
    .returning(LEASES.c.role)
)
_RELEASE = Statement(LEASES.update().values(expires_at=0).where(_IS_HELD))


async def acquire(
    tx: Transaction, state: State, role: str, holder: str, seconds: float = 0
) -> int | None:
    """Take or renew the lease. Returns the role's stored progress, or None if another holds it."""
    lease = await tx.first(_READ, experiment=state.id, wanted_role=role)
    expires_at = state.now + (seconds or SECONDS)
    terms = {"experiment": state.id, "holder": holder, "expires_at": expires_at}
    if lease is None:
        await tx.write(_INSERT, role=role, **terms)
        return 0
    if lease.holder != holder and lease.expires_at > state.now:
        return None
    await tx.write(_TAKE, wanted_role=role, **terms)
    return int(lease.progress)


async def renew(tx: Transaction, state: State, role: str, holder: str, progress: int = 0) -> bool:
    """False once anybody else has taken the lease, even if they have since let it go."""
    renewed = await tx.rows(
        _RENEW,
        experiment=state.id,
        wanted_role=role,
        present_holder=holder,
        expires_at=state.now + SECONDS,
        progress=progress,
    )
    return bool(renewed)


async def release(tx: Transaction, state: State, role: str, holder: str) -> None:
    await tx.write(_RELEASE, experiment=state.id, wanted_role=role, present_holder=holder)


async def is_held(tx: Transaction, state: State, role: str) -> bool:
    lease = await tx.first(_READ, experiment=state.id, wanted_role=role)
    return lease is not None and lease.expires_at > state.now


async def progress(tx: Transaction, state: State, role: str) -> int:
    lease = await tx.first(_READ, experiment=state.id, wanted_role=role)
    return 0 if lease is None else int(lease.progress)
