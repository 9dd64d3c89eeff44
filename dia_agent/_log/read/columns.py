"""Rows of enrolled users, gathered into arrays a piece at a time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pydantic_core import from_json

from ..._definition.experiment import Experiment
from ..._models.data.samples import Array, Categories, Column, Covariates
from ..db.drivers import Row

_NUMBERS = ("assigned_at", "closes_at", "treatment", "treatment_at", "outcome", "outcome_at")
NEEDED = ("seq", "instrument", "policy_version", "paused", "ineligible", "covariates", *_NUMBERS)
Codes = dict[Any, int]


class UserColumns:
    """The arrays have their full size from the start: to join pieces takes twice the memory."""

    def __init__(self, experiment: Experiment, most: int, extra: Sequence[str]) -> None:
        self._instruments: Codes = {name: z for z, name in enumerate(experiment.instruments)}
        self.regimes: Codes = {}
        """Of each policy's version with the mask of the paused."""
        self.masks: Codes = {}
        self.extra: dict[str, list[Any]] = {name: [] for name in extra}
        self._count = 0
        kinds: dict[str, Any] = dict.fromkeys(_NUMBERS, float)
        kinds |= {"seq": np.int64, "instrument": np.intp, "regime": np.int32, "mask": np.int32}
        self._columns = {name: np.empty(most, kind) for name, kind in kinds.items()}
        self._levels: dict[str, Codes] = {
            name: {None: 0} for name, kind in experiment.covariates.items() if kind != "number"
        }
        self._covariates = {
            name: np.empty(most, np.int32 if name in self._levels else float)
            for name in experiment.covariates
        }

    def add(self, read: Row) -> None:
        """`read` has whole columns."""
        rows, columns = slice(self._count, self._count + len(read.seq)), self._columns
        self._count = rows.stop
        in_force = list(zip(read.policy_version, read.paused, strict=True))
        columns["instrument"][rows] = _coded(read.instrument, self._instruments)
        columns["regime"][rows] = _coded(in_force, self.regimes)
        columns["mask"][rows] = _coded(read.ineligible, self.masks)
        for name in ("seq", *_NUMBERS):
            columns[name][rows] = getattr(read, name)
        for name, cells in self.extra.items():
            cells += getattr(read, name)
        users = from_json(f"[{','.join(read.covariates)}]") if self._covariates else ()
        for name, column in self._covariates.items():
            values = [user.get(name) for user in users]
            column[rows] = _coded(values, self._levels[name]) if name in self._levels else values

    def columns(self) -> dict[str, Array]:
        """There are fewer rows than room if users were erased meanwhile."""
        return {name: column[: self._count] for name, column in self._columns.items()}

    def covariates(self) -> Covariates:
        columns: dict[str, Column] = {}
        for name, column in self._covariates.items():
            columns[name] = column = column[: self._count]
            if name in self._levels:
                in_order = Categories.of(list(self._levels[name]))
                column[:] = in_order.codes[column]
                columns[name] = Categories(column, in_order.levels)
        return Covariates(columns, self._count)


def _coded(values: Sequence[Hashable], codes: Codes) -> Array:
    """Each value's code; `codes` grows by the values that are new."""
    for value in dict.fromkeys(values):
        codes.setdefault(value, len(codes))
    return np.fromiter(map(codes.__getitem__, values), np.intp, len(values))
