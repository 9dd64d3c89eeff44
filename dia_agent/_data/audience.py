"""The list that a wave is drawn from: ids, dicts or a data frame."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._base.errors import InputError, shown
from .._base.values import clean_id
from .._definition.experiment import Experiment
from .._definition.requests import REQUEST_FIELDS, Request, Validator
from .._models.data.samples import Array
from .frames import as_entries, as_frame


class Audience(ABC):
    """Rows are read only when they are asked for, since a list can be many times its wave."""

    rows: Array
    """Those that have an id."""

    @abstractmethod
    def ids(self, rows: Array) -> list[str]: ...

    @abstractmethod
    def requests(self, rows: Array, validator: Validator) -> list[Request]: ...

    def ineligible(self, rows: Array, validator: Validator) -> list[int]:
        """As in a `Request`."""
        return [request.ineligible for request in self.requests(rows, validator)]

    def check(self, rows: Array, validator: Validator) -> None:  # noqa: B027
        """Raises for what `requests` would, unless `ineligible` has."""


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
