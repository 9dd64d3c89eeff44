"""Loading a file of results: what it would do to the answer is checked before any row is stored."""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack
from copy import copy
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import partial

import numpy as np

from .._base.display import counted, moment, when
from .._base.errors import InputError
from .._base.values import DAY
from .._data.files import arrays
from .._data.files.results import Results
from .._definition.requests import Event, Reject
from .._log.db.drivers import Transaction
from .._log.ingest import assignments, events, loads, roster
from .._log.ingest.group_commit import ITEMS_A_COMMIT
from .._log.ingest.loading import loading
from .._log.ingest.responses import may_be_local
from .._log.log import Log, Work
from .._log.state import State
from .._models.data.samples import Array, spaced
from .._results.campaign import Loaded
from .._results.findings import Finding, note, warning
from .._results.records import Receipt
from .waves import RESPELT, Progress, mixed_up

_NAMED_ROWS = 20
_OUTSIDE = ("late", "before_assignment")
# Rows. Fewer can all be strangers' by chance, so they fail only a load that closes windows.
_MANY_STRANGERS = 20
# Standard errors. With 50 nudges, chance reaches it in one load of 300.
_DEPENDS_ON_THE_NUDGE = 4.0


@dataclass(frozen=True)
class Terms:
    """What a caller says of a file."""

    through: float | None
    empty: str | None
    """What an empty cell means: "zero" or "unknown"."""
    zone: tzinfo | None
    dry: bool


class FileLoad:
    def __init__(self, log: Log, results: Results, terms: Terms, progress: Progress) -> None:
        self._log, self._results, self._terms, self._progress = log, results, terms, progress
        self._summary = Loaded(values=[*results.values], findings=results.findings)
        self._emptied: dict[str, Array] = {}
        """For each value, the rows that take a total back."""
        self._problems: list[tuple[int, str]] = []

    async def run(self) -> Loaded:
        summary, terms = self._summary, self._terms
        await self._match()
        if not await self._has_enrolled_users():
            return summary
        self._read_empty_cells()
        await self._place_times()
        rows = await self._rows_to_store()
        async with AsyncExitStack() as turn:
            write: Callable[[Work[list[Receipt]]], Awaitable[list[Receipt]]] = self._log.read
            if not terms.dry:
                covered = self._users[:0] if summary.failure else self._users
                is_small = len(rows) <= ITEMS_A_COMMIT
                load = loading(self._log, summary.values, covered, is_one_commit=is_small)
                write = (await turn.enter_async_context(load)).write
            for done, (some, entries) in enumerate(self._commits(rows)):
                receipts = await write(partial(self._store, self._users[some], entries))
                for row, entry, receipt in zip(some.tolist(), entries, receipts, strict=True):
                    self._count(row, entry, receipt)
                self._progress(0.3 + 0.7 * done * ITEMS_A_COMMIT / len(rows))
            await self._conclude()
        return summary

    async def _match(self) -> None:
        """Each row's user. A row without an id has the arrival 0, as a stranger's does."""
        results = self._results
        ids, self._code = arrays.distinct(results.units)
        self._has_id = arrays.flags(results.units.is_valid())
        self._matches = await roster.in_any_spelling(self._log, [one or " " for one in ids])
        self._users = self._matches.arrival[self._code] * self._has_id
        for row in np.flatnonzero(self._users < 0).tolist():
            rule = "two other spellings of it are enrolled, so write it as the send list does"
            error = results.table.error(results.columns.unit_id, row, rule)
            results.bad[row], self._users[row] = ("bad_unit_id", str(error)), 0
        if results.columns.are_totals:
            results.refuse_rivals(self._users)
        unknown = np.unique(self._code[self._has_id & (self._users == 0)])
        strangers = [*self._matches.unit_id[unknown[spaced(len(unknown), RESPELT)]]]
        self._summary.findings += await mixed_up(self._log, strangers, "Their rows do not count.")

    async def _has_enrolled_users(self) -> bool:
        """A file of another system's ids is not stored, or its rows would pass for lost ones."""
        results, count = self._results, len(self._users)
        is_declared = self._terms.through is not None and (count or results.columns.are_totals)
        is_suspect = is_declared or count >= _MANY_STRANGERS
        if self._users.any() or not is_suspect or not (await self._log.state()).last_seq:
            return True
        self._summary.not_enrolled = count
        self._summary.failure = "no row is of an enrolled user, and nothing was stored"
        self._summary.problems = [reason for _, reason in results.bad.values()][:_NAMED_ROWS]
        return False

    def _read_empty_cells(self) -> None:
        """A user's cell is empty if none of their rows has the value."""
        results, users, told = self._results, self._users, self._terms.empty
        is_read = users > 0
        is_read[[*results.bad]] = False
        if results.columns.at:  # An event need not have every value.
            is_read &= ~results.has_value
        for name, column in results.values.items():
            is_empty = is_read & ~np.isin(users, users[~np.isnan(column)])
            is_empty &= ~np.isin(users, users[[*results.bad]])
            if not is_empty.any():
                continue
            settings, first = self._log.experiment._value(name), int(is_empty.argmax())
            found = (
                f"Column {results.columns.values[name]!r} is empty for "
                f"{counted(len(np.unique(users[is_empty])), 'enrolled user')}, first in row "
                f"{results.table.lines[first]}."
            )
            if told == "zero":
                column[is_empty] = 0
                self._summary.findings.append(note("cells_empty", f"{found} They count as 0."))
                continue
            has_default = settings.default is not None
            is_filled = has_default and (settings.window is not None or bool(settings.guardrail))
            is_partial = not results.columns.at and not np.isnan(column[users > 0]).all()
            if has_default and not is_filled and is_partial and told is None:
                raise InputError(
                    f"nothing was stored. {found} They would be left out, and only the others "
                    "would count. If an empty cell means that nothing happened, as after a LEFT "
                    "JOIN, give --empty zero. If the value is not known yet, give --empty unknown"
                )
            if results.columns.are_totals:
                self._emptied[name] = is_empty
                found += " That takes back any earlier total."
            if is_filled and not results.columns.at:
                text = f"{found} Without a value, they count as {settings.default:g}."
                self._summary.findings.append(note("cells_empty", text))
            else:
                text = f"{found} These rows add nothing. If they stand for 0, give --empty zero."
                self._summary.findings.append(warning("cells_empty", text))

    async def _place_times(self) -> None:
        """Those that have no zone."""
        results, starts = self._results, self._matches.assigned_at[self._code]
        if zone := self._terms.zone:
            rows = np.flatnonzero(results.lacks_zone)
            results.at[rows] = _from_local(results.at[rows], zone, starts[rows])
            return
        happened = np.any([np.nan_to_num(one) != 0 for one in results.values.values()], axis=0)
        is_early = results.lacks_zone & happened & (self._users > 0)
        is_early &= may_be_local(results.at, starts)
        if not is_early.any():
            return
        found = (
            f"Column {results.columns.at!r} has no time zone. As UTC, {is_early.sum():,} of its "
            "events come just before their user's assignment, and do not count."
        )
        remedy = "give the zone of its times, as in --zone America/Los_Angeles or --zone UTC"
        early = np.unique(self._code[is_early])
        if await self._depend_on_the_nudge([*self._matches.unit_id[early[:20_000]]]):
            raise InputError(
                f"nothing was stored. {found} They depend on the nudge, so they came after it: "
                f"{remedy}"
            )
        self._summary.findings.append(note("zone_assumed", f"{found} If they should, {remedy}."))

    async def _depend_on_the_nudge(self, units: list[str]) -> bool:
        """Whether far more of these users have some instrument than their probabilities say."""
        log = self._log
        given, _ = await log.read(lambda tx, _: assignments.recall(log, tx, units))
        for name in log.experiment.instruments:
            chances = np.array([one.probabilities.get(name, 0) for one in given.values()])
            surplus = sum(one.instrument == name for one in given.values()) - chances.sum()
            # The 1 keeps a few users of a rare instrument from deciding.
            if abs(surplus) > _DEPENDS_ON_THE_NUDGE * np.sqrt(chances @ (1 - chances) + 1):
                return True
        return False

    async def _rows_to_store(self) -> Array:
        """In the log's own order, so that each commit rewrites a few pages and not thousands."""
        results, summary, users = self._results, self._summary, self._users
        is_bad, is_refused = np.zeros((2, len(users)), bool)
        for row, (code, _) in results.bad.items():
            # A stranger's bad row is no loss, and must not push the others out of the rejects.
            is_bad[row], is_refused[row] = True, users[row] > 0 or code == "bad_unit_id"
        says_something = np.any([results.has_value, *self._emptied.values()], axis=0)
        is_good = self._has_id & ~is_bad & says_something
        summary.without_value = int((self._has_id & ~is_bad & ~says_something).sum())
        summary.not_enrolled = int((~is_refused & (is_bad | ~self._has_id)).sum())
        rows = np.argsort(users, kind="stable")
        if is_refused.any() and results.columns.are_totals:
            for _, entries in self._commits(rows[is_good[rows]]):
                totals = [entry for entry in entries if isinstance(entry, Event)]
                if await self._log.read(partial(events.would_restate, totals)):
                    summary.failure = "none was stored, since old and new totals would be mixed"
                    return rows[is_refused[rows]]
        return np.asarray(rows[(is_good | is_refused)[rows]])

    def _commits(self, rows: Array) -> Iterator[tuple[Array, list[Event | Reject]]]:
        for start in range(0, len(rows), ITEMS_A_COMMIT):
            some = rows[start : start + ITEMS_A_COMMIT]
            units = self._matches.unit_id[self._code[some]]
            units[~self._has_id[some]] = None
            yield some, self._results.entries(some, units.tolist(), self._emptied)

    async def _store(
        self, users: Array, entries: list[Event | Reject], tx: Transaction, state: State
    ) -> list[Receipt]:
        among = range(users[0], users[-1] + 1) if users[0] else range(0)
        among = among if len(among) <= roster.IN_ORDER * len(entries) else range(0)
        dry = self._terms.dry
        state = copy(state) if dry else state
        return await events.record(
            self._log, tx, state, entries, dry=dry, among=among, is_load=True
        )

    def _count(self, row: int, entry: Event | Reject, receipt: Receipt) -> None:
        summary, is_enrolled = self._summary, self._users[row] > 0
        if isinstance(entry, Reject) or (is_enrolled and receipt.status == "conflict"):
            summary.refused += 1
            summary.reasons[receipt.code or ""] += 1
            self._problems.append((self._results.table.lines[row], receipt.reason or ""))
        elif not is_enrolled or receipt.code == "erased_user":
            summary.not_enrolled += 1
        elif receipt.code in _OUTSIDE:
            summary.outside_window += 1
        elif receipt.status != "duplicate":
            summary.stored += 1
        elif entry.values():
            summary.unchanged += 1
        else:
            summary.without_value += 1

    async def _conclude(self) -> None:
        """Only a load without a refused row moves the time."""
        summary, time = self._summary, self._terms.through
        summary.problems = [*dict.fromkeys(map(_by_line, sorted(self._problems)[:_NAMED_ROWS]))]
        if summary.refused:
            refused = f"{summary.refused:,} of the rows were refused"
            summary.failure = " and ".join(filter(None, (refused, summary.failure)))
        elif time is not None:
            latest, findings = await self._log.read(partial(self._on_the_time, time))
            summary.loaded_through, summary.findings = moment(latest), summary.findings + findings
            if not self._terms.dry:
                await loads.move(self._log, time, summary.values)

    async def _on_the_time(
        self, time: float, tx: Transaction, state: State
    ) -> tuple[float, list[Finding]]:
        """How far these values will then be loaded, and what to know of that."""
        if not state.waits_for_loads:
            text = "Windows close by the clock, whatever is loaded: set wait_for_loads = true."
            return time, [warning("loads_ignored", text)]
        loaded = await loads.loaded(self._log.experiment, tx, state)
        latest = min(loaded.get(name, 0) for name in self._summary.values)
        text = (
            f"Results were loaded through {when(moment(latest))} already, and that time stays. If "
            "this file has older totals, they have replaced the newer ones: load those again."
        )
        return max(latest, time), [warning("load_older", text)] * (latest > time)


def in_zone(written: float, zone: tzinfo | None) -> float:
    """A time that was read as UTC."""
    return moment(written).replace(tzinfo=zone or UTC).timestamp()


def _from_local(written: Array, zone: tzinfo, starts: Array) -> Array:
    """A date is its whole day, so the day of a user's assignment counts from that moment."""
    different, codes = np.unique(written, return_inverse=True)
    times = np.array([in_zone(one, zone) for one in different.tolist()])[codes]
    has_the_start = (written % DAY == 0) & (times < starts) & (starts < times + DAY)
    return np.where(has_the_start, starts, times)


def _by_line(problem: tuple[int, str]) -> str:
    line, reason = problem
    return reason if re.match(r"rows? \d", reason) else f"row {line}: {reason}"
