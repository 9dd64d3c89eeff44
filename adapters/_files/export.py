"""The log as one table, in CSV, JSON Lines or Parquet. docs/files.md describes the columns."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from typing import IO, Any

import numpy as np

from dia_agent._experiment import Experiment
from dia_agent._log.reader import Snapshot
from dia_agent._stats.information import at
from dia_agent._stats.samples import Array, Categories, chunks

SETTINGS = "dia_settings"
PROBABILITY_PREFIX = "p_"
EXTRA_COLUMNS = ("seq", "unit_id", "assigned_at", "policy_version", "treatment", "outcome")
FORMATS = ("csv", "jsonl", "parquet")
# A spreadsheet runs a cell that starts like a formula. An apostrophe makes it text, and is itself
# escaped so that reading can undo this.
_RISKY = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")

_OWN = {
    "arrival": "int64",
    "unit_id": "string",
    "assigned_at": "string",
    "instrument": "string",
    "probability": "double",
    "policy_version": "int64",
    "treatment": "double",
    "outcome": "double",
    "complete": "bool",
    "treatment_so_far": "double",
    "outcome_so_far": "double",
    SETTINGS: "string",
}


def unescaped(cell: str) -> str:
    return cell.removeprefix("'")


def export(
    data: Snapshot,
    experiment: Experiment,
    file: IO[bytes],
    form: str,
    advance: Callable[[float], None],
) -> None:
    """`data` must hold `EXTRA_COLUMNS`."""
    headers = _covariate_headers(experiment)
    types = {
        name: kind
        for name, kind in _OWN.items()
        if name != SETTINGS and (experiment.outcome_window or not name.endswith("_so_far"))
    }
    for name, header in headers.items():
        types[header] = "double" if experiment.covariates[name] == "number" else "string"
    types |= {PROBABILITY_PREFIX + name: "double" for name in experiment.instruments}
    types[SETTINGS] = "string"

    def pieces() -> Iterator[list[list[Any]]]:
        for rows in chunks(0, len(data.everyone), len(types)):
            columns = _columns(data, experiment, headers, rows)
            yield [columns[name] for name in types]
            advance(rows.stop / len(data.everyone))

    {"csv": _csv, "jsonl": _json_lines, "parquet": _parquet}[form](file, types, pieces())


def _covariate_headers(experiment: Experiment) -> dict[str, str]:
    """Each covariate's own name, with "x_" before it where that would clash or be a formula."""
    headers: dict[str, str] = {}
    for name in experiment.covariates:
        header = name
        taken = {*_OWN, *headers.values(), *experiment.covariates.keys() - {name}}
        while header in taken or header.startswith((PROBABILITY_PREFIX, *_RISKY)):
            header = f"x_{header}"
        headers[name] = header
    return headers


def _columns(
    data: Snapshot, experiment: Experiment, headers: dict[str, str], rows: slice
) -> dict[str, list[Any]]:
    everyone, extra = data.everyone, {name: values[rows] for name, values in data.extra.items()}
    chances, instrument = data.history.probabilities(rows), everyone.instrument[rows]
    treatment, outcome = everyone.treatment[rows], everyone.outcome[rows]
    columns: dict[str, list[Any]] = {
        "arrival": extra["seq"],
        "unit_id": extra["unit_id"],
        "assigned_at": [
            datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
            for seconds in extra["assigned_at"]
        ],
        "instrument": [experiment.instruments[z] for z in instrument],
        "probability": at(chances, instrument).tolist(),
        "policy_version": extra["policy_version"],
        "treatment": _with_none(treatment),
        "outcome": _with_none(outcome),
        "complete": (~np.isnan(treatment + outcome)).tolist(),
        "treatment_so_far": extra["treatment"],
        "outcome_so_far": extra["outcome"],
        SETTINGS: [None] * len(instrument),
    }
    for name, column in everyone.covariates[rows].columns.items():
        if isinstance(column, Categories):
            levels = (*column.levels, None)
            columns[headers[name]] = [levels[code] for code in column.codes]
        else:
            columns[headers[name]] = _with_none(column)
    for z, name in enumerate(experiment.instruments):
        columns[PROBABILITY_PREFIX + name] = chances[:, z].tolist()
    if rows.start == 0:
        settings = {
            "covariates": {
                headers[name]: "number" if kind == "number" else "category"
                for name, kind in experiment.covariates.items()
            },
            "effect_modifiers": [headers[name] for name in experiment.effect_modifiers],
            "estimator": experiment.estimator if isinstance(experiment.estimator, str) else "2sls",
        }
        columns[SETTINGS][0] = json.dumps(settings)
    return columns


def _with_none(values: Array) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


def _csv(file: IO[bytes], types: dict[str, str], pieces: Iterable[list[list[Any]]]) -> None:
    def write(rows: Iterable[Iterable[Any]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        file.write(text.getvalue().encode())

    write([types])
    for columns in pieces:
        for index, kind in enumerate(types.values()):
            if kind == "string":
                cells = columns[index]
                columns[index] = [f"'{c}" if c and c.startswith(_RISKY) else c for c in cells]
        write(zip(*columns, strict=True))


def _json_lines(file: IO[bytes], types: dict[str, str], pieces: Iterable[list[list[Any]]]) -> None:
    for columns in pieces:
        for row in zip(*columns, strict=True):
            file.write(f"{json.dumps(dict(zip(types, row, strict=True)))}\n".encode())


def _parquet(file: IO[bytes], types: dict[str, str], pieces: Iterable[list[list[Any]]]) -> None:
    import pyarrow
    from pyarrow import parquet

    schema = pyarrow.schema(list(types.items()))
    with parquet.ParquetWriter(file, schema) as writer:
        for columns in pieces:
            writer.write_table(pyarrow.table(columns, schema=schema))
