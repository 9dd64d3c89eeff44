"""The group of users, in plain conditions, among whom some value is clearly highest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.display import number
from ..._models.data.samples import Array, Categories, Covariates

# A reader can follow so many conditions, and each must explain this much more of the variance.
_MOST_CONDITIONS, _LEAST_GAIN = 3, 0.05
_THRESHOLDS, _MOST_LEVELS = 40, 64
# Neighbouring thresholds pick nearly the same users, so all of them count as this many.
_DISTINCT_THRESHOLDS = 15
# A category's levels that a sentence can list.
_LISTED = 6


class Test(NamedTuple):
    words: str
    passes: Callable[[Covariates], Array]
    choices: float
    """About how many distinct tests on its covariate it was picked from."""


Group = tuple[Test, ...]


def members(group: Group, users: Covariates) -> Array:
    return np.asarray(np.logical_and.reduce([test.passes(users) for test in group]))


def log_choices(group: Group, users: Covariates) -> float:
    """The logarithm of how many groups could have been picked in its place."""
    covariates = len(users.columns) + len(users.eligible)
    return sum(math.log(covariates * test.choices) for test in group)


def highest_group(users: Covariates, values: Array, instruments: Sequence[str]) -> Group:
    """Empty if the values hardly differ. It is grown one condition at a time."""
    tests = [*_tests(users, values, instruments)]
    if not (tests and np.ptp(values) > 1e-9 * np.abs(values).max()):
        return ()
    passed, centred = np.array([test.passes(users) for test in tests]), values - values.mean()

    def best(beside: list[int]) -> tuple[int, float]:
        """The condition to add to these, and the share of the variance that all then explain."""
        inside = passed & passed[beside].all(axis=0)
        count, excess = inside.sum(axis=1), (inside @ centred).clip(0)
        explained = excess**2 / np.maximum(count * (1 - count / len(values)), 1)
        return int(explained.argmax()), float(explained.max() / (centred @ centred))

    chosen: list[int] = []
    so_far = 0.0
    for _ in range(_MOST_CONDITIONS):
        test, explained = best(chosen)
        if explained < so_far + _LEAST_GAIN:
            break
        chosen, so_far = [*chosen, test], explained
    for _ in range(len(chosen)):  # The first thresholds were chosen without the later conditions.
        chosen = [*chosen[1:], best(chosen[1:])[0]]
    return tuple(tests[index] for index in sorted(set(chosen)))


def _tests(users: Covariates, values: Array, instruments: Sequence[str]) -> Iterator[Test]:
    for name, column in users.columns.items():
        if isinstance(column, Categories):
            yield from _of_category(name, column, values)
        else:
            yield from _of_number(name, column)
    for z in users.eligible:
        for verb, flag in (("can", True), ("cannot", False)):
            yield Test(f"who {verb} get {instruments[z]!r}", partial(_has_flag, z, flag), 2)


def _of_number(name: str, column: Array) -> Iterator[Test]:
    known = column[~np.isnan(column)]
    distinct = np.unique(known)

    def test(words: str, passes: Callable[[Array], Array]) -> Test:
        choices = min(2 * len(distinct), _DISTINCT_THRESHOLDS) + 1
        return Test(f"whose {name} is {words}", lambda users: passes(users.numbers(name)), choices)

    if len(known) < len(column):
        yield test("missing", np.isnan)
        yield test("known", np.isfinite)
    if len(distinct) == 2:
        yield from (test(number(value), partial(np.equal, value)) for value in distinct)
    elif len(distinct):
        cuts = np.quantile(known, np.arange(1, _THRESHOLDS) / _THRESHOLDS, method="lower")
        # The group is the one that the words name, so thresholds are rounded as they are shown.
        digits = 3 + int(math.log10(max(np.abs(cuts).max() / (np.ptp(cuts) or np.inf), 1)))
        for cut in sorted({float(number(cut, digits).replace(",", "")) for cut in cuts}):
            yield test(f"at most {number(cut, digits)}", partial(np.greater_equal, cut))
            yield test(f"above {number(cut, digits)}", partial(np.less, cut))


def _of_category(name: str, column: Categories, values: Array) -> Iterator[Test]:
    """The few levels with the highest mean, or all but the few with the lowest."""
    levels = [level for level, _ in column.by_frequency()[:_MOST_LEVELS]]
    levels.sort(key=lambda level: -values[column.recoded([level]) == 0].mean())
    for count in range(1, len(levels)):
        is_among = 2 * count <= len(levels)
        listed = sorted(levels[:count] if is_among else levels[count:], key=str)
        if len(listed) <= _LISTED:
            words = " or ".join("missing" if level is None else repr(level) for level in listed)
            verb = "is" if is_among else "is not"
            passes = partial(_has_level, name, listed, is_among)
            yield Test(f"whose {name} {verb} {words}", passes, math.comb(len(levels), count))


def _has_level(name: str, levels: list[str | None], is_among: bool, users: Covariates) -> Array:
    return np.asarray((users.categories(name).recoded(levels) >= 0) == is_among)


def _has_flag(instrument: int, flag: bool, users: Covariates) -> Array:
    return np.asarray(users.eligible[instrument] == flag)
