"""A sparse regression that averages over its own choices: a sum of single effects.

Each effect is one candidate column with a normal coefficient, or nothing. Its posterior is exact
given the other effects, and they are updated in turn. Where two candidates fit alike, such as two
nearby thresholds, it takes some of each. The method is that of Wang, Sarkar, Carbonetto and
Stephens, "A simple new approach to variable selection in regression" (2020).

The noise has variance 1. Shapes: P candidates, L effects.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..data.samples import Array

# Evenly likely root mean squares of an effect, over the noise's: from what takes 100,000 users to
# see, to what a hundred show.
_SIZES = np.array([0.015, 0.05, 0.15, 0.5])[:, None]
# Candidates with less of an effect's probability are left out of it, which keeps it sparse.
_LEAST_PROBABILITY = 0.01


@dataclass(frozen=True)
class Candidates:
    moment: Array
    """(P,): each one's product with the response."""
    squares: Array
    """(P,): each one's product with itself."""
    products: Callable[[Array], Array]
    """From some of them to their (some, P) products with all."""
    rows: Array
    """(P,): how many rows each one bears on."""
    noise: Array
    """(P,): the variance where it does, if that is above 1. Its evidence is divided by this."""


@dataclass(frozen=True)
class _Effect:
    chosen: Array
    coefficients: Array
    fitted: Array
    """(P,): each candidate's product with the effect."""
    bound: float
    """Its part of the evidence's lower bound."""


@dataclass
class SingleEffects:
    candidates: Candidates
    effects: list[_Effect] = field(default_factory=list)

    def grown(self, log_odds: Array, most: int) -> SingleEffects:
        """With up to `most` further effects. `log_odds` are each candidate's prior against none."""
        grown, before = SingleEffects(self.candidates, [*self.effects]), len(self.effects)
        for _ in range(most):
            effect, log_bayes_factor = self._single(grown._left(), log_odds)
            if log_bayes_factor <= 0:
                break
            grown.effects.append(effect)
        return grown.revised(log_odds) if len(grown.effects) > before else grown

    def revised(self, log_odds: Array) -> SingleEffects:
        """After two rounds in which each effect is chosen anew, given the others."""
        effects, left = [*self.effects], self._left()
        for index in [*range(len(effects))] * 2:
            left = left + effects[index].fitted
            effects[index] = self._single(left, log_odds)[0]
            left = left - effects[index].fitted
        return SingleEffects(self.candidates, effects)

    @property
    def coefficients(self) -> Array:
        total = np.zeros(len(self.candidates.moment))
        for effect in self.effects:
            total[effect.chosen] += effect.coefficients
        return total

    @property
    def log_evidence(self) -> float:
        """A lower bound, against no effect at all."""
        explained = self.coefficients @ (self.candidates.moment + self._left()) / 2
        return float(explained + sum(effect.bound for effect in self.effects))

    def _left(self) -> Array:
        return np.asarray(self.candidates.moment - sum(effect.fitted for effect in self.effects))

    def _single(self, left: Array, log_odds: Array) -> tuple[_Effect, float]:
        squares, noise = self.candidates.squares, self.candidates.noise
        signal = _SIZES**2 * self.candidates.rows
        shrinkage = signal / (1 + signal)
        log_weights = (shrinkage * left**2 / (squares * noise) - np.log1p(signal)) / 2
        log_weights += log_odds - np.log(len(_SIZES))
        largest = max(log_weights.max(), 0)
        weights = np.exp((log_weights - largest).clip(-50))
        total = weights.sum() + np.exp(-largest)
        log_bayes_factor = largest + np.log(total) - np.log1p(np.exp(log_odds).sum())

        chosen = np.flatnonzero(weights.sum(axis=0) > _LEAST_PROBABILITY * total)
        coefficients = ((weights * shrinkage).sum(axis=0) / total * left / squares)[chosen]
        fitted = coefficients @ self.candidates.products(chosen)
        bound = log_bayes_factor - coefficients @ (left - fitted / 2)[chosen]
        return _Effect(chosen, coefficients, fitted, bound), log_bayes_factor
