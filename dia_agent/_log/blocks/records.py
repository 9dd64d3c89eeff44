"""The stored records. Each belongs to a track, and most to a block of users."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import bindparam, select

from ..db.drivers import Transaction
from ..db.statements import Statement, of_experiment, upsert
from ..schema.tables import BLOCKS
from ..state import State
from . import touches


class Label(NamedTuple):
    track: str
    name: str
    digest: str
    """Of all that it was computed from."""
    first_seq: int
    last_seq: int
    """Both are 0 unless it is about single users."""
    stamp: int
    """The log's, when it was read."""

    @property
    def arrivals(self) -> range:
        return range(self.first_seq, self.last_seq + 1)


Record = tuple[Label, bytes]

_OWN = of_experiment(BLOCKS)
_LABELS = Statement(select(*BLOCKS.c[Label._fields]).where(_OWN))
_CONTENT = Statement(
    select(BLOCKS.c.content).where(
        _OWN, BLOCKS.c.track == bindparam("track"), BLOCKS.c.name == bindparam("name")
    )
)
_SAVE = upsert(BLOCKS, lambda new: {name: new[name] for name in (*Label._fields[2:], "content")})
_ERASE = Statement(
    BLOCKS.delete().where(
        _OWN, BLOCKS.c.first_seq <= bindparam("user"), BLOCKS.c.last_seq >= bindparam("user")
    )
)


async def labels(tx: Transaction, state: State) -> list[Label]:
    rows = await tx.rows(_LABELS, experiment=state.id) if tx.has(BLOCKS) else ()
    return [Label(*row) for row in rows]


async def contents(wanted: Sequence[Label], tx: Transaction, state: State) -> list[bytes]:
    keys = ({"track": label.track, "name": label.name} for label in wanted)
    return [(await tx.one(_CONTENT, experiment=state.id, **key)).content for key in keys]


async def announce(tx: Transaction, state: State) -> None:
    """Before a look that will save: from now on, changes to the present users are marked."""
    state.kept_through = state.last_seq


async def save(records: Sequence[Record], tx: Transaction, state: State) -> None:
    """Except those whose users have changed since, for one of them may have been erased."""
    touched = await touches.read(tx, state)
    for label, content in records:
        if not label.last_seq or touched.latest(label.arrivals) <= label.stamp:
            await tx.write(_SAVE, experiment=state.id, content=content, **label._asdict())


async def erase(tx: Transaction, state: State, users: list[int]) -> None:
    """Once they are counted in the state."""
    await touches.touch(tx, state, users)
    await tx.write(_ERASE, experiment=state.id, user=users)
