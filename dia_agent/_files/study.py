"""A file as the arguments of `analyze`. An export brings its own probabilities and settings."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._columns import by_prefix
from .._errors import InputError, shown
from .._values import label
from .cells import Cells
from .export_format import PROBABILITY_PREFIX, SETTINGS, unescaped
from .table import Table
from .text import key


@dataclass(frozen=True)
class DataFile:
    """A file for `analyze` or `plan`, with what its content cannot tell. A path alone will do too.

    Args:
        encoding: of a text file that is not Unicode, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        sheet: of a workbook in which several have the columns.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Study:
    data: dict[str, Any]
    covariates: list[str]
    effect_modifiers: list[str]
    estimator: str
    probabilities: dict[str, str] | None
    notes: list[str]


def read_study(
    file: DataFile,
    roles: tuple[str, str, str],
    covariates: Sequence[str] = (),
    effect_modifiers: Sequence[str] = (),
    categorical: Sequence[str] = (),
    probabilities: Mapping[Any, str] | str | None = None,
) -> Study:
    """`roles` are the instrument, treatment and outcome columns."""
    path, (instrument, treatment, outcome) = Path(file.path), roles
    named = list(dict.fromkeys([*covariates, *effect_modifiers, *categorical]))
    table = Table.open(path, [*roles, *named], file.encoding, file.sheet)
    exported = SETTINGS in table.headers
    probabilities = probabilities or (PROBABILITY_PREFIX if exported else {})
    if isinstance(probabilities, str):
        probabilities = by_prefix(table.headers, probabilities, path)
    chances = {label(name): header for name, header in probabilities.items()}
    everything = [header for header in table.headers if header] if exported else []
    rows, columns = table.read([*roles, *named, *chances.values(), *everything])

    settings = _settings(columns.pop(SETTINGS, []), path)
    kinds = {key(name): kind for name, kind in settings["covariates"].items()}
    named = named or list(settings["covariates"])
    if not effect_modifiers:
        modifiers = {key(name) for name in settings["effect_modifiers"]}
        effect_modifiers = [name for name in named if key(name) in modifiers]
    for name in named:
        table.position(name)
    measured = [name for name in named if kinds.get(key(name)) != "category"]
    measured = [name for name in measured if name not in categorical]
    numeric = {name: columns[name] for name in (treatment, outcome, *measured, *chances.values())}
    cells = Cells(columns, rows, table.separator, file.decimal, numeric.values())

    def labels(name: str) -> list[str | None]:
        if not exported:
            return cells.labels(name)
        # An export's labels are exact: "NA" and "na" are two categories, and neither is missing.
        texts = [None if cell in (None, "") else label(cell) for cell in columns[name]]
        return [text and unescaped(text) for text in texts] if table.separator else texts

    data: dict[str, Any] = {instrument: labels(instrument)}
    data |= {name: cells.numbers(name) for name in (treatment, outcome, *chances.values())}
    data |= {name: cells.covariate(name) if name in measured else labels(name) for name in named}
    if exported and "arrival" in columns:  # Somebody may have sorted the sheet.
        order = np.argsort(cells.numbers("arrival"), kind="stable")
        data = {
            name: np.array(v, object if isinstance(v, list) else float)[order]
            for name, v in data.items()
        }
    if chances and not exported:
        spelling = {key(name): name for name in set(data[instrument]) if name}
        chances = {spelling.get(key(name), name): header for name, header in chances.items()}

    notes = table.notes + cells.notes
    if table.guessed_encoding:
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252; --encoding overrides that."
        )
    for name in named:
        if missing := sum(cell is None or cell != cell for cell in data[name]):
            notes.append(f"Covariate {name!r} is missing in {missing:,} rows, which were kept.")
    return Study(data, named, list(effect_modifiers), settings["estimator"], chances or None, notes)


def _settings(column: Sequence[Any], path: Path) -> dict[str, Any]:
    text = next((cell for cell in column if cell), None)
    if text is None:
        return {"covariates": {}, "effect_modifiers": [], "estimator": "2sls"}
    try:
        given = json.loads(text)
        return {
            "covariates": dict(given["covariates"]),
            "effect_modifiers": list(given["effect_modifiers"]),
            "estimator": str(given["estimator"]),
        }
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"the column {SETTINGS} of {path} holds {shown(text)}: export again, or delete it"
        ) from None
