"""Columns that were learned from the users: sums of basis columns and of rules.

A rule is a path in a tree, such as "push is on and the last visit was within a week". It is 1 for
the users who meet all of its conditions, and 0 for the others.

A stored policy may hold `Learned` columns, so their formula is part of the log's format.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .samples import Array

DEPTH = 3
"""The most conditions of a rule."""


class Condition(NamedTuple):
    column: int
    threshold: float
    is_above: bool


Rule = tuple[Condition, ...]
# Column 0 is the intercept, so everybody meets this. It fills up the shorter rules.
_ALWAYS = Condition(0, 0.0, is_above=True)


class Rules:
    """Many rules, in the form in which they are quick to evaluate."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.rules = tuple(rules)
        conditions = sorted({_ALWAYS, *(one for rule in rules for one in rule)})
        places = {condition: place for place, condition in enumerate(conditions)}
        filled = [(*rule, *[_ALWAYS] * DEPTH)[:DEPTH] for rule in rules]
        self._places = np.array([[places[one] for one in rule] for rule in filled], int)
        self._places = self._places.reshape(len(rules), DEPTH)
        self._column, self._threshold, self._is_above = map(np.array, zip(*conditions, strict=True))

    def __call__(self, basis: Array) -> Array:
        """(rules, n) of bool."""
        is_met = (basis.T[self._column] > self._threshold[:, None]) == self._is_above[:, None]
        return np.asarray(np.logical_and.reduce(is_met[self._places.T]))


@dataclass(frozen=True)
class Learned:
    """The c columns [basis[:, columns], rules(basis)] @ weights."""

    columns: Array
    rules: Rules
    weights: Array

    @property
    def width(self) -> int:
        return int(self.weights.shape[1])

    def terms(self, basis: Array) -> Array:
        return np.concatenate([basis.T[self.columns], self.rules(basis)]).T

    def __call__(self, basis: Array) -> Array:
        return np.asarray(self.terms(basis) @ self.weights)

    def to_numbers(self) -> dict[str, Any]:
        rules = [[list(condition) for condition in rule] for rule in self.rules.rules]
        return {"columns": self.columns.tolist(), "rules": rules, "weights": self.weights.tolist()}

    @classmethod
    def from_numbers(cls, numbers: dict[str, Any]) -> Learned:
        rules = [tuple(Condition(*one) for one in rule) for rule in numbers["rules"]]
        return cls(np.array(numbers["columns"], int), Rules(rules), np.array(numbers["weights"]))
