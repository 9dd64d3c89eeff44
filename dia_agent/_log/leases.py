"""Roles that one process holds at a time, for as long as it renews them.

Callers are inside a write, so the experiment's lock makes checking and acting one step.
"""

from __future__ import annotations

from .drivers import Transaction
from .state import State

SECONDS = 6.0
_WHERE = "WHERE experiment_id = ? AND role = ?"


async def acquire(tx: Transaction, state: State, role: str, holder: str) -> int | None:
    """Take or renew the lease. Returns the role's stored progress, or None if another holds it."""
    rows = await tx.run(
        """INSERT INTO dia__leases (experiment_id, role, holder, expires_at) VALUES (?, ?, ?, ?)
        ON CONFLICT (experiment_id, role) DO UPDATE
        SET holder = excluded.holder, expires_at = excluded.expires_at
        WHERE dia__leases.holder = excluded.holder OR dia__leases.expires_at <= ?
        RETURNING progress""",
        state.id,
        role,
        holder,
        state.now + SECONDS,
        state.now,
    )
    return int(rows[0][0]) if rows else None


async def renew(tx: Transaction, state: State, role: str, holder: str, progress: int = 0) -> bool:
    """False once anybody else has taken the lease, even if they have since let it go."""
    update = f"UPDATE dia__leases SET expires_at = ?, progress = ? {_WHERE} AND holder = ?"
    values = (state.now + SECONDS, progress, state.id, role, holder)
    return bool(await tx.run(f"{update} RETURNING role", *values))


async def release(tx: Transaction, state: State, role: str, holder: str) -> None:
    update = f"UPDATE dia__leases SET expires_at = 0 {_WHERE} AND holder = ?"
    await tx.run(update, state.id, role, holder)


async def progress(tx: Transaction, state: State, role: str) -> int:
    rows = await tx.run(f"SELECT progress FROM dia__leases {_WHERE}", state.id, role)
    return int(rows[0][0]) if rows else 0
