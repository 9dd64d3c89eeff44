"""The instruments that a process's own definition knows, among those of the log."""

from __future__ import annotations

from collections.abc import Sequence

from ..._definition.experiment import Experiment
from ..._models.data.samples import Array


class Known:
    """The log may have more of them, and in another order."""

    def __init__(self, own: Experiment, in_force: Experiment) -> None:
        place = {name: z for z, name in enumerate(in_force.instruments)}
        self._own, self._names = own, in_force.instruments
        self._places = [place[name] for name in own.instruments]
        self._others = sorted(set(place.values()) - set(self._places))
        self._unknown = sum(1 << z for z in self._others)
        self.are_all = own.instruments == in_force.instruments

    def ineligible(self, bits: int) -> int:
        """From bits in the process's order to the log's, with those that it does not know."""
        own = (1 << place for z, place in enumerate(self._places) if bits >> z & 1) if bits else ()
        return self._unknown | sum(own)

    def fallback(self, wanted: Sequence[str | None], paused: Sequence[str]) -> str | None:
        """The first of these that the process knows, or else its own unless that is paused."""
        own = None if self._own.fallback in paused else self._own.fallback
        return next((name for name in wanted if name in self._own.instruments), own)

    def by_name(self, propensities: Array) -> list[dict[str, float]]:
        """Of each row. An unknown instrument is listed only for a user who could have got it."""
        names = self._own.instruments
        known = propensities if self.are_all else propensities[:, self._places]
        if len(known) == 1 or (known == known[0]).all():  # Without covariates; copying is faster.
            first = dict(zip(names, known[0].tolist(), strict=True))
            tables = [first.copy() for _ in range(len(known))]
        else:
            tables = [dict(zip(names, row, strict=True)) for row in known.tolist()]
        for z in self._others:
            for row in propensities[:, z].nonzero()[0].tolist():
                tables[row][self._names[z]] = float(propensities[row, z])
        return tables
