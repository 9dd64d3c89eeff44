"""Rows of enrolled users, gathered into arrays a piece at a time.

The arrays have their full size from the start: to join pieces takes twice the memory.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from pydantic_core import from_json
from sqlalchemy import bindparam, select

from ..._definition.experiment import Experiment
from ..._models.data.samples import Array, Categories, Column, Covariates
from ..._models.policy.history import History, Regime
from ..db.drivers import Row, Transaction
from ..db.statements import Among, Statement, of_experiment
from ..ingest import metrics
from ..log import Log
from ..schema.tables import ASSIGNMENTS
from ..state import State, not_in

# Few enough to stay in the processor's cache, and that no read outlasts the database's timeout.
_ROWS_A_READ = 4_000
_NUMBERS = ("assigned_at", "closes_at", "treatment", "treatment_at", "outcome", "outcome_at")
_OF_RESPONSES = ("seq", "instrument", *_NUMBERS)
_OF_HISTORY = ("policy_version", "paused", "ineligible", "covariates")
Codes = dict[Any, int]
Responses = dict[str, Array]
"""By column: who got what and when, and all that they have sent. It has no id and no covariate."""
Progress = Callable[[float], None]


class ResponseColumns:
    def __init__(self, most: int) -> None:
        self._most, self._count = most, 0
        self._columns: Responses = {}

    def add(self, piece: Responses) -> None:
        rows = slice(self._count, self._count + len(piece["seq"]))
        self._count = rows.stop
        for name, column in piece.items():
            if name not in self._columns:
                self._columns[name] = np.empty(self._most, column.dtype)
            self._columns[name][rows] = column

    def columns(self) -> Responses:
        return {name: column[: self._count] for name, column in self._columns.items()}


def metric_columns(name: str) -> tuple[str, str]:
    """Those of its values, and of their times."""
    return f"metric {name}", f"time of {name}"


async def read_responses(
    log: Log, arrivals: range, names: list[str], progress: Progress = lambda share: None
) -> Responses:
    """With the metrics of these `names`."""
    instruments = {name: z for z, name in enumerate(log.experiment.instruments)}

    async def piece(first: int, last: int, tx: Transaction, state: State) -> Responses:
        read = await tx.columns(
            _reading(_OF_RESPONSES, between=True), experiment=state.id, first=first, last=last
        )
        columns = {name: np.array(getattr(read, name), float) for name in _NUMBERS}
        columns["seq"] = np.array(read.seq, np.int64)
        columns["instrument"] = _coded(read.instrument, instruments)
        for name, sent in (await metrics.so_far(names, columns["seq"], tx, state)).items():
            columns |= zip(metric_columns(name), sent, strict=True)
        return columns

    gathered = ResponseColumns(len(arrivals))
    for first in arrivals[::_ROWS_A_READ] or [arrivals.start]:  # Even nobody has columns.
        last = min(first + _ROWS_A_READ, arrivals.stop) - 1
        gathered.add(await log.read(partial(piece, first, last)))
        progress((last + 1 - arrivals.start) / max(len(arrivals), 1))
    return gathered.columns()


async def read_history(
    log: Log, arrivals: Array, extra: Sequence[str] = (), progress: Progress = lambda share: None
) -> tuple[History, dict[str, list[Any]]]:
    """What these enrolled users were drawn from, and their `extra` columns as they are."""
    names = tuple(dict.fromkeys((*_OF_HISTORY, *extra)))

    async def piece(some: Array, tx: Transaction, state: State) -> Row:
        first, last = int(some[0]), int(some[-1])
        if last - first + 1 == len(some):
            statement = _reading(names, between=True)
            return await tx.columns(statement, experiment=state.id, first=first, last=last)
        statement = _reading(names, between=False)
        return await tx.columns(statement, experiment=state.id, arrivals=some.tolist())

    users = UserColumns(log.experiment, len(arrivals), extra)
    for done, some in _pieces(arrivals):
        users.add(await log.read(partial(piece, some)))
        progress(done)
    arms = len(log.experiment.instruments)
    history = History(
        covariates=users.covariates(),
        regimes=[await read_regime(log, *key) for key in users.regimes],
        regime=users.regime,
        eligible_sets=np.array([not_in(mask, arms) for mask in users.masks or [""]]),
        eligible_set=users.mask,
    )
    return history, users.extra


async def read_regime(log: Log, version: int, paused: str) -> Regime:
    policy = await log.read(lambda tx, _: log.policy(tx, version))
    return Regime(policy, not_in(paused, len(log.experiment.instruments)))


class UserColumns:
    """What never changes of a user."""

    def __init__(self, experiment: Experiment, count: int, extra: Sequence[str]) -> None:
        self.regimes: Codes = {}
        """Of each policy's version with the mask of the paused."""
        self.masks: Codes = {}
        self.regime, self.mask = np.empty((2, count), np.int32)
        self.extra: dict[str, list[Any]] = {name: [] for name in extra}
        self._count = 0
        self._levels: dict[str, Codes] = {
            name: {None: 0} for name, kind in experiment.covariates.items() if kind != "number"
        }
        self._covariates = {
            name: np.empty(count, np.int32 if name in self._levels else float)
            for name in experiment.covariates
        }

    def add(self, read: Row) -> None:
        """`read` has whole columns."""
        rows = slice(self._count, self._count + len(read.paused))
        self._count = rows.stop
        in_force = list(zip(read.policy_version, read.paused, strict=True))
        self.regime[rows] = _coded(in_force, self.regimes)
        self.mask[rows] = _coded(read.ineligible, self.masks)
        for name, cells in self.extra.items():
            cells += getattr(read, name)
        users = from_json(f"[{','.join(read.covariates)}]") if self._covariates else ()
        for name, column in self._covariates.items():
            values = [user.get(name) for user in users]
            column[rows] = _coded(values, self._levels[name]) if name in self._levels else values

    def covariates(self) -> Covariates:
        columns: dict[str, Column] = dict(self._covariates)
        for name, levels in self._levels.items():
            column, in_order = self._covariates[name], Categories.of(list(levels))
            column[:] = in_order.codes[column]
            columns[name] = Categories(column, in_order.levels)
        return Covariates(columns, self._count)


def _pieces(arrivals: Array) -> Iterator[tuple[float, Array]]:
    """Each with the share that is done after it."""
    for start in range(0, len(arrivals), _ROWS_A_READ):
        some = arrivals[start : start + _ROWS_A_READ]
        yield (start + len(some)) / len(arrivals), some


@cache
def _reading(columns: tuple[str, ...], *, between: bool) -> Statement:
    seq = ASSIGNMENTS.c.seq
    is_wanted = (
        seq.between(bindparam("first"), bindparam("last"))
        if between
        else Among(seq, bindparam("arrivals"))
    )
    return Statement(
        select(*ASSIGNMENTS.c[columns]).where(of_experiment(ASSIGNMENTS), is_wanted).order_by(seq)
    )


def _coded(values: Sequence[Hashable], codes: Codes) -> Array:
    """Each value's code; `codes` grows by the values that are new."""
    for value in dict.fromkeys(values):
        codes.setdefault(value, len(codes))
    return np.fromiter(map(codes.__getitem__, values), np.intp, len(values))
