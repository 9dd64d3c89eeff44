"""A file of results as events or totals. A bad row is set apart, with its line and its reason."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b

import numpy as np

from ..._base import limits
from ..._base.errors import InputError, shown
from ..._definition.experiment import Experiment
from ..._definition.requests import Event, Reject, Validator, check_metric
from ..._models.data.samples import Array
from . import arrays, ids
from .cells import Cells
from .data_file import DataFile
from .table import Table, open_table
from .times import Times


@dataclass(frozen=True)
class Columns:
    """What a caller has named. The rest are found by their own names, if no value is named."""

    unit_id: str
    values: Mapping[str, str]
    at: str | None
    event_id: str | None
    are_totals: bool

    @property
    def names(self) -> list[str]:
        return [self.unit_id, *self.values.values(), *filter(None, (self.at, self.event_id))]


class Results:
    """Whole columns. Events are made of them a commit at a time, which bounds the memory."""

    def __init__(
        self, file: DataFile, named: Columns, experiment: Experiment, validator: Validator
    ) -> None:
        if named.are_totals and (named.at or named.event_id):
            raise InputError(
                "a total has no time and no event id: drop --totals, or --at and --event-id"
            )
        for name in named.values.keys() - {"treatment", "outcome"}:
            check_metric(name, experiment)
        with open_table(file, named.names) as table:
            self.columns = columns = _found(table, named, experiment)
            table.read(columns.names)
        self.table, self.bad = table, dict[int, tuple[str, str]]()
        """By row: a code and a reason."""
        self.units = self._ids(columns.unit_id, "bad_unit_id")
        self._event_ids = columns.event_id and self._ids(columns.event_id, "bad_event_id")
        cells = Cells(table, columns.values.values())
        self.values = {name: self._numbers(cells, name) for name in columns.values}
        """NaN for an empty cell."""
        self._written_at, self.lacks_zone = self._times()
        self.at = self._written_at.copy()
        """A time that lacks a zone is in UTC, until the load has placed it."""
        self.findings = [*table.findings, *ids.mixed_up(columns.unit_id, self.units)]
        self._check(validator)

    @property
    def has_value(self) -> Array:
        columns = np.reshape([*self.values.values()], (len(self.values), len(self.table)))
        return np.asarray(~np.isnan(columns).all(axis=0))

    def entries(
        self, rows: Array, units: Sequence[str], empty: Mapping[str, Array]
    ) -> list[Event | Reject]:
        """Under these ids. `empty` flags the rows that take a total back."""
        columns = [column[rows].tolist() for column in self.values.values()]
        ids = arrays.texts(self._event_ids.take(rows)) if self._event_ids else [None] * len(rows)
        entries: list[Event | Reject] = []
        for row, unit, event_id, *amounts in zip(rows.tolist(), units, ids, *columns, strict=True):
            if row in self.bad:
                entries.append(self._reject(row, unit, event_id))
                continue
            values = {name: x for name, x in zip(self.values, amounts, strict=True) if x == x}
            at = float(self.at[row]) if self.columns.at else None
            if self.columns.at and not self.columns.event_id:  # A second load is then a repeat.
                content = f"{unit} {float(self._written_at[row])} {values}"
                event_id = blake2b(content.encode(), digest_size=16).hexdigest()
            treatment, outcome = values.pop("treatment", None), values.pop("outcome", None)
            blank = tuple(name for name, flags in empty.items() if flags[row])
            rest = values or None, (), self.columns.are_totals, blank
            entries.append(Event(unit, event_id, treatment, outcome, at, *rest))
        return entries

    def refuse_rivals(self, users: Array) -> None:
        """Rows that give one user different totals are probably events, so none of them counts."""
        for column in self.values.values():
            rows = np.flatnonzero((users > 0) & ~np.isnan(column))
            rows = rows[np.argsort(users[rows], kind="stable")]
            differ = (np.diff(users[rows]) == 0) & (np.diff(column[rows]) != 0)
            first = {users[rows[one]]: rows[one : one + 2] for one in np.flatnonzero(differ)[::-1]}
            for row in np.flatnonzero(np.isin(users, [*first])).tolist():
                lines = " and ".join(map(str, self.table.lines[first[users[row]]]))
                unit = shown(self.units[row].as_py())
                reason = f"rows {lines} give user {unit} different totals: sum them into one row"
                self.bad.setdefault(row, ("rival_totals", reason))

    def _ids(self, name: str, code: str) -> arrays.Column:
        column, bad = ids.read_ids(self.table, name)
        self.bad = {row: (code, reason) for row, reason in bad.items()} | self.bad
        return column

    def _numbers(self, cells: Cells, name: str) -> Array:
        bad: dict[int, str] = {}
        numbers = cells.numbers(self.columns.values[name], bad=bad)
        code = f"bad_{name}" if name in ("treatment", "outcome") else "bad_metric"
        self.bad = {row: (code, reason) for row, reason in bad.items()} | self.bad
        return numbers

    def _times(self) -> tuple[Array, Array]:
        if not (name := self.columns.at):
            return np.zeros(len(self.table)), np.zeros(len(self.table), bool)
        cells, codes = arrays.distinct(self.table.column(name))
        times, read, errors = Times(cells), np.zeros((len(cells), 2)), {}
        for code, cell in enumerate(cells):
            try:
                read[code] = times.read(cell)
            except InputError as error:
                errors[code] = str(error)
        for row in np.flatnonzero(np.isin(codes, [*errors]) & self.has_value).tolist():
            reason = f"row {self.table.lines[row]}, column {name!r}: {errors[codes[row]]}"
            self.bad.setdefault(row, ("bad_time", reason))
        return read[codes, 0], read[codes, 1] > 0

    def _check(self, validator: Validator) -> None:
        """Only a treatment that is not 0 or 1, or an event without its id, can still be wrong."""
        treatment = self.values.get("treatment", np.zeros(len(self.table)))
        may_fail = (treatment != 0) & (treatment != 1) & ~np.isnan(treatment)
        if self._event_ids:
            may_fail |= arrays.flags(self._event_ids.is_null()) & self.has_value
        for rows in np.array_split(found := np.flatnonzero(may_fail), len(found) // 10_000 + 1):
            for row, one in zip(rows, self.entries(rows, ["any"] * len(rows), {}), strict=True):
                try:
                    if isinstance(one, Event):
                        fields = one.treatment, one.outcome, one.event_id, one.at, one.metrics
                        validator.event("any", *fields, is_total=one.is_total)
                except InputError as error:
                    self.bad[int(row)] = error.code, f"row {self.table.lines[row]}: {error}"

    def _reject(self, row: int, unit: str | None, event_id: str | None) -> Reject:
        named = {"at": self.columns.at, **self.columns.values}
        cells = {
            name: column and (arrays.texts(self.table.column(column)[row : row + 1])[0] or None)
            for name, column in named.items()
        }
        payload = json.dumps({"unit_id": unit} | cells)[: limits.REJECT_CHARACTERS]
        return Reject(unit, event_id, *self.bad[row], payload)


def _found(table: Table, named: Columns, experiment: Experiment) -> Columns:
    if table.is_bare:
        return named
    for name in named.names:
        table.place(name)
    known = ["treatment", "outcome", *experiment.metrics]
    values = named.values or {name: name for name in known if table.has(name)}
    if not values:
        raise InputError(
            f"{table.path} has none of the columns {shown(known)}: name its own with "
            "--treatment, --outcome or --metric"
        )
    if named.are_totals:
        return replace(named, values=values)
    at, event_id = (
        given or (name if table.has(name) else None)
        for name, given in (("at", named.at), ("event_id", named.event_id))
    )
    for name, settings in ((name, experiment._value(name)) for name in values):
        if at is None and settings.window is not None:
            raise InputError(
                f"the rows have no time, so {name!r} cannot be held to its window: name the "
                "column with --at, or give --totals if each row is a user's whole value"
            )
        if event_id is None and settings.rule == "sum":
            raise InputError(
                f"{name!r} is summed, so a second load would count twice: name a column with "
                "--event-id, or give --totals if each row is a user's whole value"
            )
    return replace(named, values=values, at=at, event_id=event_id)
