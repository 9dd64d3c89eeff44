"""Finding many ids among the enrolled users, also in their other spellings."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from sqlalchemy import Text, bindparam, func, select

from ..._base.ids import can_be_respelt, person
from ..._models.data.samples import Array
from ..db.drivers import Row, Transaction
from ..db.statements import Among, Statement, of_experiment, of_experiment_unindexed
from ..log import Log
from ..schema.tables import ASSIGNMENTS
from ..state import State

_A_READ = 20_000
# To read this many users in their order takes about as long as to look one up by their id.
IN_ORDER = 3
_USERS = select(*ASSIGNMENTS.c["unit_id", "seq", "assigned_at"])
_BY_ID = Statement(
    _USERS.where(
        of_experiment_unindexed(ASSIGNMENTS), Among(ASSIGNMENTS.c.unit_id, bindparam("units"))
    )
)
_SOME = _USERS.where(
    of_experiment(ASSIGNMENTS), ASSIGNMENTS.c.seq.between(bindparam("first"), bindparam("last"))
)
_BETWEEN = Statement(_SOME)
_HOLDING = Statement(
    _SOME.where(func.lower(ASSIGNMENTS.c.unit_id).contains(bindparam("core", type_=Text)))
)


class Matches(NamedTuple):
    """For each of some ids."""

    unit_id: Array
    """As it is enrolled, or else as it was given."""
    arrival: Array
    """0 if it is not enrolled, and -1 if several of its other spellings are."""
    assigned_at: Array


async def exactly(log: Log, ids: Sequence[str]) -> Matches:
    """The `ids` are all different."""
    places = dict(zip(ids, range(len(ids)), strict=True))
    found = Matches(np.array(ids, object), np.zeros(len(ids), int), np.zeros(len(ids)))
    last = (await log.state()).last_seq
    async for users in _in_order(log, last) if last <= IN_ORDER * len(ids) else _by_id(log, ids):
        own = np.array([places.get(unit, -1) for unit in users.unit_id], int)
        found.arrival[own[own >= 0]] = np.array(users.seq, int)[own >= 0]
        found.assigned_at[own[own >= 0]] = np.array(users.assigned_at)[own >= 0]
    return found


async def in_any_spelling(log: Log, ids: Sequence[str]) -> Matches:
    """The very spelling comes first, since earlier releases enrolled each as a user of its own."""
    found = await exactly(log, ids)
    unknown = np.flatnonzero(found.arrival == 0).tolist()
    people = {place: person(ids[place]) for place in unknown if can_be_respelt(ids[place])}
    if not people:
        return found
    unusual = await unusually_spelt(log, (await log.state()).last_seq)
    forms = {place: [own, *unusual.get(own, ())] for place, own in people.items()}
    others = await exactly(log, [*{form for some in forms.values() for form in some}])
    enrolled = {others.unit_id[index]: index for index in np.flatnonzero(others.arrival)}
    for place, some in forms.items():
        hits = [enrolled[form] for form in some if form in enrolled]
        if len(hits) == 1:
            for column, source in zip(found, others, strict=True):
                column[place] = source[hits[0]]
        elif hits:
            found.arrival[place] = -1
    return found


async def unusually_spelt(log: Log, last: int) -> dict[str, list[str]]:
    """The ids up to this arrival that are not in their `person` form, by that form."""
    found = defaultdict(list)
    async for users in _in_order(log, last):
        for unit in users.unit_id:
            if (form := person(unit)) != unit:
                found[form].append(unit)
    return dict(found)


async def spellings_of(log: Log, unit: str) -> list[str]:
    """Those under which this one person is enrolled."""
    form, last = person(unit), (await log.state()).last_seq
    core = max(re.findall(r"^\+|(?<!\+)\b[a-z0-9]+", form.partition("@")[0]), key=len, default="")
    pages = _in_order(log, last, _HOLDING, core=core)
    return [one async for users in pages for one in users.unit_id if person(one) == form]


async def _in_order(
    log: Log, last: int, statement: Statement = _BETWEEN, **values: object
) -> AsyncIterator[Row]:
    for first in range(1, last + 1, _A_READ):
        ends = {"first": first, "last": min(first + _A_READ - 1, last)}
        yield await log.read(partial(_read, statement, ends | values))


async def _by_id(log: Log, ids: Sequence[str]) -> AsyncIterator[Row]:
    for start in range(0, len(ids), _A_READ):
        yield await log.read(partial(_read, _BY_ID, {"units": [*ids[start : start + _A_READ]]}))


async def _read(
    statement: Statement, values: dict[str, object], tx: Transaction, state: State
) -> Row:
    return await tx.columns(statement, experiment=state.id, **values)
