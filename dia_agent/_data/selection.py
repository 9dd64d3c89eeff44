"""What an analyst sets aside: some users, some nudges or covariates, and the largest outcomes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.display import moment, number, when
from .._base.errors import InputError, shown
from .._base.text import key
from .._base.values import Kinds, clean_measurement, clean_time, label
from .._models.data.samples import Array, Categories, Column, Rows, Samples
from .._results.findings import Finding, note

# Below this, a time is a number of the user's own, such as a week's.
_LEAST_DATE = 1e8
_SAME = {"true": "1", "false": "0"}


class Between(NamedTuple):
    low: float
    high: float


Choice = Between | tuple[str | None, ...]


@dataclass(frozen=True)
class Selection:
    only: tuple[tuple[str, Choice], ...] = ()
    without: tuple[str, ...] = ()
    since: float | None = None
    until: float | None = None
    cap: float | None = None

    @classmethod
    def checked(
        cls, only: object, without: object, since: object, until: object, cap: object
    ) -> Selection:
        if not isinstance(only, Mapping | None):
            raise InputError(f'only is {shown(only)}: give a mapping such as {{"plan": ["pro"]}}')
        start, end = _time(since, "since"), _time(until, "until")
        if start is not None and end is not None and start >= end:
            raise InputError(f"since is {shown(since)}, not before until: swap them")
        return cls(
            only=tuple((name, _choice(name, values)) for name, values in (only or {}).items()),
            without=tuple(dict.fromkeys(map(label, () if without is None else _several(without)))),
            since=start,
            until=end,
            cap=None if cap is None else clean_measurement(cap, "cap"),
        )

    def __bool__(self) -> bool:
        return self != Selection()

    def check(self, instruments: Sequence[str], kinds: Kinds) -> None:
        for name, choice in self.only:
            if name not in kinds:
                raise InputError(
                    f"only names {shown(name)}, which is no covariate: name some of "
                    f"{shown(list(kinds))}. What came after the nudge cannot choose users"
                )
            if kinds[name] == "number" and not isinstance(choice, Between):
                _numbers(name, choice)
            elif kinds[name] != "number" and isinstance(choice, Between):
                raise InputError(
                    f"only gives a range for {name!r}, which has categories: list some"
                )
        for name in self.without:
            if name not in instruments and name not in kinds:
                raise InputError(
                    f"without names {shown(name)}: name some of the instruments "
                    f"{shown(list(instruments))}, or a covariate"
                )
        if len(set(instruments) - set(self.without)) < min(len(instruments), 2):
            raise InputError("without leaves fewer than two instruments to compare: name fewer")

    def among(self, samples: Samples) -> Selection:
        """With the categories whole again that a command line has split at their commas."""
        columns = samples.covariates.columns
        return replace(self, only=tuple((n, _rejoined(c, columns[n])) for n, c in self.only))

    def rows(self, samples: Samples, times: Array | None) -> Array:
        """Those that are kept. `times` are those of the assignments, if a limit needs them."""
        kept = np.array(self._arms(samples))[samples.instrument]
        for name, choice in self.among(samples).only:
            kept &= _is_chosen(samples.covariates.columns[name], name, choice)
        if times is not None:
            self._check_limits(times)
            kept &= self.is_in_time(times)
        return np.flatnonzero(kept)

    def is_in_time(self, times: Array, slack: float = 0) -> Array:
        """Whether each time, or any up to `slack` seconds earlier, lies between the limits."""
        since = -math.inf if self.since is None else self.since
        until = math.inf if self.until is None else self.until
        return np.asarray((times >= since) & (times - slack < until))

    def applied(self, samples: Samples, rows: Array) -> Samples:
        """Those rows, without the nudges and the covariates that are set aside or now constant."""
        if len(rows) < len(samples):
            samples = samples.take(rows)
        columns = samples.covariates.columns
        gone = [name for name, _ in self.only if _is_constant(columns[name])]
        gone += [name for name in self.without if name not in samples.instruments]
        covariates = samples.covariates.only([name for name in columns if name not in gone])
        arms, source = self._arms(samples), samples.probabilities
        if all(arms):
            return replace(samples, covariates=covariates)

        def probabilities(chosen: Rows) -> Array:
            assert source is not None
            return self.among_the_rest(samples, source(chosen))

        return replace(
            samples,
            instruments=tuple(name for name in samples.instruments if name not in self.without),
            instrument=np.cumsum(arms)[samples.instrument] - 1,
            covariates=covariates,
            probabilities=source and probabilities,
            nudges=samples.nudges.only(arms),
        )

    def among_the_rest(self, samples: Samples, propensities: Array) -> Array:
        """Each user's probabilities, given that they got none of the nudges that are set aside.

        That is what the users who stay were drawn from, whatever the policy had learned.
        """
        if all(arms := self._arms(samples)):
            return propensities
        rest = propensities[:, arms]
        return np.asarray(rest / np.maximum(rest.sum(axis=1, keepdims=True), 1e-300))

    def findings(self, kept: int, users: int) -> list[Finding]:
        if not self:
            return []
        parts = [f"only for users with {name} {_described(choice)}" for name, choice in self.only]
        parts += [f"without {name!r}" for name in self.without]
        for word, time in (("from", self.since), ("before", self.until)):
            parts += [] if time is None else [f"only for users assigned {word} {_moment(time)}"]
        parts += [] if self.cap is None else [f"with values capped at {number(self.cap, 6)}"]
        left_out = f" It sets aside {users - kept:,} of {users:,} users." * (kept < users)
        text = (
            f"This result is {'; '.join(parts)}.{left_out} That was chosen after the fact, and the "
            "intervals do not allow for the choice."
        )
        return [note("set_aside", text)]

    def _check_limits(self, times: Array) -> None:
        are_dates = bool((times > _LEAST_DATE).any())
        for name, limit in (("since", self.since), ("until", self.until)):
            if limit is not None and len(times) and (limit > _LEAST_DATE) != are_dates:
                kind = (
                    "a date such as 2026-01-31" if are_dates else f"a number such as {times[0]:.9g}"
                )
                raise InputError(
                    f"{name} is {_moment(limit)}, unlike the users' times: give {kind}"
                )

    def _arms(self, samples: Samples) -> list[bool]:
        return [name not in self.without for name in samples.instruments]


def _several(values: Any) -> list[Any]:
    is_one = isinstance(values, str) or not isinstance(values, Iterable)
    return [values] if is_one else list(values)


def _time(value: object, what: str) -> float | None:
    if value is None:
        return None
    with suppress(InputError):
        if (plain := clean_measurement(value, what)) < _LEAST_DATE:
            return plain
    return clean_time(value, what)


def _choice(name: object, values: object) -> Choice:
    if isinstance(values, Mapping):
        if not values or set(values) - {"min", "max"}:
            raise InputError(f'only has {shown(values)} for {shown(name)}: give "min" and "max"')
        ends = {
            end: clean_measurement(value, f"the {end} of only") for end, value in values.items()
        }
        return Between(ends.get("min", -math.inf), ends.get("max", math.inf))
    if not (chosen := _several(values)):
        raise InputError(f"only has no value for {shown(name)}: give one or more")
    return tuple(None if value is None else label(value) for value in chosen)


def _numbers(name: str, choice: Sequence[str | None]) -> list[float]:
    return [
        clean_measurement(one, f"only's value of {name!r}") for one in choice if one is not None
    ]


def _is_chosen(column: Column, name: str, choice: Choice) -> Array:
    if isinstance(column, Categories):
        assert not isinstance(choice, Between)
        codes = [code for value in choice for code in _codes(column, name, value)]
        return np.isin(column.codes, codes)
    if isinstance(choice, Between):
        return np.asarray((column >= choice.low) & (column <= choice.high))
    return np.asarray(np.isin(column, _numbers(name, choice)) | np.isnan(column) & (None in choice))


def _rejoined(choice: Choice, column: Column) -> Choice:
    if isinstance(choice, Between) or not isinstance(column, Categories) or None in choice:
        return choice
    parts = [key(value) for value in choice]
    if set(parts) <= set(map(key, column.levels)):
        return choice
    levels = {tuple(map(key, level.split(","))): level for level in column.levels if "," in level}
    joined, start = [], 0
    while start < len(parts):
        ends = range(len(parts), start + 1, -1)
        end = next((end for end in ends if tuple(parts[start:end]) in levels), start + 1)
        joined.append(levels.get(tuple(parts[start:end]), choice[start]))
        start = end
    return tuple(joined)


def _codes(column: Categories, name: str, value: str | None) -> list[int]:
    def plain(text: str) -> str:
        return _SAME.get(key(text), key(text))

    if value is None or value in column.levels:
        return [-1 if value is None else column.levels.index(value)]
    codes = [code for code, level in enumerate(column.levels) if plain(level) == plain(value)]
    if not codes:
        raise InputError(
            f"only names {shown(value)}, and no user has that {name!r}: name some of "
            f"{shown(list(column.levels))}"
        )
    return codes


def _is_constant(column: Column) -> bool:
    return len(np.unique(column.codes if isinstance(column, Categories) else column)) < 2


def _described(choice: Choice) -> str:
    if not isinstance(choice, Between):
        return " or ".join("missing" if value is None else repr(value) for value in choice)
    ends = zip(("from", "up to"), choice, strict=True)
    return " ".join(f"{word} {number(end, 6)}" for word, end in ends if math.isfinite(end))


def _moment(time: float) -> str:
    return when(moment(time)) if time > _LEAST_DATE else number(time, 9)
