"""A file of results as events or totals. A bad row is set apart, with its line and its reason."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

import numpy as np

from ..._base import limits
from ..._base.errors import InputError, shown
from ..._definition.experiment import Experiment
from ..._definition.requests import Event, Reject, Validator, check_metric
from ..._models.samples import Array, chunks, spaced
from ..._results.findings import Finding
from .data_file import DataFile
from .listing import Listing
from .warehouse import Times

# Rows, evenly spread, that tell whether dates have the day first.
_TELLING = 20_000


@dataclass(frozen=True)
class Columns:
    """What a caller has named. The rest are found by their own names, if no value is named."""

    unit_id: str
    values: Mapping[str, str]
    at: str | None
    event_id: str | None
    are_totals: bool


@dataclass
class Results:
    values: list[str]
    findings: list[Finding]
    entries: list[Event | Reject] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    """Of each entry."""
    without_id: int = 0
    without_value: int = 0


def read_results(
    file: DataFile, named: Columns, experiment: Experiment, validator: Validator
) -> Results:
    if named.are_totals and (named.at or named.event_id):
        raise InputError(
            "a total has no time and no event id: drop --totals, or --at and --event-id"
        )
    for name in named.values.keys() - {"treatment", "outcome"}:
        check_metric(name, experiment)
    given = [named.unit_id, *named.values.values(), *filter(None, (named.at, named.event_id))]
    listing = Listing(file, given)
    columns = _found(listing, named, experiment)
    reader = _Rows(listing, columns, validator)
    results = Results([*columns.values], [*listing.findings, *listing.spelt_twice(named.unit_id)])
    for piece in chunks(0, len(listing), 8):
        reader.read(np.arange(piece.start, piece.stop), results)
    if columns.are_totals:
        _refuse_rivals(results)
    return results


def _found(listing: Listing, named: Columns, experiment: Experiment) -> Columns:
    known = ["treatment", "outcome", *experiment.metrics]
    values = named.values or {name: name for name in known if listing.has(name)}
    if not values:
        raise InputError(
            f"{listing.path} has none of the columns {shown(known)}: name its own with "
            "--treatment, --outcome or --metric"
        )
    if named.are_totals:
        return Columns(named.unit_id, values, None, None, are_totals=True)
    at, event_id = (
        given or (name if listing.has(name) else None)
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
    return Columns(named.unit_id, values, at, event_id, are_totals=False)


class _Rows:
    def __init__(self, listing: Listing, columns: Columns, validator: Validator) -> None:
        self._listing, self._columns, self._validator = listing, columns, validator
        listing.learn_decimal_mark([*columns.values.values()])
        self._bad: dict[int, tuple[str, str]] = {}
        """By row: a code and a reason."""
        for code, name in (("bad_event_id", columns.event_id), ("bad_unit_id", columns.unit_id)):
            for row, reason in listing.read_as_ids(name).items() if name else ():
                self._bad[row] = code, reason
        telling = spaced(len(listing), _TELLING)
        self._times = Times(listing.texts(columns.at, telling) if columns.at else ())

    def read(self, rows: Array, results: Results) -> None:
        listing, columns = self._listing, self._columns
        units, event_ids, times = (
            listing.texts(name, rows) if name else [None] * len(rows)
            for name in (columns.unit_id, columns.event_id, columns.at)
        )
        amounts = zip(*(self._numbers(name, rows) for name in columns.values), strict=True)
        places = zip(rows.tolist(), listing.lines[rows].tolist(), strict=True)
        for (row, line), unit, event_id, at, own in zip(
            places, units, event_ids, times, amounts, strict=True
        ):
            values = {
                name: one for name, one in zip(columns.values, own, strict=True) if one == one
            }
            if row not in self._bad and not (unit and values):
                results.without_id += not unit
                results.without_value += bool(unit)
                continue
            results.entries.append(self._entry(row, line, unit, event_id, at, values))
            results.lines.append(line)

    def _numbers(self, name: str, rows: Array) -> list[float]:
        column, bad = self._columns.values[name], dict[int, str]()
        numbers = self._listing.cells([column], rows).numbers(column, bad=bad)
        code = f"bad_{name}" if name in ("treatment", "outcome") else "bad_metric"
        for index, reason in bad.items():
            self._bad.setdefault(int(rows[index]), (code, reason))
        return list(numbers.tolist())

    def _entry(
        self, row: int, line: int, unit: Any, event_id: Any, at: Any, values: dict[str, float]
    ) -> Event | Reject:
        if row not in self._bad:
            try:
                return self._event(unit, event_id, at, values)
            except InputError as error:
                self._bad[row] = error.code, f"row {line}: {error}"
        rows = np.array([row])
        cells = {name: self._listing.texts(c, rows)[0] for name, c in self._columns.values.items()}
        fields = {"unit_id": unit, "at": at} | {name: cell or None for name, cell in cells.items()}
        return Reject(
            unit, event_id, *self._bad[row], json.dumps(fields)[: limits.REJECT_CHARACTERS]
        )

    def _event(self, unit: str, event_id: Any, at: Any, values: dict[str, float]) -> Event:
        time = None
        if self._columns.at:
            try:
                if (time := self._times.read(at)) is None:
                    raise InputError(f"column {self._columns.at!r} is empty: give the event's time")
            except InputError as error:
                raise InputError(str(error), "bad_time") from None
            if not self._columns.event_id:  # So that a second load is known for a repeat.
                event_id = blake2b(f"{unit} {time} {values}".encode(), digest_size=16).hexdigest()
        treatment, outcome = values.pop("treatment", None), values.pop("outcome", None)
        return self._validator.event(
            *(unit, treatment, outcome, event_id, time, values or None),
            is_total=self._columns.are_totals,
        )


def _refuse_rivals(results: Results) -> None:
    """Rows that give one user different totals are probably events, so none of them counts."""
    entries, first = results.entries, dict[str, int]()
    rivals: dict[str, list[int]] = {}
    for index, entry in enumerate(entries):
        if (
            isinstance(entry, Event)
            and (earlier := first.setdefault(entry.unit_id, index)) != index
        ):
            rivals.setdefault(entry.unit_id, [earlier]).append(index)
    for unit, places in rivals.items():
        events = [entry for index in places if isinstance(entry := entries[index], Event)]
        pairs = {pair for event in events for pair in event.values().items()}
        if len(pairs) == len(dict(pairs)):
            continue
        lines = " and ".join(str(results.lines[index]) for index in places[:2])
        reason = f"rows {lines} give user {shown(unit)} different totals: sum them into one row"
        for index, event in zip(places, events, strict=True):
            payload = json.dumps({"unit_id": unit} | event.values())
            entries[index] = Reject(unit, None, "rival_totals", reason, payload)
