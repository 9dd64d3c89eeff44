"""The data that every statistic reads.

Shapes throughout the statistics: n rows, K instruments, d basis columns.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.values import Kinds
from .nudges import Nudges

Array = NDArray[Any]
Rows = Array | slice
"""Row numbers, or a slice without a step."""


@dataclass(frozen=True)
class Categories:
    """A categorical column. The code -1 means missing."""

    codes: Array
    levels: tuple[str, ...]

    @classmethod
    def of(cls, labels: Sequence[str | None]) -> Categories:
        levels = sorted(level for level in set(labels) if level is not None)
        index: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
        index[None] = -1
        return cls(np.fromiter(map(index.__getitem__, labels), np.intp, len(labels)), (*levels,))

    def __getitem__(self, rows: Rows) -> Categories:
        return Categories(self.codes[rows], self.levels)

    def recoded(self, levels: Sequence[str | None]) -> Array:
        """Each row's position in `levels`, where None is missing; -1 if it is not there."""
        index = {level: code for code, level in enumerate(levels)}
        codes: Array = np.array([index.get(level, -1) for level in (*self.levels, None)])
        return codes.take(self.codes)

    def equals(self, level: str | None) -> Array:
        if level not in self.levels:
            return np.asarray((self.codes < 0) & (level is None))
        return np.asarray(self.codes == self.levels.index(level))

    def by_frequency(self) -> list[tuple[str | None, int]]:
        """The levels that occur, the missing one too, with their counts: most frequent first."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1).tolist()
        present = [pair for pair in zip((None, *self.levels), counts, strict=True) if pair[1]]
        return sorted(present, key=lambda pair: (-pair[1], pair[0] or ""))


Column = Array | Categories


@dataclass(frozen=True)
class Covariates:
    """Columns by name. A missing number is NaN."""

    columns: Mapping[str, Column]
    count: int
    eligible: Mapping[int, Array] = field(default_factory=dict)
    """For some instruments, 1 if a user may get it, 0 if not, and their mean where that is unknown.

    Only the working models read this.
    """

    @classmethod
    def of(cls, users: Sequence[Mapping[str, Any]], kinds: Kinds) -> Covariates:
        columns: dict[str, Column] = {}
        for name, kind in kinds.items():
            values = [user.get(name) for user in users]
            columns[name] = np.array(values, float) if kind == "number" else Categories.of(values)
        return cls(columns, len(users))

    def __getitem__(self, rows: Rows) -> Covariates:
        count = len(range(self.count)[rows]) if isinstance(rows, slice) else len(rows)
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Covariates(columns, count, {z: flags[rows] for z, flags in self.eligible.items()})

    def kinds(self) -> Kinds:
        return {
            name: column.levels if isinstance(column, Categories) else "number"
            for name, column in self.columns.items()
        }

    def only(self, names: Sequence[str]) -> Covariates:
        return Covariates({name: self.columns[name] for name in names}, self.count)

    def numbers(self, name: str) -> Array:
        column = self.columns[name]
        assert not isinstance(column, Categories)
        return column

    def categories(self, name: str) -> Categories:
        column = self.columns[name]
        assert isinstance(column, Categories)
        return column


@dataclass(frozen=True)
class Samples:
    """Users in order of arrival. A treatment or outcome that is not known (yet) is NaN."""

    instruments: tuple[str, ...]
    instrument: Array
    treatment: Array
    outcome: Array
    covariates: Covariates
    probabilities: Callable[[Rows], Array] | None
    """Gives (rows, K) on demand, since all n rows at once may not fit in memory."""
    nudges: Nudges = field(default_factory=Nudges)
    cluster: Array | None = None
    """Codes, in increasing order, of the groups of users who are not independent."""
    instrument_columns: Covariates | None = None
    """Several instruments, or a numeric one. `instrument` then holds cells, for the checks."""
    in_order: bool = True
    """False if the order of arrival is not known, and the rows are in one that means nothing."""

    def __len__(self) -> int:
        return len(self.instrument)

    def is_complete(self) -> Array:
        known: Array = ~(np.isnan(self.treatment) | np.isnan(self.outcome))
        return known

    def take(self, rows: Rows) -> Samples:
        source, columns = self.probabilities, self.instrument_columns

        def among(chosen: Rows) -> Rows:
            if not isinstance(rows, slice):
                return rows[chosen]
            own = range(len(self))[rows]
            if not isinstance(chosen, slice):
                return own.start + chosen
            return slice(own[chosen].start, own[chosen].stop)

        return replace(
            self,
            instrument=self.instrument[rows],
            treatment=self.treatment[rows],
            outcome=self.outcome[rows],
            covariates=self.covariates[rows],
            probabilities=None if source is None else lambda chosen: source(among(chosen)),
            cluster=None if self.cluster is None else self.cluster[rows],
            instrument_columns=None if columns is None else columns[rows],
        )

    def possible(self, rows: Rows) -> Array:
        """(rows, K): the instruments that each user could have got."""
        assert self.probabilities is not None
        return self.probabilities(rows) > 0

    def left_to_chance(self) -> Array:
        """The rows of those who could have got another instrument. The rest tell nothing."""
        is_random = np.ones(len(self), bool)
        for rows in chunks(0, len(self), len(self.instruments)) if self.probabilities else ():
            assert self.probabilities is not None
            is_random[rows] = self.probabilities(rows).max(axis=1) < 1
        return np.flatnonzero(is_random)

    def capped(self, cap: float | None) -> Samples:
        return self if cap is None else replace(self, outcome=np.minimum(self.outcome, cap))

    def complete(self) -> Samples:
        known = self.is_complete()
        return self if known.all() else self.take(np.flatnonzero(known))


def spaced(count: int, most: int) -> Array:
    """At most `most` row numbers, spread evenly over `count` rows."""
    return np.arange(count) if count <= most else np.arange(most) * count // most


def chunks(start: int, stop: int, width: int) -> list[slice]:
    """Slices whose (rows, width) arrays stay within the processor's cache."""
    size = max(160_000 // width, 2048)
    return [slice(low, min(low + size, stop)) for low in range(start, stop, size)]


def spread(values: Array) -> float:
    """The standard deviation, or 1 where there is none to divide by."""
    return float(values.std()) if len(values) and values.min() < values.max() else 1.0


def is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def by_cluster(values: Array, cluster: Array | None) -> Array:
    """The sums of each cluster's rows, which are together. Without clusters, the rows."""
    if cluster is None:
        return values
    return np.add.reduceat(values, np.flatnonzero(np.diff(cluster, prepend=-1)))


def by_arm(instrument: Array, columns: Array, instruments: int) -> Array:
    """(K, columns): the sums over each instrument's rows."""
    return np.column_stack([np.bincount(instrument, column, instruments) for column in columns.T])
