"""Least-squares projection on dense and sparse columns, beside any number of absorbed strata."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..._models.data.samples import Array, chunks
from ..._models.data.table import Table

Block = Any
"""An (n, columns) array, dense or sparse, or a `Table`."""
SLACK = 1e-6
"""Keeps a direction that a single cluster determines from making a solve singular."""


def dummies(codes: Array, values: Array | None = None) -> Block:
    """The sparse (n, codes) indicators, or each row's `values` in the columns of its own code."""
    values = np.ones((len(codes), 1)) if values is None else values
    width = values.shape[1]
    positions = codes[:, None] * width + np.arange(width)
    starts = np.arange(len(codes) + 1) * width
    return sparse.csr_array((values.ravel(), positions.ravel(), starts))


class Projection:
    """On the strata's dummies and the columns. Only Gram matrices of the columns are formed."""

    def __init__(self, blocks: Sequence[Block], strata: Array) -> None:
        self._blocks, self._strata = blocks, strata
        self._sizes = np.maximum(np.bincount(strata), 1)
        self._members = dummies(strata).T
        sums = sparse.hstack([sparse.csr_array(_products(self._members.T, one)) for one in blocks])
        self._means = sparse.csr_array(sparse.diags_array(1 / self._sizes) @ sums)
        gram = _gram(blocks)
        size = np.sqrt(gram.diagonal().clip(1e-300))
        gram -= _dense(sums.T @ self._means)
        values, vectors = np.linalg.eigh(gram / size / size[:, None])
        kept = values > 1e-10
        self._whitener = vectors[:, kept] / size[:, None] / np.sqrt(values[kept])
        self.rank = int(kept.sum()) + int(np.count_nonzero(np.bincount(strata)))

    def residual(self, values: Array) -> Array:
        """What the projection leaves of (n, columns) values."""
        within = self._demeaned(values)
        moments = np.concatenate([_products(block, within) for block in self._blocks])
        coefficients = self._whitener @ (self._whitener.T @ moments)
        ends = np.cumsum([block.shape[1] for block in self._blocks])
        parts = zip(self._blocks, np.split(coefficients, ends[:-1]), strict=True)
        left: Array = within - self._demeaned(sum(block @ part for block, part in parts))
        return left

    def leverage(self) -> Array:
        """(n,): the projection's diagonal."""
        leverage = 1 / self._sizes[self._strata]
        for rows, basis in self._orthonormal():
            leverage[rows] += np.einsum("ij,ij->i", basis, basis)
        return np.asarray(leverage)

    def within_clusters(self, values: Array, cluster: Array) -> Array:
        """The projection of (n,) values without its entries between clusters, given in order."""
        cell = np.unique(cluster * len(self._sizes) + self._strata, return_inverse=True)[1]
        projected = np.bincount(cell, values)[cell] / self._sizes[self._strata]
        sums = np.zeros((cluster.max() + 1, self._whitener.shape[1]))
        for rows, basis in self._orthonormal():
            starts = np.flatnonzero(np.diff(cluster[rows], prepend=-1))
            sums[cluster[rows][starts]] += np.add.reduceat(basis * values[rows, None], starts)
        for rows, basis in self._orthonormal():
            projected[rows] += np.einsum("ij,ij->i", basis, sums[cluster[rows]])
        return np.asarray(projected)

    def left_out(self, values: Array, cluster: Array) -> Array:
        """(1 + SLACK - `within_clusters`)^-1 values. Of residuals: those without the cluster."""

        def product(vector: Array) -> Array:
            return (1 + SLACK) * vector - self.within_clusters(vector, cluster)

        operator = linalg.LinearOperator((len(values),) * 2, product, dtype=float)
        return np.asarray(linalg.cg(operator, values, rtol=1e-5, maxiter=100)[0])

    def _demeaned(self, values: Any) -> Array:
        means = (self._members @ values) / self._sizes[:, None]
        within: Array = values - (means if len(means) == 1 else means[self._strata])
        return within

    def _orthonormal(self) -> Iterator[tuple[slice, Array]]:
        """Some rows, and their part of an orthonormal basis of the demeaned columns."""
        ends = np.cumsum([block.shape[1] for block in self._blocks])
        parts = list(zip(self._blocks, np.split(self._whitener, ends[:-1]), strict=True))
        for rows in chunks(0, len(self._strata), len(self._whitener)):
            basis = sum(block[rows] @ part for block, part in parts)
            yield rows, basis - self._means[self._strata[rows]] @ self._whitener


def _gram(blocks: Sequence[Block]) -> Array:
    rows: list[list[Array]] = []
    for index, one in enumerate(blocks):
        mirrored = [row[index].T for row in rows]
        rows.append(mirrored + [_dense(_products(one, other)) for other in blocks[index:]])
    return np.block(rows)


def _products(one: Block, other: Block) -> Block:
    """one' other"""
    if isinstance(one, Table):
        return one.products(other)
    return other.products(one).T if isinstance(other, Table) else one.T @ other


def _dense(block: Block) -> Array:
    return np.asarray(block.toarray() if sparse.issparse(block) else block)
