"""The list that a wave is drawn from: ids, dicts, a data frame or a file."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import InputError, shown
from .._base.text import key
from .._base.values import clean_id
from .._definition.experiment import Experiment
from .._definition.requests import REQUEST_FIELDS, Request, Validator
from .._models.samples import Array
from .._results.findings import Finding, warning
from .frames import as_entries, as_frame

if TYPE_CHECKING:
    from .files.listing import Listing


class Audience(ABC):
    """Rows are read only when they are asked for, since a list can be many times its wave."""

    rows: Array
    """Those that have an id."""

    @abstractmethod
    def ids(self, rows: Array) -> list[str]: ...

    @abstractmethod
    def requests(self, rows: Array, validator: Validator) -> list[Request]: ...


class Given(Audience):
    """As a program gives it. A frame's further columns are ignored."""

    def __init__(self, users: Any, experiment: Experiment) -> None:
        self._covariates = experiment.covariates
        known = [*REQUEST_FIELDS, *experiment.covariates]
        self._frame = frame = as_frame(users, known)
        if frame is not None:
            if "unit_id" not in frame.columns:
                raise InputError(
                    f"the audience has the columns {shown(frame.columns)}: add unit_id"
                )
            self._frame = frame[:, [name for name in frame.columns if name in known]]
            users = frame["unit_id"].to_list()
        if isinstance(users, str | Mapping) or not isinstance(users, Iterable):
            raise InputError(f"the audience is {shown(users)}: give ids, dicts or a data frame")
        self._users = users if isinstance(users, list | range) else list(users)
        self.rows = np.arange(len(self._users))

    def ids(self, rows: Array) -> list[str]:
        ids = []
        for row in rows.tolist():
            user = self._users[row]
            try:
                own = (
                    user.get("unit_id", user.get("UNIT_ID")) if isinstance(user, Mapping) else user
                )
                ids.append(clean_id(own, "unit_id"))
            except InputError as error:
                raise _in_entry(row, error) from None
        return ids

    def requests(self, rows: Array, validator: Validator) -> list[Request]:
        users = [self._users[row] for row in rows.tolist()]
        if self._frame is not None and len(rows):
            some = self._frame[rows.tolist()].to_native()
            users = as_entries(some, REQUEST_FIELDS, "covariates", self._covariates)
        requests = []
        for row, user in zip(rows.tolist(), users, strict=True):
            try:
                requests.append(validator.request_of(user))
            except InputError as error:
                raise _in_entry(row, error) from None
        return requests


def _in_entry(row: int, error: InputError) -> InputError:
    return InputError(f"in the audience's entry at index {row}, {error}", error.code)


class Listed(Audience):
    """A file's rows. Covariates are the columns of their names."""

    def __init__(
        self,
        listing: Listing,
        experiment: Experiment,
        id_column: str,
        eligible: Sequence[tuple[str | None, str]],
    ) -> None:
        """`eligible` pairs a nudge with a column of yes and no, or None with one of lists."""
        self.listing, self.id_column, self._names = listing, id_column, experiment.instruments
        self._kinds = {n: kind for n, kind in experiment.covariates.items() if listing.has(n)}
        usual = [(None, "eligible"), *((name, f"eligible_{name}") for name in self._names)]
        self._eligible = dict([*(pair for pair in usual if listing.has(pair[1])), *eligible])
        for name in set(self._eligible) - {None, *self._names}:
            raise InputError(f"--eligible names {shown(name)}: name one of {shown(self._names)}")
        for problem in listing.read_as_ids(id_column).values():
            raise InputError(problem, "bad_unit_id")
        self.rows = listing.rows_with(id_column)
        listing.learn_decimal_mark([n for n, kind in self._kinds.items() if kind == "number"])
        self.findings: list[Finding] = [*listing.findings, *listing.spelt_twice(id_column)]
        if without := len(listing) - len(self.rows):
            text = f"{without:,} rows have no id in column {id_column!r}, and were left out."
            self.findings.append(warning("rows_incomplete", text))
        if lacking := [name for name in experiment.covariates if name not in self._kinds]:
            text = (
                f"The list has no column for the covariates {shown(lacking)}, so they are missing."
            )
            self.findings.append(warning("covariate_missing", text))

    def ids(self, rows: Array) -> list[str]:
        return self.listing.texts(self.id_column, rows)

    def requests(self, rows: Array, validator: Validator) -> list[Request]:
        cells = self.listing.cells([*self._kinds, *self._eligible.values()], rows)
        users: list[dict[str, Any]] = [{} for _ in rows]
        for name, kind in self._kinds.items():
            values = cells.numbers(name).tolist() if kind == "number" else cells.among(name, kind)
            for user, value in zip(users, values, strict=True):
                if value is not None and value == value:
                    user[name] = value
        columns: list[Sequence[Any]] = [
            cells.is_yes(column) if nudge else self.listing.texts(column, rows)
            for nudge, column in self._eligible.items()
        ]

        @cache
        def ineligible(*answers: Any) -> int:
            if not (allowed := self._allowed(answers)):
                return (1 << len(self._names)) - 1  # Such a user is passed over.
            return validator.request("any", None, allowed).ineligible

        masks = [0] * len(rows)
        for index, answers in enumerate(zip(*columns, strict=True)):
            try:
                masks[index] = ineligible(*answers)
            except InputError as error:
                raise InputError(f"in row {self.listing.lines[rows[index]]}, {error}") from None
        return list(map(Request, self.ids(rows), users, masks))

    def _allowed(self, answers: Sequence[Any]) -> list[str]:
        by_nudge = dict(zip(self._eligible, answers, strict=True))
        names, text = self._names, (by_nudge.pop(None, None) or "").strip()
        if text:
            spelling = {key(name): name for name in names}
            parts = [text] if text in names else re.split(r"[,;|]", text.strip("[]{}"))
            stripped = filter(None, (part.strip().strip("\"'") for part in parts))
            names = [part if part in names else spelling.get(key(part), part) for part in stripped]
        return [name for name in names if by_nudge.get(name, True)]
