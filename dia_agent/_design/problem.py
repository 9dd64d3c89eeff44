"""What a redesign hands to the search."""

from __future__ import annotations

from dataclasses import dataclass

from .._experiment import Experiment
from .._models.history import History
from .._models.nuisance import Features, Nuisance
from .._models.samples import Array, Covariates, Samples


@dataclass(frozen=True, kw_only=True)
class Problem:
    experiment: Experiment
    features: Features
    nuisance: Nuisance
    history: History
    enrolled: Samples
    active: Array
    """(K,) of bool: the instruments that are not paused."""
    population: tuple[Covariates, Array] | None
    """The users and treatments at which predictions are judged; None if the effect is."""
