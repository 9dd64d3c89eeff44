"""Whether a commit stands, when its connection broke before the server's reply came.

To do the work again would count it twice, or tell the caller that its own write was there already.
So each commit on PostgreSQL leaves its number in a row of its process's own, among the leases. The
process's next write reads that row under the experiment's lock, when the commit has ended one way
or the other. Unlike a transaction's id, the row is right after a crash or a failover too.
"""

from __future__ import annotations

import uuid
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..._base.values import DAY
from ..db.drivers import Transaction
from ..schema.tables import LEASES
from ..state import State
from . import leases

T = TypeVar("T")
_ROLE = "commits of "
# Seconds for which a mark outlasts its process's latest commit. No caller waits so long.
_KEPT = DAY


@dataclass
class Commit(Generic[T]):
    """One write, through all of its tries."""

    results: tuple[T, ...] = ()
    """That of the latest try that got as far as its commit."""
    stands: bool = False
    """Whether that try turned out to have been committed."""


class CommitMarks:
    """Of one process, whose writes take turns."""

    def __init__(self) -> None:
        self._role, self._number = _ROLE + uuid.uuid4().hex, 0
        self._unanswered: Commit[Any] | None = None

    async def resolve(self, tx: Transaction, state: State) -> None:
        """First in each write."""
        if commit := self._unanswered:
            commit.stands = await leases.progress(tx, state, self._role) == self._number
            self._unanswered = None

    def leave(self, tx: Transaction, state: State, commit: Commit[Any]) -> None:
        """Last in each write. The SQL has no parameters, so it travels with the COMMIT."""
        if not self._number:
            tx.with_commit(
                f"DELETE FROM {LEASES} WHERE experiment_id = {state.id} "
                f"AND role LIKE '{_ROLE}%' AND expires_at < {state.now}"
            )
        self._number += 1
        self._unanswered = commit
        tx.with_commit(
            f"INSERT INTO {LEASES} (experiment_id, role, holder, expires_at, progress) "
            f"VALUES ({state.id}, '{self._role}', '', {state.now + _KEPT}, {self._number}) "
            "ON CONFLICT (experiment_id, role) "
            "DO UPDATE SET expires_at = excluded.expires_at, progress = excluded.progress"
        )

    def answered(self) -> None:
        self._unanswered = None
