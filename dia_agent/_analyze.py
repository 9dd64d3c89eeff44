"""Analysis of data that is already in hand."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import _limits
from ._columns import by_prefix, column_names, pick, to_categories, to_covariates, to_numbers
from ._errors import InputError, shown
from ._estimator import Estimator
from ._experiment import check_estimator
from ._files.study import DataFile, read_study
from ._inference.estimate import Estimate
from ._inference.infer import infer
from ._models.information import at
from ._models.samples import Array, Rows, Samples, chunks
from ._values import check_level, label


def analyze(
    data: Any,
    instrument: str,
    treatment: str,
    outcome: str,
    covariates: Sequence[str] = (),
    probabilities: Mapping[Any, str] | str | None = None,
    *,
    effect_modifiers: Sequence[str] = (),
    categorical: Sequence[str] = (),
    estimator: str | Estimator | None = None,
    level: float = 0.95,
) -> Estimate:
    """Estimate the treatment's effect from a file, a data frame or a dict of columns.

    `probabilities` maps each instrument to the column of its assignment probability. With it, rows
    must be in order of arrival, and the result is the agent's. Without it, the data are taken as
    not adaptive, and `effect` and `std_error` are textbook 2SLS with the HC0 sandwich.

    Rows without an instrument, a treatment or an outcome are left out, and counted in `warnings`.
    """
    covariates, effect_modifiers, categorical = (
        [names] if isinstance(names, str) else list(() if names is None else names)
        for names in (covariates, effect_modifiers, categorical)
    )
    notes = []
    if file := as_file(data):
        roles = instrument, treatment, outcome
        study = read_study(file, roles, covariates, effect_modifiers, categorical, probabilities)
        data, probabilities, notes = study.data, study.probabilities, study.notes
        covariates, effect_modifiers = study.covariates, study.effect_modifiers
        estimator = estimator or study.estimator
    elif isinstance(probabilities, str):
        probabilities = by_prefix(column_names(data), probabilities, "the data")
    estimator = estimator or "2sls"
    effect_modifiers = list(dict.fromkeys(effect_modifiers))
    names = list(dict.fromkeys([*covariates, *effect_modifiers, *categorical]))
    for name, uses in Counter([instrument, treatment, outcome, *names]).items():
        if uses > 1 and not (name == instrument == treatment and uses == 2):
            raise InputError(f"column {shown(name)} is given for two roles: give it one")
    check_estimator(estimator)
    level = check_level(level)

    enrolled, count = to_samples(
        data, instrument, treatment, outcome, names, probabilities, categorical
    )
    result = infer(enrolled, estimator, effect_modifiers, level)
    if result.n < count:
        left_out = (
            f"{count - result.n:,} of {count:,} rows were left out: "
            "their instrument, treatment or outcome is missing."
        )
        notes = [left_out, *notes]
    return replace(result, warnings=(*result.warnings, *notes))


def as_file(data: object) -> DataFile | None:
    if isinstance(data, str | os.PathLike):
        return DataFile(data)
    return data if isinstance(data, DataFile) else None


def to_samples(
    data: Any,
    instrument: str,
    treatment: str,
    outcome: str,
    covariates: Sequence[str] = (),
    probabilities: Mapping[Any, str] | None = None,
    categorical: Sequence[str] = (),
) -> tuple[Samples, int]:
    """The rows that have an instrument, and the number of all rows."""
    arms = to_categories(pick(data, instrument))
    count = len(arms.codes)
    instruments = arms.levels if probabilities is None else tuple(map(label, probabilities))
    if len(instruments) > _limits.INSTRUMENTS:
        raise InputError(
            f"column {instrument!r} has {len(instruments):,} different values and the limit is "
            f"{_limits.INSTRUMENTS:,}: the instrument is a category, so group its values"
        )
    for name in set(arms.levels) - set(instruments):
        raise InputError(
            f"instrument {shown(name)} has no entry in probabilities: name a column for each"
        )
    kinds = {name: "category" if name in categorical else None for name in covariates}
    enrolled = Samples(
        instruments=instruments or ("",),
        instrument=arms.recoded(instruments),
        treatment=to_numbers(pick(data, treatment, count), treatment),
        outcome=to_numbers(pick(data, outcome, count), outcome),
        covariates=to_covariates(data, kinds, count),
        probabilities=None,
    )
    if probabilities is not None:
        columns = {
            name: to_numbers(pick(data, name, count), name) for name in probabilities.values()
        }
        source = _probabilities([columns[name] for name in probabilities.values()], enrolled)
        enrolled = replace(enrolled, probabilities=source)
    if (arms.codes < 0).any():
        enrolled = enrolled.take(np.flatnonzero(arms.codes >= 0))
    return enrolled, count


def _probabilities(columns: list[Array], samples: Samples) -> Callable[[Rows], Array]:
    """The rows' probabilities, after a check that each row is a distribution that drew its arm."""
    if len(columns) < 2:
        raise InputError("probabilities names fewer than two instruments: name a column for each")

    def table(rows: Rows) -> Array:
        return np.array([column[rows] for column in columns]).T

    rounded = False
    for rows in chunks(0, len(samples), len(columns)):
        chances, instrument = table(rows), samples.instrument[rows]
        off = np.abs(chances.sum(axis=1) - 1)
        fine = (off < 0.011) & (chances.min(axis=1) >= 0) & (at(chances, instrument) > 0)
        if (wrong := ~fine & (instrument >= 0)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"row {rows.start + row + 1} has the probabilities {shown(chances[row].tolist())}: "
                "none may be negative or missing, they must sum to 1, and that of the row's own "
                f"instrument {samples.instruments[instrument[row]]!r} must be above 0"
            )
        rounded |= bool((off > 1e-12).any())

    def normalized(rows: Rows) -> Array:
        chances = table(rows)
        chances /= chances.sum(axis=1, keepdims=True)
        return chances

    return normalized if rounded else table
