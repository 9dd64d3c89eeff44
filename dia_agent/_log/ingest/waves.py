"""Waves: named groups of users who are enrolled from a list, and whose windows start together."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from sqlalchemy import bindparam, select

from ..._base.errors import InputError
from ..._definition.requests import Request
from ..db.drivers import Row, Transaction
from ..db.statements import Statement, of_experiment, upsert
from ..log import Log
from ..quality import suppressions
from ..schema.tables import ASSIGNMENTS, WAVES
from ..state import State
from . import assignments, events


class Wave(NamedTuple):
    number: int
    name: str
    created_at: float
    send_at: float
    size: int
    """As it was asked for."""
    users: int
    first_seq: int
    last_seq: int
    """Its users lie between these arrivals, among others."""
    finished: int
    within_budget: int
    """Whether it was asked for as what is left of the budget, which others may be taking too."""

    def room(self, state: State, budget: int) -> int:
        left = self.size - self.users
        return max(min(left, budget - state.enrolled), 0) if self.within_budget else left


_ALL = Statement(
    select(*(WAVES.c[name].label(name) for name in Wave._fields))
    .where(of_experiment(WAVES))
    .order_by(WAVES.c.number)
)
_SAVE = upsert(WAVES, lambda new: {name: new[name] for name in ("users", "last_seq", "finished")})
_AFTER = of_experiment(ASSIGNMENTS) & (ASSIGNMENTS.c.seq > bindparam("after"))
_SINCE = Statement(select(ASSIGNMENTS.c.unit_id).where(_AFTER))
_IS_MEMBER = (
    _AFTER & (ASSIGNMENTS.c.seq <= bindparam("stop")) & (ASSIGNMENTS.c.wave == bindparam("wave"))
)
_MEMBERS, _DRAWS = (
    Statement(select(*ASSIGNMENTS.c[columns]).where(_IS_MEMBER).order_by(ASSIGNMENTS.c.seq))
    for columns in (("unit_id", "instrument"), assignments.DRAW)
)


async def every(tx: Transaction, state: State) -> list[Wave]:
    rows = await tx.rows(_ALL, experiment=state.id) if tx.has(WAVES) else ()
    return [Wave(*row) for row in rows]


async def find(name: str, tx: Transaction, state: State) -> Wave | None:
    return next((wave for wave in await every(tx, state) if wave.name == name), None)


async def begin(
    log: Log, name: str, size: int | None, send_at: float | None, tx: Transaction, state: State
) -> Wave:
    """The wave of this name, which another process may just have begun."""
    if wave := await find(name, tx, state):
        return wave
    number, start = len(await every(tx, state)) + 1, state.now if send_at is None else send_at
    wanted = size or max(log.experiment.budget - state.enrolled, 0)
    arrivals = state.last_seq + 1, state.last_seq
    wave = Wave(number, name, state.now, start, wanted, 0, *arrivals, 0, int(size is None))
    return await _saved(tx, state, wave)


def check_running(state: State) -> None:
    if state.phase != "running":
        remedy = "resume it, and run the wave again" if state.phase == "paused" else "start another"
        raise InputError(f"the experiment is {state.phase}, so a wave can enrol nobody: {remedy}")


async def enrolled_since(arrival: int, tx: Transaction, state: State) -> Sequence[str]:
    if arrival == state.last_seq:
        return ()
    units: Sequence[str] = (await tx.columns(_SINCE, experiment=state.id, after=arrival)).unit_id
    return units


async def extend(
    log: Log, tx: Transaction, state: State, name: str, requests: list[Request]
) -> Wave:
    """With as many of these users as it has room for. None of them is enrolled."""
    wave = await find(name, tx, state)
    assert wave is not None
    if wave.finished:
        return wave
    check_running(state)
    barred = await suppressions.barred(tx, state, log.salt, (one.unit_id for one in requests))
    given, room = list[str](), wave.room(state, log.experiment.budget)
    # Some may be eligible only for what is paused or too dear.
    waiting = (one for one in requests if one.unit_id not in barred)
    while some := [*islice(waiting, room - len(given))]:
        draws = await assignments.enrol(log, tx, state, some, (wave.number, wave.send_at))
        given += (unit for one in draws for unit in one.units)
    if given and state.held:
        await events.join_held(log.experiment, tx, state, given)
    users = wave.users + len(given)
    wave = wave._replace(users=users, last_seq=state.last_seq, finished=int(len(given) == room))
    return await _saved(tx, state, wave)


async def finish(name: str, tx: Transaction, state: State) -> Wave:
    """The list has nobody left for it."""
    wave = await find(name, tx, state)
    assert wave is not None
    return await _saved(tx, state, wave._replace(finished=1))


async def members(wave: Wave, arrivals: range, tx: Transaction, state: State) -> Row:
    """The columns of their ids and their instruments."""
    return await tx.columns(_MEMBERS, **_among(wave, arrivals, state))


async def draws(wave: Wave, arrivals: range, tx: Transaction, state: State) -> list[Row]:
    return await tx.rows(_DRAWS, **_among(wave, arrivals, state))


def _among(wave: Wave, arrivals: range, state: State) -> dict[str, int]:
    ends = {"after": arrivals.start - 1, "stop": arrivals.stop - 1}
    return {"experiment": state.id, "wave": wave.number, **ends}


async def _saved(tx: Transaction, state: State, wave: Wave) -> Wave:
    await tx.write(_SAVE, experiment=state.id, **wave._asdict())
    return wave
