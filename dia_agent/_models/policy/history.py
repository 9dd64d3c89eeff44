"""How each user was randomized, and from that the exact mixture of past policies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.samples import Array, Covariates, Rows, Samples, chunks
from .policy import Policy

# With more instruments, the users' probabilities would take more memory than all else about them.
_MOST_REMEMBERED = 24
_WIDE = 100  # About the columns of a basis.


class Regime(NamedTuple):
    """A policy, and the (K,) instruments that were not paused while it served."""

    policy: Policy
    active: Array


@dataclass(frozen=True)
class History:
    covariates: Covariates
    regimes: Sequence[Regime]
    regime: Array
    """(n,) index into `regimes`."""
    eligible_sets: Array
    """(sets, K) of bool."""
    eligible_set: Array
    """(n,) index into `eligible_sets`."""

    def described(self, users: Samples) -> Samples:
        """Its own users, with their covariates and probabilities."""
        return replace(users, covariates=self.covariates, probabilities=self.probabilities)

    def eligible(self, rows: Rows) -> Array:
        """(rows, K), or (1, K) when all users are alike."""
        if len(self.eligible_sets) == 1:
            return self.eligible_sets
        return self.eligible_sets.take(self.eligible_set[rows], axis=0)

    def probabilities(self, rows: Rows) -> Array:
        """(rows, K): what each user was drawn from."""
        rows = np.arange(*rows.indices(len(self.regime))) if isinstance(rows, slice) else rows
        if self.eligible_sets.shape[1] > _MOST_REMEMBERED or not self.covariates.columns:
            return self._recomputed(rows)
        table, is_known = self._memo
        new = rows[~is_known[rows]]
        for some in (new[part] for part in chunks(0, len(new), _WIDE)):
            table[:, some], is_known[some] = self._recomputed(some).T, True
        return table.take(rows, axis=1).T

    @cached_property
    def _memo(self) -> tuple[Array, Array]:
        count = len(self.regime)
        return np.empty((self.eligible_sets.shape[1], count)), np.zeros(count, bool)

    def _recomputed(self, rows: Array) -> Array:
        regime = self.regime[rows]
        result = np.empty((len(rows), self.eligible_sets.shape[1]), order="F")
        order = np.argsort(regime, kind="stable")
        for served in (
            np.split(order, np.flatnonzero(np.diff(regime[order])) + 1) if len(rows) else ()
        ):
            result[served] = self.under(self.regimes[regime[served[0]]], rows[served])
        return result

    def under(self, regime: Regime, rows: Array) -> Array:
        """(rows, K): what these users would have been drawn from in that regime."""
        return regime.policy.probabilities(
            self.covariates[rows], self.eligible(rows), regime.active
        )

    def mixture(self, rows: Array, *groups: Array) -> list[Array]:
        """For each group of users, the (rows, K) mean of their policies: eqn:multirss's divisor.

        A user's own eligibility acts as a covariate. A pause does not, because it belongs to a
        time and so to a policy. A regime that would not have enrolled the user drops out.
        """
        counts = [np.bincount(self.regime[group], minlength=len(self.regimes)) for group in groups]
        totals = [np.zeros((len(rows), self.eligible_sets.shape[1])) for _ in groups]
        for index, regime in enumerate(self.regimes):
            probabilities = self.under(regime, rows)
            for total, count in zip(totals, counts, strict=True):
                total += count[index] * probabilities
        return [total / total.sum(axis=1, keepdims=True) for total in totals]
