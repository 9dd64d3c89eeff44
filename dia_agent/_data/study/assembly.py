"""The steps from what `analyze` is given to the samples that it estimates from."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.errors import InputError, shown
from ..._models.data.nudges import Nudges
from ..._models.data.samples import Array, Categories, Rows, Samples, chunks
from ..._models.policy.information import at
from ..._results.findings import Finding, warning
from ..columns import column_names, pick, to_categories, to_covariates, to_numbers
from ..files.data_file import DataFile
from ..files.export_format import PROBABILITY_PREFIX, SETTINGS
from ..files.roles import Roles
from ..frames import as_columns
from ..selection import Selection
from .instruments import read_instruments
from .order import arranged, arrival_times, assignment_times
from .repeats import looks_doubled, repeated_users

# Probabilities that were rounded to two decimals may miss 1 by this much.
_ROUNDING = 0.011
_EVERYTHING = Selection()
_NO_SETTINGS = warning(
    "settings_missing",
    f"This looks like an export, and no row has its {SETTINGS}, which earlier releases wrote in "
    "the first row alone. So only the covariates and the control that you name are used. Name "
    "them, or export again.",
)


@dataclass(frozen=True)
class Study:
    samples: Samples
    """The rows that have an instrument."""
    roles: Roles
    rows: int
    """All rows, but for a user's repeats and those that were set aside."""
    findings: list[Finding]
    users: int
    """Those with an instrument, before any were set aside."""
    kept: Array
    """Which of those are the samples, in order."""
    selection: Selection
    arrival: Array | None
    """The samples' numbers in their log, if they are a whole export."""


def read_study(data: Any, roles: Roles, selection: Selection = _EVERYTHING) -> Study:
    roles.check()
    data, roles, findings = _columns(data, roles)
    roles.check()  # An export may have added to them.
    if roles.is_export and roles.estimator is None:
        findings.append(_NO_SETTINGS)
    count = len(pick(data, roles.instruments[0]))
    names, cells, columns, notes = read_instruments(data, roles, count)
    kinds = {name: "category" if name in roles.categorical else None for name in roles.controls}
    samples = Samples(
        instruments=names or ("",),
        instrument=cells,
        treatment=to_numbers(pick(data, roles.treatment, count), roles.treatment),
        outcome=to_numbers(pick(data, roles.outcome, count), roles.outcome),
        covariates=to_covariates(data, kinds, count),
        probabilities=None,
        nudges=_nudges(names, roles),
        cluster=None if roles.cluster is None else _clusters(data, roles.cluster, count),
        instrument_columns=columns,
    )
    if roles.probabilities is None:
        findings += _unused_probabilities(data, names)
    else:
        propensities = [
            to_numbers(pick(data, name, count), name) for name in roles.probability_columns.values()
        ]
        samples = replace(samples, probabilities=_probabilities(propensities, samples))
    findings += _lone_strata(samples)

    kept = np.ones(count, bool)
    if roles.user is not None and roles.user in column_names(data):
        users = to_categories(pick(data, roles.user, count)).codes
        samples, kept, repeats = repeated_users(samples, users, roles)
        findings += repeats
    elif roles.cluster is None:
        findings += looks_doubled(samples.outcome)
    rows = np.flatnonzero(kept & (cells >= 0))
    if len(rows) < count:
        samples = samples.take(rows)
    arrival, chosen = arrival_times(data, roles, samples, rows, count), np.arange(len(rows))
    if selection:
        times = assignment_times(data, roles, count)[rows] if roles.is_timed else None
        everybody = samples
        samples, chosen = _selected(samples, selection, times, roles)
        selection = selection.among(everybody)
    samples, disorder = arranged(samples, None if arrival is None else arrival[chosen])
    places = chosen if arrival is None else np.sort(np.argsort(arrival.argsort())[chosen])
    left = int(kept.sum()) - len(rows) + len(chosen)
    numbers = None if selection else _numbers_in_log(arrival, roles)
    findings += disorder + notes
    return Study(samples, roles, left, findings, len(rows), places, selection, numbers)


def _numbers_in_log(arrival: Array | None, roles: Roles) -> Array | None:
    """Erasures leave gaps. If most numbers are missing, the export was filtered."""
    if arrival is None or not roles.is_export or roles.order is not None:
        return None
    is_whole = ((arrival >= 1) & (arrival <= 2 * len(arrival))).all()
    return np.sort(arrival).astype(np.int64) if is_whole else None


def _selected(
    samples: Samples, selection: Selection, times: Array | None, roles: Roles
) -> tuple[Samples, Array]:
    is_simple = samples.instrument_columns is None
    if not is_simple and set(selection.without) - set(samples.covariates.columns):
        raise InputError(
            f"without names {shown(list(selection.without))}, and the instruments are several "
            "columns or amounts: filter the rows yourself"
        )
    selection.check(samples.instruments, samples.covariates.kinds())
    rows = selection.rows(samples, times)
    samples = selection.applied(samples, rows)
    own = replace(roles, filters=()).controls
    names = [name for name in samples.covariates.columns if name in own]
    return replace(samples, covariates=samples.covariates.only(names)), rows


def _columns(data: Any, roles: Roles) -> tuple[Any, Roles, list[Finding]]:
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        from .from_file import read_columns  # Loads pyarrow, which columns in hand do not need.

        return read_columns(data, roles)
    data = as_columns(data)
    names = column_names(data)
    roles = roles.among(names, "the data")
    if SETTINGS in names:
        roles = roles.with_settings(np.asarray(data[SETTINGS], object), "the data")
    return data, roles, []


def _nudges(instruments: tuple[str, ...], roles: Roles) -> Nudges:
    if roles.control is not None and roles.control not in instruments:
        raise InputError(f"control is {shown(roles.control)}: name one of {shown(instruments)}")
    is_described = set(instruments) - {roles.control} <= set(roles.features)
    nudges = Nudges.of(instruments, roles.control, roles.features if is_described else {})
    if not roles.components:
        return nudges
    unknown = [0.0] * len(next(iter(roles.components.values())))
    components = np.array([roles.components.get(name, unknown) for name in instruments])
    return replace(nudges, features=components)


def _clusters(data: Any, name: str, count: int) -> Array:
    codes = to_categories(pick(data, name, count)).codes
    if (codes < 0).any():
        raise InputError(
            f"column {name!r} is empty in row {(codes < 0).argmax() + 1}: give every row its "
            "cluster, and one of its own to a user who has none"
        )
    return codes


def _unused_probabilities(data: Any, instruments: tuple[str, ...]) -> list[Finding]:
    columns = [PROBABILITY_PREFIX + name for name in instruments]
    if not columns or not set(columns) <= set(column_names(data)):
        return []
    if all(
        len(to_categories(data[name][:: len(data[name]) // 999 + 1]).levels) < 2 for name in columns
    ):
        return []
    text = (
        f"Columns such as {columns[0]!r} look like probabilities that vary, and were not used. "
        f'If they are, this result is biased: pass probabilities="{PROBABILITY_PREFIX}".'
    )
    return [warning("probabilities_unused", text)]


def _lone_strata(samples: Samples) -> list[Finding]:
    """2SLS learns nothing from a user who is the only one of their category."""
    findings = []
    for name, column in samples.covariates.columns.items():
        if isinstance(column, Categories) and samples.probabilities is None:
            alone = int((np.bincount(column.codes + 1) == 1).sum())
            if alone > 0.2 * len(samples) > 4:
                text = (
                    f"Covariate {name!r} was read as categories, and {alone:,} rows are alone in "
                    "theirs and so tell nothing. If it is an id or a time, leave it out or make it "
                    "a number."
                )
                findings.append(warning("lone_strata", text))
    return findings


def _probabilities(columns: list[Array], samples: Samples) -> Callable[[Rows], Array]:
    """The rows' probabilities, after a check that each row is a distribution that drew its arm."""
    if len(columns) < 2:
        raise InputError("probabilities names fewer than two instruments: name a column for each")

    def table(rows: Rows) -> Array:
        return np.array([column[rows] for column in columns]).T

    rounded = False
    for rows in chunks(0, len(samples), len(columns)):
        propensities, instrument = table(rows), samples.instrument[rows]
        off = np.abs(propensities.sum(axis=1) - 1)
        fine = (
            (off < _ROUNDING) & (propensities.min(axis=1) >= 0) & (at(propensities, instrument) > 0)
        )
        if (wrong := ~fine & (instrument >= 0)).any():
            row = int(wrong.argmax())
            given = shown(propensities[row].tolist())
            raise InputError(
                f"row {rows.start + row + 1} has the probabilities {given}: "
                "none may be negative or missing, they must sum to 1, and that of the row's own "
                f"instrument {samples.instruments[instrument[row]]!r} must be above 0"
            )
        rounded |= bool((off > 1e-12).any())

    def normalized(rows: Rows) -> Array:
        propensities = table(rows)
        propensities /= propensities.sum(axis=1, keepdims=True)
        return propensities

    return normalized if rounded else table
