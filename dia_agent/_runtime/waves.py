"""Enrolling a wave, a commit at a time, so that it can be killed at any moment and run again."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b

import numpy as np

from .._base import limits
from .._base.display import moment, when
from .._base.errors import InputError, shown
from .._base.ids import ID_RULE, can_be_respelt, person
from .._base.values import clean_text, clean_time
from .._data.audience import Audience
from .._definition.requests import Request
from .._log.db.drivers import Row, Transaction
from .._log.ingest import assignments, roster, waves
from .._log.ingest.loading import GIVE_WAY
from .._log.ingest.waves import Wave
from .._log.log import Log
from .._log.quality import health, suppressions, traces
from .._log.state import State
from .._models.data.samples import Array, spaced
from .._results.findings import Finding, note, warning
from .._results.records import Assignment

# Users a commit. Smaller ones rewrite the index of ids more often, and larger ones keep live
# callers waiting for over a quarter of a second.
_A_COMMIT = 10_000
# Of the ids that are not enrolled: those that are looked up in other spellings.
RESPELT = 2_000
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Order:
    """A wave as it is asked for."""

    name: str
    size: int | None
    send_at: float | None

    @classmethod
    def checked(cls, name: object, size: object, send_at: object) -> Order:
        is_whole = isinstance(size, int | np.integer) and not isinstance(size, bool)
        count = int(size) if is_whole else None  # type: ignore[call-overload]
        if size is not None and not 0 < (count or 0) <= 10**12:
            raise InputError(f"size is {shown(size)}: give a whole number of users, 1 or more")
        start = None if send_at is None else clean_time(send_at, "send_at")
        return cls(clean_text(name, "the wave's name", limits.NAME_LENGTH), count, start)


class Enrolment:
    """One call for one wave. It takes the list's users in the order of a keyed digest of their ids.

    So a wave does not depend on how the list is sorted, and its users arrive in a random order.
    """

    def __init__(self, log: Log, order: Order, audience: Audience, progress: Progress) -> None:
        self._log, self._order, self._audience, self._progress = log, order, audience, progress
        self._key = blake2b(log.salt + order.name.encode(), digest_size=16).digest()
        self._digests, self._rows, self._passed = np.zeros(0, "<u8"), np.zeros(0, int), 0
        self._bits = {name: 1 << z for z, name in enumerate(log.own.instruments)}
        self._refused: dict[int, int] = {}
        """By a user's first row: the instruments that their other rows rule out."""
        self._spelt_otherwise, self._spelt_through = dict[str, list[str]](), 0
        self._left_out = Counter[str]()
        self.withheld = self._withdrawn = 0
        self._own: list[range] = []
        """The arrivals that this call enrolled."""
        self.wave: Wave | None = None
        self.findings: list[Finding] = []

    @property
    def new_users(self) -> int:
        return sum(map(len, self._own))

    async def choose(self) -> tuple[Array, int]:
        """The rows of the users that it still needs, all checked, and the latest arrival before."""
        if not self._passed:
            await asyncio.to_thread(self._shuffle)
        log, state = self._log, await self._log.state()
        self.wave = wave = await log.read(partial(waves.find, self._order.name))
        if wave and wave.finished:
            return self._rows[:0], state.last_seq
        waves.check_running(state)
        wanted = wave.room(state, log.experiment.budget) if wave else self._size(state)
        if self._own:  # Some were passed over, and many more may be.
            wanted = max(wanted, _A_COMMIT)
        chosen = [self._rows[:0]]
        while wanted and self._passed < len(self._rows):
            rows = self._rows[self._passed :][:_A_COMMIT]
            free = await self._free(rows, state, wanted)
            await asyncio.to_thread(self._audience.check, rows[free], log.validator)
            chosen.append(rows[free])
            wanted -= len(free)
            self._passed += len(rows) if wanted else int(free[-1]) + 1
        return np.concatenate(chosen), state.last_seq

    async def run(self, redesign: Callable[[], Awaitable[None]]) -> None:
        log, order = self._log, self._order
        rows, seen = await self.choose()
        await self.review(rows)
        if self.wave is None and len(rows):
            await redesign()
            self.wave = await log.write(
                partial(waves.begin, log, order.name, order.size, order.send_at)
            )
        # Some of them may be enrolled by others meanwhile, or be eligible only for what is paused.
        while len(rows):
            await self._enrol(rows, seen)
            rows, seen = await self.choose()
        if self.wave and not self.wave.finished:
            self.wave = await log.write(partial(waves.finish, order.name))
            self._note_if_short(self.wave.users)
        if self._own:
            self.findings += await log.read(partial(health.without_control, log.experiment))

    async def review(self, rows: Array) -> None:
        """Note what the caller should know, given the first rows that were chosen."""
        order, wave, state = self._order, self.wave, await self._log.state()
        if wave and (order.size or wave.size, order.send_at or wave.send_at) != (
            wave.size,
            wave.send_at,
        ):
            text = (
                f"The wave {wave.name!r} exists, with a size of {wave.size:,} and sent at "
                f"{when(moment(wave.send_at))}, and that stands. A new wave needs a new name."
            )
            self.findings.append(warning("wave_exists", text))
        if not wave and not self._size(state):
            text = "The budget is spent, so the wave is empty. Give it a size to go past that."
            self.findings.append(warning("wave_short", text))
        elif not wave:
            self._note_if_short(len(rows))
        total, budget = state.enrolled + len(rows), self._log.experiment.budget
        if len(rows) and total > budget:
            text = (
                f"With this wave there are {total:,} users, past the budget of {budget:,}. The "
                "intervals stay valid, but there are no more redesigns unless you raise it."
            )
            self.findings.append(note("wave_past_budget", text))
        closes_at = (order.send_at or state.now) + (self._log.experiment.outcome_window or 0)
        if not wave and state.waits_for_loads and closes_at <= state.outcomes_until:
            text = (
                "Results are loaded past the end of this wave's windows, so its users count at "
                "once, with the defaults. Check its time of sending, or load their results now."
            )
            self.findings.append(warning("wave_backdated", text))
        if repeats := len(self._audience.rows) - len(self._rows):
            text = f"{repeats:,} rows repeat a user of the list. Each user's first row was used, "
            text += "and what any of their rows rules out."
            self.findings.append(warning("users_repeated", text))
        if reasons := [f"{count:,} {why}" for why, count in self._left_out.items() if count]:
            text = f"Users were passed over: {', and '.join(reasons)}."
            self.findings.append(note("users_passed_over", text))
        ids = self._audience.ids(rows[spaced(len(rows), RESPELT)])
        self.findings += await mixed_up(self._log, ids, "They would be enrolled a second time.")

    async def members(self) -> AsyncIterator[Row]:
        """The columns of their ids and instruments, some at a time."""
        for arrivals in self._pages():
            assert self.wave is not None
            yield await self._log.read(partial(waves.members, self.wave, arrivals))

    async def assignments(self) -> list[Assignment]:
        async def read(arrivals: range, tx: Transaction, state: State) -> list[Assignment]:
            assert self.wave is not None
            rows = await waves.draws(self.wave, arrivals, tx, state)
            own = [
                one for one in self._own if one.start < arrivals.stop and one.stop > arrivals.start
            ]
            pairs = zip(rows, await assignments.recalled(self._log, tx, rows), strict=True)
            return [
                replace(given, is_new=True) if any(row.seq in one for one in own) else given
                for row, given in pairs
            ]

        given = [one for page in self._pages() for one in await self._log.read(partial(read, page))]
        # Those whom this call has enrolled were eligible a moment ago.
        earlier = [one for one in given if not one.is_new]
        rows = self.rows_of([one.unit_id for one in earlier])
        listed = [one for one, row in zip(earlier, rows, strict=True) if row >= 0]
        to_send = self.to_send([one.instrument for one in listed], rows[rows >= 0])
        pairs = zip(listed, to_send, strict=True)
        withdrawn = {one.unit_id for one, name in pairs if name != one.instrument}
        return [one for one in given if one.unit_id not in withdrawn]

    def to_send(self, instruments: Sequence[str], rows: Array) -> list[str | None]:
        """For users with these rows. One who has withdrawn or is gone has the control, or None."""
        control, masks = self._log.own.control, iter(self._ineligible(rows[rows >= 0]))
        to_send: list[str | None] = []
        for name, row in zip(instruments, rows.tolist(), strict=True):
            mask = next(masks) if row >= 0 else ~self._bits.get(control or "", 0)
            if not mask & self._bits.get(name, -1):
                to_send.append(name)
                continue
            to_send.append(None if mask & self._bits.get(control or "", -1) else control)
            self.withheld += 1
            self._withdrawn += row >= 0
        return to_send

    def on_withdrawals(self) -> list[Finding]:
        text = (
            f"The nudge is withheld from {self._withdrawn:,} users who are no longer eligible for "
            "it. They keep their assignment for the analysis, so load their results too."
        )
        return [warning("wave_withheld", text)] * bool(self._withdrawn)

    def rows_of(self, ids: list[str]) -> Array:
        """In the list, or -1."""
        digests = self._digested(ids)
        places = np.searchsorted(self._digests, digests)
        if not len(self._rows):
            return places - 1
        places = places.clip(max=len(self._rows) - 1)
        return np.where(self._digests[places] == digests, self._rows[places], -1)

    def _note_if_short(self, users: int) -> None:
        if users < (self._order.size or 1):
            text = f"The list has only {users:,} users who are not enrolled yet and can be."
            self.findings = [one for one in self.findings if one.code != "wave_short"]
            self.findings.append(warning("wave_short", text))

    def _size(self, state: State) -> int:
        return self._order.size or max(self._log.experiment.budget - state.enrolled, 0)

    def _pages(self) -> Iterator[range]:
        first, stop = (self.wave.first_seq, self.wave.last_seq + 1) if self.wave else (0, 0)
        return (
            range(low, min(low + 2 * _A_COMMIT, stop)) for low in range(first, stop, 2 * _A_COMMIT)
        )

    def _digested(self, ids: list[str]) -> Array:
        fresh, digests = blake2b(digest_size=8, salt=self._key).copy, []
        for unit in ids:  # A copy takes half as long as a new one.
            hasher = fresh()
            hasher.update(person(unit).encode())
            digests.append(hasher.digest())
        return np.frombuffer(b"".join(digests), "<u8")

    def _shuffle(self) -> None:
        """A user who is listed twice has their first row."""
        rows, digests = self._audience.rows, [self._digests[:0]]
        for start in range(0, len(rows), 10 * _A_COMMIT):
            digests.append(self._digested(self._audience.ids(rows[start : start + 10 * _A_COMMIT])))
            self._progress(0.2 * start / len(rows))
        every = np.concatenate(digests)
        self._digests, first = np.unique(every, return_index=True)
        self._rows = rows[first]
        repeats = np.delete(np.arange(len(rows)), first)
        for some in np.array_split(repeats, len(repeats) // _A_COMMIT + 1):
            firsts = self._rows[np.searchsorted(self._digests, every[some])].tolist()
            masks = self._audience.ineligible(rows[some], self._log.validator)
            for row, mask in zip(firsts, masks, strict=True):
                if mask:
                    self._refused[row] = self._refused.get(row, 0) | mask

    def _ineligible(self, rows: Array) -> list[int]:
        masks = self._audience.ineligible(rows, self._log.validator)
        if not self._refused:
            return masks
        others = (self._refused.get(row, 0) for row in rows.tolist())
        return [own | other for own, other in zip(masks, others, strict=True)]

    async def _free(self, rows: Array, state: State, most: int) -> Array:
        """Which of these rows are of users who can be enrolled, and would tell something."""
        log, ids = self._log, self._audience.ids(rows)
        if self._spelt_through < state.last_seq and any(map(can_be_respelt, ids)):
            self._spelt_otherwise = await roster.unusually_spelt(log, state.last_seq)
            self._spelt_through = state.last_seq
        people, unusual = [*map(person, ids)], self._spelt_otherwise
        enrolled = await log.read(partial(assignments.arrivals, people))
        barred = await log.read(lambda tx, now: suppressions.barred(tx, now, log.salt, ids))
        is_new = np.array([one not in enrolled and one not in unusual for one in people])
        is_barred = is_new & np.array([unit in barred for unit in ids])
        waiting, free = np.flatnonzero(is_new & ~is_barred), list[int]()
        while len(free) < most and len(waiting):  # A row that is not needed is not read.
            some, waiting = np.split(waiting, [most - len(free)])
            masks = await asyncio.to_thread(self._ineligible, rows[some])
            tells = {mask: self._has_a_choice(mask, state) for mask in set(masks)}
            found = some[[tells[mask] for mask in masks]].tolist()
            self._left_out["can get no nudge"] += len(some) - len(found)
            free += found
        self._left_out["are suppressed"] += int(is_barred[: waiting.min(initial=len(ids))].sum())
        return np.array(free, int)

    def _has_a_choice(self, ineligible: int, state: State) -> bool:
        """Whether a user can get a nudge. If no control is named, any one may be it."""
        own, paused = self._log.own, state.paused_among(self._log.experiment.instruments)
        left = [n for n, bit in self._bits.items() if not ineligible & bit and n not in paused]
        return len(left) > 1 or (own.control is not None and left not in ([], [own.control]))

    async def _enrol(self, rows: Array, seen: int) -> None:
        """No user of these rows was enrolled up to the arrival `seen`."""
        log, taken = self._log, set[str]()

        async def commit(
            requests: list[Request], tx: Transaction, state: State
        ) -> tuple[Wave, range]:
            taken.update(map(person, await waves.enrolled_since(seen, tx, state)))
            first = state.last_seq + 1
            free = [one for one in requests if not taken or person(one.unit_id) not in taken]
            wave = await waves.extend(log, tx, state, self._order.name, free)
            return wave, range(first, state.last_seq + 1)

        for start in range(0, len(rows), _A_COMMIT):
            some = rows[start : start + _A_COMMIT]
            requests = await asyncio.to_thread(self._audience.requests, some, log.validator)
            if self._refused:
                pairs = zip(requests, self._ineligible(some), strict=True)
                requests = [one._replace(ineligible=mask) for one, mask in pairs]
            self.wave, arrivals = await log.write(partial(commit, requests))
            if self.wave.finished and not arrivals:
                return
            self._own.append(arrivals)
            seen = arrivals.stop - 1
            self._progress(0.3 + 0.7 * (start + len(some)) / len(rows))
            await asyncio.sleep(GIVE_WAY)


async def mixed_up(log: Log, ids: list[str], consequence: str) -> list[Finding]:
    """A warning if some of these ids, which are not enrolled, are enrolled in another spelling."""
    found = await log.read(partial(traces.respelt, ids)) if ids else {}
    if not found:
        return []
    written, enrolled = min(found.items())
    text = (
        f"Ids seem to be mixed up: {written!r} is not enrolled, but {enrolled!r} is. That goes for "
        f"{len(found):,} of the {len(ids):,} unknown ids that were tried. {consequence} {ID_RULE}"
    )
    return [warning("ids_mixed_up", text)]
