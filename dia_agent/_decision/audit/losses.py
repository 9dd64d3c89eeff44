"""Which doubts about a value are losses, and what each would change had it counted."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._base.values import DAY
from ..._log.ingest.responses import TOTAL, is_before
from ..._log.quality.traces import Traces
from ..._log.read.snapshot import Snapshot
from ..._models.data.samples import Array
from .sensitivity import Sensitivity

# Undated values after the window are delayed ones if they come this many times as fast as those
# within it. Users do not get keener with time, but a weekday can be twice a weekend.
_BURST = 2.0
CLEAR = 3.3
"""In standard errors: a one-sided p-value of 0.0005."""


class Loss(NamedTuple):
    share: float
    """Of all that enrolled users sent of the value, by amount."""
    shift: float
    causes: dict[str, float]


class DeadLetters:
    """Those about one value, as arrays, beside what has counted of it."""

    def __init__(self, data: Snapshot, name: str, rows: Array, cap: float | None = None) -> None:
        """`rows` are the users whom the result is about. `cap` replaces the value's own."""
        self.name, self._data, self._column = name, data, data.values[name]
        self._settings = settings = data.experiment._value(name)
        self._cap = next(one for one in (cap, settings.cap, np.inf) if one is not None)
        self._current = np.minimum(self._column.so_far, self._cap)
        self._is_kept = np.zeros(len(self._current), bool)
        self._is_kept[rows[rows >= self._column.first]] = True
        self.sent = self._current[self._is_kept & ~np.isnan(self._current)]
        self.lacking = int(self._is_kept.sum()) - len(self.sent)
        is_closed = (
            True if self._column.closes_at is None else self._column.closes_at <= self._column.until
        )
        self.overdue = int((self._is_kept & is_closed & np.isnan(self._current)).sum())
        """Those of the lacking whose window is not open."""
        # A user without a value counts with the default. One who is left out is as if average.
        self._stand_in = float(self.sent.mean()) if len(self.sent) else 0.0
        if self._column.closes_at is not None and settings.default is not None:
            self._stand_in = settings.default
        self.counted = float(np.abs(self.sent - self._stand_in).sum())
        self.typical = self.counted / len(self.sent) if self.counted else 1.0
        self.reports_everybody = bool(
            len(self.sent) and np.mean(self.sent <= self._stand_in) > 0.01
        )
        """Whether the sender also tells of users who did nothing."""

        self.traces = traces = data.traces.get(name) or Traces.of(())
        self.weight, self._amount, self._at = traces.weight, traces.amount, traces.happened_at
        rows = np.searchsorted(data.arrival, traces.arrival)
        self.match: Array = np.where(rows < len(data.arrival), traces.match, "none")
        self.row: Array = rows * (self.match != "none")
        # Nothing from before the first assignment or after the last window can be ours.
        window = settings.window if name != "treatment" else data.experiment.outcome_window
        self._window = np.inf if window is None else window
        times = data.assigned_at[self._is_kept]
        first, last = times.min(initial=np.inf), times.max(initial=0)
        self.is_in_time = ~self._is_outside(first, last) | (traces.code == "total")
        of_that_time = (data.assigned_at >= first) & (data.assigned_at <= last)
        self._share_kept = len(times) / max(int(of_that_time.sum()), 1)

    def sizes(self) -> Array:
        """What each would add to a user who has no value."""
        return np.asarray(np.abs(self._fills()))

    def has_value(self, chosen: Array) -> Array:
        """Of the user whom each of these matches."""
        return np.asarray(~np.isnan(self._current[self.row[chosen]]))

    def loss(self, sensitivity: Sensitivity, is_matched: Array, is_unplaced: Array) -> Loss:
        """Of those whose user is known, and of those that are ours though their user is not."""
        own, changes = np.flatnonzero(is_matched), np.zeros(len(self.weight))
        own = own[self._is_kept[self.row[own]]]
        changes[own] = self._changes(own, sensitivity)
        own = np.flatnonzero(changes)
        direct = abs(
            sensitivity.terms(self.name, self.row[own], (changes * self.weight)[own]).sum()
        )
        is_unplaced = is_unplaced & self.is_in_time
        changes[is_unplaced] = self._fills()[is_unplaced] * self._share_kept
        lost = float(np.abs(changes) @ self.weight)
        share = lost / (lost + self.counted or 1)
        causes: Counter[str] = Counter()
        for code, weight in zip(
            self.traces.code[changes != 0], self.weight[changes != 0], strict=True
        ):
            causes[str(code)] += weight
        return Loss(share, max(sensitivity.of_share(self.name, share), direct), dict(causes))

    def _is_outside(self, first: Array | float, last: Array | float) -> Array:
        """Of the windows that start from `first` to `last`. False where the time is not known."""
        return np.asarray(is_before(self._at, first) | (self._at > last + self._window))

    def _fills(self) -> Array:
        is_binary = self.name == "treatment" and self._data.experiment.treatment == "binary"
        amount = self._amount.clip(0, 1) if is_binary else np.minimum(self._amount, self._cap)
        usual = float(self.sent.mean()) - self._stand_in if self.counted else 1.0
        unread = np.copysign(self.typical, usual)
        return np.asarray(np.where(np.isnan(amount), unread, amount - self._stand_in))

    def _changes(self, own: Array, sensitivity: Sensitivity) -> Array:
        """By how much each of these would change its user's value."""
        if not len(own):
            return np.zeros(0)
        row, code, fills = self.row[own], self.traces.code[own], self._fills()[own]
        rule, current, at = self._settings.rule, self._current[row], self._at[own]
        further = np.minimum(current + fills + self._stand_in, self._cap) - current
        if rule != "sum":
            further = np.where(np.isnan(self._amount[own]), 0, fills + self._stand_in - current)
            counted_at = self._column.at[row]
            further *= {"max": further > 0, "first": at < counted_at, "last": at > counted_at}[rule]
        further[self.traces.only_fills[own] | (self._column.at[row] == TOTAL)] = 0
        changes = np.where(np.isnan(current), fills, further)
        if rule != "sum":  # A user's value changes only once.
            by_size = np.argsort(-np.abs(changes), kind="stable")
            changes[np.delete(by_size, np.unique(row[by_size], return_index=True)[1])] = 0

        starts = self._data.assigned_at[self.row]
        counts = ~self._is_outside(starts, starts)[own]
        # A total from before its user was enrolled says nothing of their window.
        counts = np.where(code == "total", self.match[own] != "same", counts)
        is_late, is_early = code == "late", code == "before_assignment"
        weighted = changes * self.weight[own]
        counts[is_late] = self._are_delayed(at[is_late], weighted[is_late])
        counts[is_early] = self._are_misdated(sensitivity, row[is_early], weighted[is_early])
        return np.asarray(changes * counts)

    def _are_delayed(self, arrived_at: Array, changes: Array) -> bool:
        """Whether undated values came after their windows far faster than any came within them."""
        if not changes.any() or self.reports_everybody:
            return bool(changes.any())
        starts = self._data.assigned_at[self._is_kept]
        ages = arrived_at.max() - starts
        # One delivery is held against the window's second half. A flow over days may be of values
        # that recur, as a weekly order does, and is held against the whole window.
        skipped = self._window / 2 * (np.ptp(arrived_at) < 2 * DAY)
        counts = self._is_kept & (self._column.at >= self._data.assigned_at + skipped)
        pace = np.abs(self._current[counts] - self._stand_in).sum() + self.typical
        pace /= (ages - skipped).clip(0, self._window - skipped).sum() or np.inf
        # They are from the time in which they arrived, or from the day before if loads are nightly.
        earlier = np.maximum(arrived_at.min() - DAY - starts, self._window)
        expected = _BURST * pace * (ages - earlier).clip(0).sum()
        return bool(np.abs(changes).sum() > expected + CLEAR * np.linalg.norm(changes))

    def _are_misdated(self, sensitivity: Sensitivity, rows: Array, changes: Array) -> bool:
        """What truly came before the nudge cannot depend on it, as it does under a wrong zone.

        It must depend on it as the value itself does. The opposite comes about by itself, since a
        user's later events clear such doubts.
        """
        direction = 1.0 if self.name == "treatment" else np.sign(sensitivity.effect)
        terms = direction * sensitivity.influence[rows] * changes
        return bool(terms.sum() > CLEAR * np.linalg.norm(terms))
