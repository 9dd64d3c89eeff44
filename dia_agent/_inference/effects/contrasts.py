"""Each instrument against a reference: what it did to the outcome, and the effect that implies.

Overlap weights make both groups stand for the same users, those who had a fair chance of either,
and they stay below 1 however small a probability gets.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..._models.data.samples import Array
from ..._models.policy.information import at
from ..diagnostics.units import Units
from ..intervals.inversion import Totals

# Effective units in each group, for a mean and its interval.
_LEAST_FOR_A_MEAN = 10


@dataclass(frozen=True)
class ContrastSums:
    """Of size, outcome and treatment: for each instrument's group, then the reference's."""

    sums: Array
    """(2, K, 3): of w * column."""
    squares: Array
    """(2, K, 3, 3): of w^2 * product."""
    across: Array | None
    """(K, 3, 3): over clusters, of the product of the two groups' w * column."""

    @classmethod
    def of(cls, units: Units, outcome: Array, treatment: Array, reference: int) -> ContrastSums:
        """The outcome and the treatment may be less any prediction that ignores the instrument."""
        columns = np.array([units.size, units.sum(outcome), units.sum(treatment)])
        pairs = list(combinations_with_replacement(range(3), 2))
        sums, squares = np.zeros((2, units.arms, 3)), np.zeros((2, units.arms, 3, 3))
        for rows, propensities in units.chunks():
            z, values = units.instrument[rows], columns[:, rows]
            weighted = values * (
                propensities[:, reference] / (propensities[:, reference] + at(propensities, z))
            )
            for i in range(3):
                sums[0, :, i] += np.bincount(z, weighted[i], units.arms)
            for i, j in pairs:
                squares[0, :, i, j] += np.bincount(z, weighted[i] * weighted[j], units.arms)
            propensities, values = propensities[z == reference], values[:, z == reference]
            weights = propensities / (propensities + propensities[:, reference, None])
            sums[1] += (values @ weights).T
            products = np.array([values[i] * values[j] for i, j in pairs])
            squares[1][:, *zip(*pairs, strict=True)] += (products @ weights**2).T
        squares += np.triu(squares, 1).swapaxes(-1, -2)
        return cls(sums, squares, _across(units, columns, reference))


def _across(units: Units, columns: Array, reference: int) -> Array | None:
    """Where nudges are drawn within clusters, what a cluster's users share cancels out."""
    if units.cluster is None:
        return None
    controls = np.flatnonzero(units.instrument == reference)
    of_reference = np.full(units.cluster.max() + 1, -1)
    of_reference[units.cluster[controls]] = controls
    across = np.zeros((units.arms, 3, 3))
    for rows, _ in units.chunks():
        own = np.arange(rows.start, rows.stop)
        own = own[of_reference[units.cluster[own]] >= 0]
        z, partner = units.instrument[own], of_reference[units.cluster[own]]
        ours, theirs = units.probabilities(own), units.probabilities(partner)
        weight = ours[:, reference] / (ours[:, reference] + at(ours, z))
        weight *= at(theirs, z) / (theirs[:, reference] + at(theirs, z))
        np.add.at(
            across, z, np.einsum("n,in,jn->nij", weight, columns[:, own], columns[:, partner])
        )
    return across


@dataclass(frozen=True)
class Contrasts:
    """NaN where either group is too small."""

    difference: Array
    """(K, 2): in the outcome and in the treatment."""
    covariance: Array
    """(K, 2, 2)"""

    @classmethod
    def of(cls, groups: ContrastSums, reference: int) -> Contrasts:
        sums, squares = groups.sums, groups.squares
        enough = (sums[..., 0] ** 2 > _LEAST_FOR_A_MEAN * squares[..., 0, 0]).all(axis=0)
        total = np.where(enough, sums[..., 0], math.nan)[..., None]
        means = sums[..., 1:] / total
        # From (size, outcome, treatment) to each value's residual about its mean, over the total.
        identity = np.broadcast_to(np.eye(2), (*means.shape, 2))
        residual = np.concatenate([-means[..., None], identity], axis=-1) / total[..., None]
        covariance = (residual @ squares @ residual.swapaxes(-1, -2)).sum(axis=0)
        if groups.across is not None:
            shared = residual[0] @ groups.across @ residual[1].swapaxes(-1, -2)
            # Few clusters leave the rest uncertain. This is the variance of their t statistic.
            clusters = (total[..., 0] ** 2 / squares[..., 0, 0]).min(axis=0)
            inflation = np.where(groups.across[:, 0, 0] > 0, clusters / (clusters - 3), 1)
            covariance = inflation[:, None, None] * (covariance - shared - shared.swapaxes(-1, -2))
        difference = means[0] - means[1]
        difference[reference] = covariance[reference] = 0
        return cls(difference, covariance)

    def intent_to_treat(self, z: int) -> tuple[float, float]:
        """The difference in the outcome, and its standard error."""
        return float(self.difference[z, 0]), float(np.sqrt(self.covariance[z, 0, 0].clip(0)))

    def ratio(self, z: int) -> Totals:
        """Wald's ratio of the two differences, whose interval is Fieller's."""
        outcome, lift = self.difference[z].tolist()
        if not abs(lift) > 0:
            return Totals(math.nan)
        effect = outcome / lift
        term = np.array([1, -effect])
        return Totals(
            effect=effect,
            slope=lift,
            squares=max(float(term @ self.covariance[z] @ term), 0),
            cross=float(term @ self.covariance[z, 1]),
            slope_squares=float(self.covariance[z, 1, 1]),
        )


def lowest_uptake(units: Units, treatment: Array) -> int:
    """The instrument whose uptake is most surely low, so that a lucky rare one is passed over."""
    users = np.bincount(units.instrument, units.size, units.arms)
    taken = np.bincount(units.instrument, units.sum(treatment), units.arms)
    upper_bound = taken / np.maximum(users, 1) + 2 * treatment.std() / np.sqrt(np.maximum(users, 1))
    return int(np.where(users > 0, upper_bound, math.inf).argmin())
