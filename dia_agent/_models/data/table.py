"""Columns that are computed from the covariates, for more users than memory has room for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .samples import Array, Rows, chunks

_MOST_CELLS = 25_000_000  # 200 MB


class Table:
    """An (n, d) matrix. If it is too large to keep, rows are computed each time they are read."""

    def __init__(self, compute: Callable[[Rows], Array], count: int, width: int) -> None:
        self._compute, self.shape = compute, (count, width)
        self._kept = self._computed(slice(None)) if count * width <= _MOST_CELLS else None

    def __getitem__(self, rows: Rows) -> Array:
        return self._computed(rows) if self._kept is None else self._kept[rows]

    def __matmul__(self, coefficients: Array) -> Array:
        return np.concatenate([part @ coefficients for _, part in self._parts()])

    def products(self, other: Any) -> Array:
        """The transpose times a matrix or a vector with as many rows. That may be sparse."""
        if other is self:
            return np.asarray(sum(part.T @ part for _, part in self._parts()))
        return np.asarray(sum(part.T @ other[rows] for rows, part in self._parts()))

    def mean(self, members: Rows) -> Array:
        share = np.zeros(self.shape[0])
        share[members] = 1
        return np.asarray(self.products(share) / share.sum())

    def _parts(self) -> Iterator[tuple[slice, Array]]:
        if self._kept is not None:
            return iter([(slice(None), self._kept)])
        return ((rows, self._compute(rows)) for rows in chunks(0, *self.shape))

    def _computed(self, rows: Rows) -> Array:
        """A part at a time, since computing takes several times the memory of the result."""
        count, width = self.shape
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(count)
            parts: list[Rows] = [*chunks(start, stop, width)]
        else:
            start, stop = 0, len(rows)
            parts = [rows[some] for some in chunks(0, stop, width)]
        if len(parts) == 1:
            return self._compute(parts[0])
        matrix = np.empty((stop - start, width), order="F")
        for place, part in zip(chunks(0, stop - start, width), parts, strict=True):
            matrix[place] = self._compute(part)
        return matrix
