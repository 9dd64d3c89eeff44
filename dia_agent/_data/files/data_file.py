"""A file as the columns that a study names."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

from ..._base.text import key
from ..._base.values import label
from ..._results.findings import Finding, warning
from .cells import Cells, is_no_label
from .export_format import SETTINGS, unescaped
from .roles import ARRIVAL, Roles
from .table import Table


@dataclass(frozen=True)
class DataFile:
    """A file for `analyze` or `plan`, with what its content cannot tell. A path alone will do too.

    Args:
        path: of the file.
        encoding: of a text file that is not Unicode, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        sheet: of a workbook in which several have the columns.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def read_columns(file: DataFile, roles: Roles) -> tuple[dict[str, Any], Roles, list[Finding]]:
    """The columns, the roles with what the file adds, and findings on how it was read."""
    path = Path(file.path)
    table = Table.open(path, roles.named, file.encoding, file.sheet)
    roles = roles.among(table.headers, path)
    wanted = [*roles.named, *roles.probability_columns.values()]
    wanted += [name for name in (roles.user, ARRIVAL) if name and table.headers.count(name) == 1]
    wanted += filter(None, table.headers) if roles.is_export else ()
    rows, columns = table.read(wanted)
    roles = roles.with_settings(columns.pop(SETTINGS, []), path)
    for name in roles.controls:
        table.position(name)

    numbers = [roles.treatment, roles.outcome, *roles.numeric, *roles.probability_columns.values()]
    measured = [name for name in roles.controls if name not in roles.categorical]
    telling = [columns[name] for name in (*numbers, *measured, *roles.instruments)]
    cells = Cells(columns, rows, table.separator, file.decimal, telling)

    def exact(name: str) -> list[str | None]:
        """Ids and an export's labels: "NA" and "na" are two, and neither is missing."""
        texts = [None if cell in (None, "") else label(cell) for cell in columns[name]]
        is_escaped = roles.is_export and table.separator
        return [text and unescaped(text) for text in texts] if is_escaped else texts

    labels = exact if roles.is_export else cells.labels
    data: dict[str, Any] = {}
    if roles.user in columns:
        ids = exact(roles.user)
        data[roles.user] = ids if roles.is_export else [None if is_no_label(i) else i for i in ids]
    if roles.cluster:
        data[roles.cluster] = labels(roles.cluster)
    times = roles.order or ARRIVAL, roles.time_column if roles.is_timed else None
    data |= {name: cells.times(name) for name in columns if name in times}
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

    findings = reading_findings(table) + [warning("labels_merged", text) for text in cells.notes]
    for name in roles.controls:
        if missing := sum(cell is None or cell != cell for cell in data[name]):
            text = f"Covariate {name!r} is missing in {missing:,} rows, which were kept."
            findings.append(warning("covariate_missing", text))
    return data, roles, findings


def reading_findings(table: Table) -> list[Finding]:
    """Once its rows have been read."""
    findings = [warning("row_skipped", text) for text in table.notes]
    text = "The file is not UTF-8 and was read as Windows-1252; --encoding overrides that."
    return findings + [warning("encoding_guessed", text)] * table.guessed_encoding
