"""Each nudge's uptake, among users who have had the time to take it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._inference.result.estimate import Estimate
from ..._log.read.snapshot import Snapshot
from ..._models.data.samples import Array
from .charts import colour_of


class Nudge(NamedTuple):
    name: str
    colour: str
    users: int
    uptake: float


def of_study(estimate: Estimate) -> list[Nudge]:
    instruments = enumerate(estimate.diagnostics.instruments)
    return [Nudge(one.name, colour_of(z), one.complete, one.uptake) for z, one in instruments]


def so_far(data: Snapshot) -> tuple[list[Nudge], int]:
    """The nudges, and how many users their uptakes are of."""
    names, instrument = data.experiment.instruments, data.enrolled.instrument
    taken = _treatments(data)
    is_known = ~np.isnan(taken)
    users = np.bincount(instrument, minlength=len(names))
    known = np.bincount(instrument[is_known], minlength=len(names))
    sums = np.bincount(instrument[is_known], taken[is_known], len(names))
    nudges = [
        Nudge(name, colour_of(z), int(users[z]), sums[z] / known[z] if known[z] else math.nan)
        for z, name in enumerate(names)
    ]
    return nudges, int(known.sum())


def _treatments(data: Snapshot) -> Array:
    """NaN for those who do not count yet.

    The newest users get the best nudge most often, and have yet to act. So they would rank it last.
    """
    column, age = data.values["treatment"], data.state.now - data.assigned_at
    if column.closes_at is None or np.isnan(column.so_far).all():
        return column.so_far
    default = data.experiment.default_treatment
    taken = np.where(np.isnan(column.so_far), np.nan if default is None else default, column.so_far)
    is_closed = column.closes_at <= column.until
    if data.state.waits_for_loads:  # Those who came after the latest load cannot have acted in it.
        age = (data.state.treatment_loaded or data.state.now) - data.assigned_at
    # Until a window closes, the older half of the time has to do.
    counts = is_closed if is_closed.any() else age >= age.max() / 2
    return np.where(counts, taken, np.nan)
