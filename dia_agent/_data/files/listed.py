"""A file as the list that a wave is drawn from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.errors import InputError, shown
from ..._base.values import Values
from ..._definition.experiment import Experiment
from ..._definition.requests import Request, Validator
from ..._models.data.samples import Array
from ..._results.findings import warning
from ..audience import Audience
from . import arrays, consent, ids
from .cells import Cells
from .data_file import DataFile
from .table import open_table


class Listed(Audience):
    """Covariates are the columns of their names."""

    def __init__(
        self,
        file: DataFile,
        experiment: Experiment,
        id_column: str,
        rules: consent.Rules,
        declared: Mapping[str, Sequence[str]],
    ) -> None:
        named = [id_column, *(column for _, column in rules)]
        with open_table(file, named) as table:
            table.read(named, everything=True)
        self.table = table
        self._ids, bad = ids.read_ids(table, id_column)
        for problem in bad.values():
            raise InputError(problem, "bad_unit_id")
        ids.refuse_notes(table, id_column, self._ids)
        ids.refuse_merged(table, id_column, self._ids)
        self.rows = np.flatnonzero(arrays.flags(self._ids.is_valid()))
        self._sets, self._set, found = consent.ineligible(table, experiment, rules, declared)
        self._kinds = {n: kind for n, kind in experiment.covariates.items() if table.has(n)}
        self._cells = Cells(table, [n for n, kind in self._kinds.items() if kind == "number"])
        self.findings = [*table.findings, *ids.mixed_up(id_column, self._ids), *found]
        if without := len(table) - len(self.rows):
            text = f"{without:,} rows have no id in column {id_column!r}, and were left out."
            self.findings.append(warning("rows_incomplete", text))
        if lacking := [name for name in experiment.covariates if name not in self._kinds]:
            text = (
                f"The list has no column for the covariates {shown(lacking)}, so they are missing."
            )
            self.findings.append(warning("covariate_missing", text))

    def ids(self, rows: Array) -> list[str]:
        return arrays.texts(self._ids.take(rows))

    def ineligible(self, rows: Array, validator: Validator) -> list[int]:
        return [self._sets[code] for code in self._set[rows].tolist()]

    def check(self, rows: Array, validator: Validator) -> None:
        self._covariates(rows)

    def requests(self, rows: Array, validator: Validator) -> list[Request]:
        users: list[Values] = [{} for _ in rows]
        for name, column in self._covariates(rows).items():
            for user, value in zip(users, column.tolist(), strict=True):
                if value is not None and value == value:
                    user[name] = value
        return list(map(Request, self.ids(rows), users, self.ineligible(rows, validator)))

    def _covariates(self, rows: Array) -> dict[str, Array]:
        cells = self._cells
        return {
            name: cells.numbers(name, rows) if kind == "number" else cells.among(name, kind, rows)
            for name, kind in self._kinds.items()
        }
