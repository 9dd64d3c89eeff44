"""The further metrics: their definitions for the view, and each user's values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import bindparam, select

from ..._definition.experiment import Metric
from ..._models.data.samples import Array
from ..db.drivers import Row, Transaction
from ..db.statements import Among, Statement, as_columns, insert, of_experiment, upsert
from ..schema.tables import METRIC_VALUES, METRICS
from ..state import State

_VALUE = ("seq", "metric", "value", "value_at")
_DEFINE = insert(METRICS, "name", "first_seq", "window_seconds", "default_value")
_STARTS = Statement(
    select(
        *METRICS.c["name", "first_seq", "first_sent_at"], METRICS.c.loaded.label("loaded")
    ).where(of_experiment(METRICS))
)
_SENT = Statement(
    METRICS.update()
    .values(first_sent_at=bindparam("at"))
    .where(of_experiment(METRICS), METRICS.c.name == bindparam("metric"))
    .where(METRICS.c.first_sent_at.is_(None) | (METRICS.c.first_sent_at > bindparam("at")))
)
_SELECT = select(*METRIC_VALUES.c[_VALUE]).where(of_experiment(METRIC_VALUES))
_OF_USERS = Statement(_SELECT.where(Among(METRIC_VALUES.c.seq, bindparam("users"))))
_IN_RANGE = Statement(
    _SELECT.where(
        METRIC_VALUES.c.seq > bindparam("start"),
        METRIC_VALUES.c.seq <= bindparam("stop"),
        Among(METRIC_VALUES.c.metric, bindparam("names")),
    )
)
_ERASE = Statement(
    METRIC_VALUES.delete().where(
        of_experiment(METRIC_VALUES), METRIC_VALUES.c.seq == bindparam("user")
    )
)
_CLEAR = Statement(
    METRIC_VALUES.delete().where(
        of_experiment(METRIC_VALUES),
        METRIC_VALUES.c.seq == bindparam("user"),
        METRIC_VALUES.c.metric == bindparam("name"),
    )
)
_SAVE = upsert(METRIC_VALUES, lambda new: {"value": new.value, "value_at": new.value_at})


class Value(NamedTuple):
    seq: int
    metric: str
    value: float
    value_at: float


async def define(
    tx: Transaction, experiment_id: int, metrics: Mapping[str, Metric], first_seq: int
) -> None:
    await tx.write(
        _DEFINE,
        experiment=experiment_id,
        name=list(metrics),
        first_seq=first_seq,
        window_seconds=[metric.window for metric in metrics.values()],
        default_value=[metric.default for metric in metrics.values()],
    )


async def of_users(tx: Transaction, state: State, users: list[int]) -> list[Value]:
    return [Value(*row) for row in await tx.rows(_OF_USERS, experiment=state.id, users=users)]


async def save(tx: Transaction, state: State, values: Sequence[Value]) -> None:
    if values:
        await tx.write(_SAVE, experiment=state.id, **as_columns(_VALUE, values))
        earliest = {one.metric: one.value_at for one in sorted(values, key=lambda v: -v.value_at)}
        await tx.write(_SENT, experiment=state.id, metric=list(earliest), at=[*earliest.values()])


async def clear(tx: Transaction, state: State, values: Sequence[Value]) -> None:
    users, names = [one.seq for one in values], [one.metric for one in values]
    await tx.write(_CLEAR, experiment=state.id, user=users, name=names)


async def erase(tx: Transaction, state: State, users: list[int]) -> None:
    await tx.write(_ERASE, experiment=state.id, user=users)


async def starts(tx: Transaction, state: State) -> dict[str, Row]:
    return {row.name: row for row in await tx.rows(_STARTS, experiment=state.id)}


def first_row(start: Row, arrivals: Array, closes_at: Array | None) -> int:
    """A metric that was added starts with the amendment. But the code that sends it may come later,
    so the users whose window closed before anybody sent it are left out too."""
    could_report = arrivals >= start.first_seq
    if start.first_seq > 1 and closes_at is not None and start.first_sent_at is not None:
        could_report &= closes_at >= start.first_sent_at
    return int(np.append(could_report, True).argmax())


async def so_far(names: list[str], users: Array, tx: Transaction, state: State) -> dict[str, Array]:
    """Each metric's (2, users) values and their times. The users' arrivals are in order."""
    columns = {name: np.full((2, len(users)), np.nan) for name in names}
    if not (names and len(users)):
        return columns
    start, stop = int(users[0]) - 1, int(users[-1])
    read = await tx.columns(_IN_RANGE, experiment=state.id, start=start, stop=stop, names=names)
    rows, values = np.searchsorted(users, read.seq), np.array([read.value, read.value_at], float)
    metric = np.array(read.metric, object)
    for name, column in columns.items():
        column[:, rows[metric == name]] = values[:, metric == name]
    return columns
