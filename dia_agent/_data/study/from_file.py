"""A file as the columns that a study names."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.display import moment
from ..._base.errors import InputError
from ..._base.text import key
from ..._models.data.samples import Array
from ..._results.findings import Finding, warning
from ..files import arrays
from ..files.cells import Cells
from ..files.data_file import DataFile
from ..files.export_format import SETTINGS, unescaped
from ..files.numerals import NO_LABEL
from ..files.roles import ARRIVAL, Roles
from ..files.table import Table, open_table
from ..files.times import Times


def read_columns(file: DataFile, roles: Roles) -> tuple[dict[str, Any], Roles, list[Finding]]:
    """The columns, the roles with what the file adds, and findings on how it was read."""
    with open_table(file, roles.named) as table:
        roles = roles.among(table.headers, table.path)
        wanted = [*roles.named, *roles.probability_columns.values()]
        wanted += [one for one in (roles.user, ARRIVAL) if one and table.headers.count(one) == 1]
        wanted += filter(None, table.headers) if roles.is_export else ()
        table.read(wanted)
    if not len(table):
        raise InputError(f"{table.path} has no rows below its header: check the file")
    if SETTINGS in wanted:
        roles = roles.with_settings(arrays.distinct(table.column(SETTINGS))[0], table.path)

    numbers = [roles.treatment, roles.outcome, *roles.numeric, *roles.probability_columns.values()]
    measured = [name for name in roles.controls if name not in roles.categorical]
    cells = Cells(table, [*numbers, *measured, *roles.instruments])

    def exact(name: str) -> Array:
        """Ids and an export's labels. In an export, "NA" is a name like any other."""
        texts, codes = arrays.distinct(table.column(name))
        if not roles.is_export:
            texts = ["" if text.casefold() in NO_LABEL else text for text in texts]
        elif table.separator:
            texts = [*map(unescaped, texts)]
        return np.array([text or None for text in texts], object)[codes]

    labels = exact if roles.is_export else cells.labels
    data: dict[str, Any] = {}
    if roles.user and roles.user in wanted:
        data[roles.user] = exact(roles.user)
    if roles.cluster:
        data[roles.cluster] = labels(roles.cluster)
    for name in {roles.order or ARRIVAL, roles.time_column if roles.is_timed else None}:
        if name and name in wanted:
            data[name] = cells.numbers(name) if cells.are_numbers(name) else _times(table, name)
    for name in roles.instruments:
        is_category = roles.probability_columns or name in roles.categorical
        data[name] = labels(name) if is_category else cells.instrument(name)
    data |= {name: cells.numbers(name) for name in numbers}
    data |= {n: cells.covariate(n) if n in measured else labels(n) for n in roles.controls}
    if roles.probability_columns and not roles.is_export:
        spelling = {key(name): name for name in set(data[roles.instruments[0]]) if name}
        propensities = {
            spelling.get(key(name), name): column
            for name, column in roles.probability_columns.items()
        }
        roles = replace(roles, probabilities=propensities)

    findings = table.findings + [warning("labels_merged", text) for text in cells.notes]
    for name in roles.controls:
        if missing := sum(cell is None or cell != cell for cell in data[name].tolist()):
            text = f"Covariate {name!r} is missing in {missing:,} rows, which were kept."
            findings.append(warning("covariate_missing", text))
    return data, roles, findings


def _times(table: Table, name: str) -> Array:
    """A cell that is no time stays as it is, since the column may go unused."""
    texts, codes = arrays.distinct(table.column(name))
    times = Times(texts)

    def read(text: str) -> object:
        try:
            return moment(times.read(text)[0])
        except InputError:
            return text

    return np.array([*map(read, texts)], object)[codes]
