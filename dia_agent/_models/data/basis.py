"""A flexible, bounded basis of the covariates that no change of scale can alter.

A number becomes Legendre polynomials of its rank, so outliers and units do not matter. A category
becomes dummies; an unseen one has none. Products of pairs are added while they are few. A policy's
basis ends with the columns that were learned from the users.

Each stored policy holds its own `Basis`, so `__call__` is part of the log's format. `fit` is not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from .rules import Learned
from .samples import Array, Categories, Covariates, spaced

# Part of the stored format. A quartic can follow two peaks.
_DEGREE = 4
# These bound a stored policy's size and the time of one assignment.
_MOST_LEVELS = 64
_MOST_PRODUCTS = 40
_MOST_COLUMNS = 400


@dataclass(frozen=True)
class Basis:
    """Column j is (primitive[left[j]] * primitive[right[j]] - centre[j]) / scale[j].

    The primitives are 1; then for each degree, each number's polynomial; each number's missing
    flag; each category's dummies; and the flags of eligibility. Column 0 is the intercept.
    """

    ranks: dict[str, tuple[Array, Array]]
    levels: dict[str, list[str | None]]
    left: Array
    right: Array
    centre: Array
    scale: Array
    groups: Array
    """Columns of one group, such as one covariate's dummies, are shrunk together."""
    eligible: tuple[int, ...] = ()
    """The instruments whose eligibility counts. Where it is not known, a user is eligible."""
    learned: Learned | None = None

    @classmethod
    def fit(cls, covariates: Covariates) -> Basis:
        covariates = covariates[spaced(covariates.count, 20_000)]
        ranks, levels = {}, {}
        for name, column in sorted(covariates.columns.items()):
            if isinstance(column, Categories):
                levels[name] = [level for level, _ in column.by_frequency()[:_MOST_LEVELS]]
            elif not np.isnan(column).all():
                ranks[name] = _rank_knots(column[~np.isnan(column)])
        eligible = tuple(sorted(covariates.eligible))
        left, right, groups = _terms(ranks, levels, len(eligible))
        unscaled = np.zeros(len(left)), np.ones(len(left))
        raw = cls(ranks, levels, left, right, *unscaled, groups, eligible)
        if len(left) == 1:
            return raw
        values = raw(covariates)
        centre, scale = values.mean(axis=0), values.std(axis=0)
        centre[0], scale[0] = 0, 1
        keep = np.flatnonzero(scale > 1e-9)
        # Where columns abound, the dummies of the rarest categories go first.
        keep = np.sort(keep[np.argsort(-scale[keep], kind="stable")[:_MOST_COLUMNS]])
        # Scaling a rare dummy up to unit variance would give its few users a huge leverage.
        scale = np.maximum(scale, 0.25)
        return replace(
            raw,
            left=left[keep],
            right=right[keep],
            centre=centre[keep],
            scale=scale[keep],
            groups=np.unique(groups[keep], return_inverse=True)[1],
        )

    @property
    def width(self) -> int:
        return len(self.left) + (self.learned.width if self.learned else 0)

    @property
    def inputs(self) -> Array:
        """The columns that trees split on: each is a rank, a dummy or a flag as it is.

        Eligibility alone gets no trees, so that they are only loaded where covariates are declared.
        """
        numbers = len(self.ranks)
        if not (numbers or self.levels):
            return np.zeros(0, int)
        is_curved = (self.left > numbers) & (self.left <= _DEGREE * numbers)
        return np.flatnonzero((self.left > 0) & (self.right == 0) & ~is_curved)

    def __call__(self, covariates: Covariates) -> Array:
        """The (n, d) basis."""
        ones = np.ones((1, covariates.count))
        if self.width == 1:
            return ones.T
        parts = [ones]
        if self.ranks:
            values = np.array([covariates.numbers(name) for name in self.ranks])
            missing = np.isnan(values)
            pairs = zip(values, self.ranks.values(), strict=True)
            u = np.array([np.interp(row, *knots) for row, knots in pairs])
            u[missing] = 0
            u2 = u * u
            parts += [u, 1.5 * u2 - 0.5, (2.5 * u2 - 1.5) * u, (4.375 * u2 - 3.75) * u2, missing]
        for name, levels in self.levels.items():
            codes = covariates.categories(name).recoded(levels)
            parts.append(np.arange(len(levels))[:, None] == codes)
        parts += [ones * covariates.eligible.get(z, 1) for z in self.eligible]
        primitives = np.concatenate(parts)
        columns: Array = primitives[self.left]
        products = np.flatnonzero(self.right)
        columns[products] *= primitives[self.right[products]]
        columns -= self.centre[:, None]
        columns /= self.scale[:, None]
        if self.learned is None:
            return columns.T
        # One product a row: a user's numbers then do not depend on who shares the batch.
        terms = np.ascontiguousarray(self.learned.terms(columns.T))[:, None, :]
        return np.column_stack([columns.T, (terms @ self.learned.weights)[:, 0]])

    def to_numbers(self) -> dict[str, Any]:
        # Lists of pairs, because the order of covariates matters and JSON objects have none.
        return {
            "ranks": [[name, x.tolist(), u.tolist()] for name, (x, u) in self.ranks.items()],
            "levels": [[name, levels] for name, levels in self.levels.items()],
            **{name: getattr(self, name).tolist() for name in _ARRAYS},
            **({"eligible": list(self.eligible)} if self.eligible else {}),
            **({"learned": self.learned.to_numbers()} if self.learned else {}),
        }

    @classmethod
    def from_numbers(cls, numbers: dict[str, Any]) -> Basis:
        ranks = {name: (np.array(x), np.array(u)) for name, x, u in numbers["ranks"]}
        return cls(
            ranks=ranks,
            levels=dict(numbers["levels"]),
            **{name: np.array(numbers[name]) for name in _ARRAYS},
            eligible=tuple(numbers.get("eligible", ())),
            learned=Learned.from_numbers(numbers["learned"]) if "learned" in numbers else None,
        )


_ARRAYS = ("left", "right", "centre", "scale", "groups")
INTERCEPT = Basis.from_numbers(
    {"ranks": [], "levels": [], "left": [0], "right": [0], "centre": [0.0], "scale": [1.0]}
    | {"groups": [0]}
)


def _rank_knots(values: Array) -> tuple[Array, Array]:
    """Quantiles, and their mid-ranks on [-1, 1]."""
    ordered = np.sort(values)
    knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, 33).round().astype(int)])
    twice_rank = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
    return knots, twice_rank / len(ordered) - 1


def _terms(
    ranks: dict[str, tuple[Array, Array]], levels: dict[str, list[str | None]], flags: int
) -> tuple[Array, Array, Array]:
    """Which primitives to multiply for each column, and the column's group."""
    groups: list[list[tuple[int, int]]] = [[(0, 0)]]
    main: list[list[int]] = []
    for position, (knots, _) in enumerate(ranks.values()):
        degrees = range(min(_DEGREE, len(knots) - 1))
        main.append([1 + position])
        groups += [[(1 + step * len(ranks) + position, 0)] for step in (*degrees, _DEGREE)]
    start = 1 + (_DEGREE + 1) * len(ranks)
    for names in levels.values():
        dummies = list(range(start, start + len(names)))
        groups.append([(dummy, 0) for dummy in (dummies[1:] if len(names) == 2 else dummies)])
        main.append(dummies)
        start += len(names)
    groups += [[(flag, 0)] for flag in range(start, start + flags)]
    pairs = list(combinations(main, 2))
    if sum(len(one) * len(other) for one, other in pairs) <= _MOST_PRODUCTS:
        groups += [[(i, j) for i in one for j in other] for one, other in pairs]
    table = np.array([(*term, index) for index, group in enumerate(groups) for term in group])
    return table[:, 0], table[:, 1], table[:, 2]
