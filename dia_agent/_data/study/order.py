"""The order of a study's rows.

The score's models are fitted on earlier rows, so a file that was sorted by nudge, treatment or
outcome would bias it. Rows whose order of arrival is not known are therefore put in one that
depends only on their content, and is as good as random.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._base.values import DAY, clean_time
from ..._models.data.samples import Array, Categories, Samples, chunks
from ..._models.policy.information import at
from ..._results.findings import Finding, warning
from ..columns import column_names, holds_numbers, pick, to_times
from ..files.roles import ARRIVAL, Roles

# A z statistic that a true order of arrival reaches once in some 300,000 studies.
_DISORDER = 4.5
# Covariates are strata if their combinations have this many rows on average.
_ROWS_A_STRATUM = 4


def arrival_times(
    data: Any, roles: Roles, samples: Samples, rows: Array, count: int
) -> Array | None:
    """From the column named, or else from "arrival" if that numbers the rows, as in an export.

    `samples` are those of the data's `rows`, of `count` in all.
    """
    if (order := roles.order) is not None:
        times = to_times(pick(data, order, count), order)[rows]
        if np.isnan(times).any():
            row = rows[np.isnan(times).argmax()] + 1
            raise InputError(f"column {order!r} is empty in row {row}: give every row its time")
        return times
    if ARRIVAL not in column_names(data) or not holds_numbers(data[ARRIVAL]):
        return None
    times = to_times(pick(data, ARRIVAL, count), ARRIVAL)[rows]
    is_numbering = (times == times.round()).all() and (np.diff(np.sort(times)) > 0).all()
    if not is_numbering or roles.is_export:
        return times if is_numbering else None
    # Nobody has vouched for this column, and it may be the order in which the outcomes arrived.
    is_credible = roles.probabilities is not None and not _is_sorted(samples.take(times.argsort()))
    return times if is_credible else None


def assignment_times(data: Any, roles: Roles, count: int) -> Array:
    """In seconds since 1970, or as they are if they are numbers of another kind."""
    name = roles.time_column
    if name is None:
        raise InputError("since and until need each user's time: name its column as order")
    column = pick(data, name, count)
    if not holds_numbers(column):
        return np.asarray(to_times(column, name) * DAY).round(6)
    times = to_times(column, name)
    latest = float(np.nanmax(times, initial=0))
    with suppress(InputError):  # They may be milliseconds.
        times = times / round(latest / (clean_time(latest, name) or math.inf) or 1)
    return times


def arranged(samples: Samples, arrival: Array | None) -> tuple[Samples, list[Finding]]:
    """The samples in order of arrival if that is known, with each cluster's rows together."""
    findings = []
    if arrival is None and _probabilities_change(samples):
        if samples.cluster is None and _is_sorted(samples):
            text = (
                "The probabilities change, and the rows cannot be in order of arrival: they look "
                "sorted by nudge, treatment or outcome. They were taken in a random order, which "
                "is approximate and hides drift. Sort by arrival, or name the column as order."
            )
            findings.append(warning("rows_sorted", text))
        else:
            arrival = np.arange(len(samples))
    samples = replace(samples, in_order=arrival is not None)
    if arrival is None:
        samples = samples.take(_neutral_order(samples))
    elif not (np.diff(arrival) > 0).all():
        neutral = _neutral_order(samples)  # For ties, such as the users of one date.
        samples = samples.take(neutral[np.argsort(arrival[neutral], kind="stable")])
    if samples.cluster is not None:
        _, first, codes = np.unique(samples.cluster, return_index=True, return_inverse=True)
        by_arrival = np.argsort(np.argsort(first))[codes]
        samples = replace(samples, cluster=by_arrival).take(np.argsort(by_arrival, kind="stable"))
    return samples, findings


def _neutral_order(samples: Samples) -> Array:
    """Sorted by content and then shuffled, so that every order of the rows gives the same one."""
    columns = [column for _, column in sorted(samples.covariates.columns.items())]
    keys = [column.codes if isinstance(column, Categories) else column for column in columns]
    keys.append(np.argsort(np.argsort(samples.instruments))[samples.instrument])
    if samples.probabilities is not None:
        parts = chunks(0, len(samples), len(samples.instruments))
        own = [at(samples.probabilities(rows), samples.instrument[rows]) for rows in parts]
        keys.insert(0, np.concatenate([np.zeros(0), *own]))
    order = np.lexsort([*keys, samples.treatment, samples.outcome])
    is_complete = samples.is_complete()[order]
    return np.append(np.random.default_rng(0).permutation(order[is_complete]), order[~is_complete])


def _probabilities_change(samples: Samples) -> bool:
    """False if they are the same for all rows, or for all rows of a stratum."""
    if samples.probabilities is None or not len(samples):
        return False
    arms = len(samples.instruments)
    direction = np.random.default_rng(0).random(arms)  # Rows that differ, differ along it.
    parts = chunks(0, len(samples), arms)
    summary = np.concatenate([samples.probabilities(rows) @ direction for rows in parts])

    def is_constant_within(strata: Array) -> bool:
        means = np.bincount(strata, summary) / np.bincount(strata)
        return bool(np.abs(summary - means[strata]).max() < 1e-9)

    strata = np.zeros(len(samples), np.intp)
    columns = [
        np.unique(column.codes if isinstance(column, Categories) else column, False, True)[1]
        for column in samples.covariates.columns.values()
    ]
    most = len(samples) / _ROWS_A_STRATUM
    if any(codes.max() < most and is_constant_within(codes) for codes in [strata, *columns]):
        return False
    for codes in sorted(columns, key=np.max):
        strata = np.unique(strata * (codes.max() + 1) + codes, return_inverse=True)[1]
        if strata.max() < most and is_constant_within(strata):
            return False
    return True


def _is_sorted(samples: Samples) -> bool:
    """In order of arrival, nothing about the row before predicts a user's draw."""
    assert samples.probabilities is not None
    samples = samples.complete()
    source, z, arms = samples.probabilities, samples.instrument, len(samples.instruments)
    if source is None or len(samples) < 2:
        return False
    counts = np.maximum(np.bincount(z, minlength=arms), 1)
    responses = [values - values.mean() for values in (samples.treatment, samples.outcome)]
    arm_means = [np.bincount(z, values, arms) / counts for values in responses]
    sums, squares = np.zeros((2, 3))
    for rows in chunks(1, len(samples), arms):
        propensities, before = source(rows), slice(rows.start - 1, rows.stop - 1)
        terms = [(z[rows] == z[before]) - at(propensities, z[before])]
        for values, means in zip(responses, arm_means, strict=True):
            terms.append((means[z[rows]] - propensities @ means) * values[before])
        sums += np.sum(terms, axis=1)
        squares += np.square(terms).sum(axis=1)
    # Only an excess counts: blocked randomization makes neighbours differ more than by chance.
    if (sums > _DISORDER * np.sqrt(squares)).any():
        return True
    steps = np.diff(samples.outcome)
    return bool(np.count_nonzero(steps) >= 10 and ((steps >= 0).all() or (steps <= 0).all()))
