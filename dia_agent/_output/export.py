"""The log as one table, in CSV, JSON Lines or Parquet. See docs/reference/files.md."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from .._base.errors import InputError
from .._base.install import naming_the_install
from .._data.files.export_format import FORMULA_MARKS, PROBABILITY_PREFIX, SETTINGS, all_escaped
from .._decision.progress import Progress
from .._definition.experiment import Experiment
from .._log.read.snapshot import Snapshot
from .._models.data.samples import Array, Categories, chunks
from .._models.policy.information import at

EXTRA_COLUMNS = ("unit_id", "policy_version")
"""What a snapshot must hold to be exported."""

Columns = dict[str, list[Any]]
Writer = Callable[[IO[bytes], dict[str, str], Iterable[Columns]], None]

_SO_FAR = "_so_far"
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


def writer(format: str) -> Writer:
    writers = {"csv": _csv, "jsonl": _json_lines, "ndjson": _json_lines, "parquet": _parquet}
    if format.lower() not in writers:
        raise InputError(
            f"the format {format!r} is unknown: give the format (--format) csv, jsonl or parquet"
        )
    return writers[format.lower()]


def column_types(experiment: Experiment) -> dict[str, str]:
    """The columns in order, with their Arrow types."""
    headers = _covariate_headers(experiment)
    has_window = experiment.outcome_window or experiment.treatment_window
    types = {
        name: kind
        for name, kind in _OWN.items()
        if name != SETTINGS and (has_window or not name.endswith(_SO_FAR))
    }
    for name, header in headers.items():
        types[header] = "double" if experiment.covariates[name] == "number" else "string"
    for name, header in _metric_headers(experiment).items():
        types[header] = "double"
        if experiment.metrics[name].window is not None:
            types[header + _SO_FAR] = "double"
    types |= {PROBABILITY_PREFIX + name: "double" for name in experiment.instruments}
    types[SETTINGS] = "string"
    return types


def pieces(data: Snapshot, progress: Callable[[float], None]) -> Iterator[Columns]:
    settings = _settings(data)
    for rows in chunks(0, len(data.enrolled), len(column_types(data.experiment))):
        yield columns(data, rows, settings)
        progress(rows.stop / len(data.enrolled))


def _covariate_headers(experiment: Experiment) -> dict[str, str]:
    """Each covariate's own name, with "x_" before it where that would clash or be a formula."""
    headers: dict[str, str] = {}
    for name in experiment.covariates:
        taken = {*_OWN, *headers.values(), *experiment.covariates.keys() - {name}}
        headers[name] = _free(name, "x_", taken)
    return headers


def _metric_headers(experiment: Experiment) -> dict[str, str]:
    """The same with "m_"."""
    headers: dict[str, str] = {}
    taken = {*_OWN, *_covariate_headers(experiment).values()}
    taken |= {header.removesuffix(_SO_FAR) for header in taken}
    for name in experiment.metrics:
        header = headers[name] = _free(name, "m_", taken)
        taken |= {header, header + _SO_FAR, header.removesuffix(_SO_FAR)}
    return headers


def _free(header: str, prefix: str, taken: set[str]) -> str:
    while header in taken or header.startswith((PROBABILITY_PREFIX, *FORMULA_MARKS)):
        header = prefix + header
    return header


def columns(data: Snapshot, rows: slice, settings: list[str] | None = None) -> Columns:
    experiment, enrolled = data.experiment, data.enrolled
    headers, settings = _covariate_headers(experiment), settings or _settings(data)
    extra = {name: values[rows] for name, values in data.extra.items()}
    propensities, instrument = data.history.probabilities(rows), enrolled.instrument[rows]
    treatment, outcome = enrolled.treatment[rows], enrolled.outcome[rows]
    columns: Columns = {
        "arrival": data.arrival[rows].tolist(),
        "unit_id": extra["unit_id"],
        "assigned_at": [
            datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
            for seconds in data.assigned_at[rows].tolist()
        ],
        "instrument": [experiment.instruments[z] for z in instrument],
        "probability": at(propensities, instrument).tolist(),
        "policy_version": extra["policy_version"],
        "treatment": _with_none(treatment),
        "outcome": _with_none(outcome),
        "complete": (~np.isnan(treatment + outcome)).tolist(),
        "treatment_so_far": _with_none(data.values["treatment"].so_far[rows]),
        "outcome_so_far": _with_none(data.values["outcome"].so_far[rows]),
        SETTINGS: [settings[z] for z in instrument],
    }
    for name, column in enrolled.covariates[rows].columns.items():
        if isinstance(column, Categories):
            levels = (*column.levels, None)
            columns[headers[name]] = [levels[code] for code in column.codes]
        else:
            columns[headers[name]] = _with_none(column)
    for name, header in _metric_headers(experiment).items():
        columns[header] = _with_none(data.values[name].final[rows])
        columns[header + _SO_FAR] = _with_none(data.values[name].so_far[rows])
    for z, name in enumerate(experiment.instruments):
        columns[PROBABILITY_PREFIX + name] = propensities[:, z].tolist()
    return {name: columns[name] for name in column_types(experiment)}


def _settings(data: Snapshot) -> list[str]:
    """For the rows of each instrument. Every row has them, so that any subset does."""
    experiment, components = data.experiment, data.enrolled.nudges.features
    headers = _covariate_headers(experiment)
    values = {"outcome": "outcome"} | _metric_headers(experiment)
    caps = {header: experiment._value(name).cap for name, header in values.items()}
    settings = {
        "covariates": {
            headers[name]: "number" if kind == "number" else "category"
            for name, kind in experiment.covariates.items()
        },
        "effect_modifiers": [headers[name] for name in experiment.effect_modifiers],
        "estimator": experiment.estimator if isinstance(experiment.estimator, str) else "2sls",
        "planned_users": data.planned.budget,
        "has_ended": Progress.of(data).horizon(data.planned.budget).is_reached,
    }
    settings |= experiment.model_dump(include={"control"}, exclude_defaults=True)
    if caps := {header: cap for header, cap in caps.items() if cap is not None}:
        settings["caps"] = caps
    own = (
        {} if components is None else {"components": {name: components[z].round(9).tolist()}}
        for z, name in enumerate(experiment.instruments)
    )
    return [json.dumps(settings | one, separators=(",", ":")) for one in own]


def _with_none(values: Array) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


def _csv(file: IO[bytes], types: dict[str, str], pieces: Iterable[Columns]) -> None:
    def write(rows: Iterable[Iterable[Any]]) -> None:
        # Lines end as the shell's tools expect. The writer's own ending makes it quote any break.
        lines: list[str] = []
        csv.writer(SimpleNamespace(write=lines.append)).writerows(rows)
        file.write("".join([f"{line[:-2]}\n" for line in lines]).encode())

    write([all_escaped([*types])])
    for piece in pieces:
        cells = [
            all_escaped(piece[name]) if kind == "string" else piece[name]
            for name, kind in types.items()
        ]
        write(zip(*cells, strict=True))


def _json_lines(file: IO[bytes], types: dict[str, str], pieces: Iterable[Columns]) -> None:
    for piece in pieces:
        for row in zip(*piece.values(), strict=True):
            file.write(f"{json.dumps(dict(zip(types, row, strict=True)))}\n".encode())


def _parquet(file: IO[bytes], types: dict[str, str], pieces: Iterable[Columns]) -> None:
    with naming_the_install():
        import pyarrow
        from pyarrow import parquet

    schema = pyarrow.schema(list(types.items()))
    with parquet.ParquetWriter(file, schema) as writer:
        for piece in pieces:
            writer.write_table(pyarrow.table(piece, schema=schema))
