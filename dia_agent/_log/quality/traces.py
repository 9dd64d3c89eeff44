"""Tracing each doubt to the enrolled user whom it is about, or may be about."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
from sqlalchemy import bindparam, select

from ..._base import limits
from ..._base.ids import Spelling
from ..._definition.requests import Reject
from ..._models.data.samples import Array
from ..db.drivers import Row, Transaction
from ..db.statements import Among, Statement, as_columns, of_experiment
from ..ingest import assignments, events, fallbacks
from ..log import Log
from ..schema.tables import ASSIGNMENTS, DOUBTS, REJECTS
from ..state import State
from . import dead_letters
from .dead_letters import DeadLetter

Match = Literal["same", "respelt", "namesake", "none"]
# Enrolled users, evenly spread, whose ids show how ids are written.
_EXAMPLES = 200

_BY_ARRIVAL = Statement(
    select(ASSIGNMENTS.c.unit_id).where(
        of_experiment(ASSIGNMENTS), Among(ASSIGNMENTS.c.seq, bindparam("arrivals"))
    )
)
_UNSAMPLED = Statement(
    select(*REJECTS.c["unit_id", "event_id", "code", "reason", "payload", "received_at"]).where(
        of_experiment(REJECTS),
        REJECTS.c.seq.between(1, bindparam("through")),
        REJECTS.c.mended == 0,
    )
)


class Traces(NamedTuple):
    """The sampled doubts about one value."""

    code: Array
    unit_id: Array
    amount: Array
    """NaN if it could not be read, and so is `happened_at`."""
    happened_at: Array
    weight: Array
    """How many each stands for."""
    match: Array
    arrival: Array
    """Of the user whom it matches, or 0."""
    is_usual: Array
    """Whether its id is written like those of enrolled users."""
    only_fills: Array
    """Whether it is no loss once the user has any value."""

    @classmethod
    def of(cls, rows: Sequence[tuple[object, ...]]) -> Traces:
        columns = as_columns(cls._fields, rows).values()
        kinds = object, object, float, float, float, object, int, bool, bool
        return cls(*(np.array(one, kind) for one, kind in zip(columns, kinds, strict=True)))


async def read_traces(log: Log, tx: Transaction, state: State) -> dict[str, Traces]:
    """By the value's name. Users who got the fallback have none."""
    sample, halvings = await dead_letters.read(tx, state)
    earlier = set(await _unsampled(log, tx, state))
    sample = _thinned(chain(sample, await events.held_letters(tx, state), earlier), halvings)
    if not sample:
        return {}
    units = {letter.unit_id for letter in sample if letter.unit_id}
    spelling = await _spelling(tx, state)
    matches = await _matched(tx, state, spelling, units)
    enrolled = {unit for unit, (match, _) in matches.items() if match == "same"}
    had_fallback = await fallbacks.among(tx, state, log.salt, units - enrolled)
    rows: dict[str, list[tuple[object, ...]]] = defaultdict(list)
    for letter in (one for one in sample if one.unit_id not in had_fallback):
        unit = letter.unit_id
        rows[letter.value].append(
            (
                *(letter.code, unit, letter.amount, letter.happened_at),
                2 ** halvings[letter.stream],
                *matches.get(unit or "", ("none", 0)),
                unit is not None and spelling.is_usual(unit),
                letter.code == "late" or letter in earlier,
            )
        )
    return {name: Traces.of(own) for name, own in rows.items()}


async def respelt(units: Iterable[str], tx: Transaction, state: State) -> dict[str, str]:
    """From each of these ids that is an enrolled one in another spelling, to that one."""
    spelling = await _spelling(tx, state)
    forms = {form: unit for unit in units for form in spelling.respellings(unit)}
    return {forms[form]: form for form in await assignments.arrivals([*forms], tx, state)}


async def _spelling(tx: Transaction, state: State) -> Spelling:
    arrivals = list(range(1, state.last_seq + 1, state.last_seq // _EXAMPLES + 1))
    rows = await tx.rows(_BY_ARRIVAL, experiment=state.id, arrivals=arrivals)
    return Spelling(sorted(row.unit_id for row in rows))


async def _matched(
    tx: Transaction, state: State, spelling: Spelling, units: Iterable[str]
) -> dict[str, tuple[Match, int]]:
    """The closest enrolled user of each id that has one: how they match, and their arrival."""
    matches: dict[str, tuple[Match, int]] = {}
    ways: list[tuple[Match, Callable[[str], list[str]]]] = [
        ("same", lambda unit: [unit]),
        ("respelt", spelling.respellings),
        ("namesake", spelling.namesakes),
    ]
    left = set(units)
    for match, forms_of in ways:
        forms = {unit: forms_of(unit) for unit in left}
        asked = list({*chain.from_iterable(forms.values())})
        arrivals = await assignments.arrivals(asked, tx, state)
        for unit, own in forms.items():
            if found := [arrivals[form] for form in own if form in arrivals]:
                matches[unit] = match, found[0]
        left -= matches.keys()
    return matches


def _thinned(found: Iterable[DeadLetter], halvings: dict[str, int]) -> list[DeadLetter]:
    """Each once, and no more than the log would keep. `halvings` are raised to what that takes."""
    streams: dict[str, dict[int, DeadLetter]] = defaultdict(dict)
    for letter in found:
        streams[letter.stream][letter.digest] = letter
    sample = []
    for name, members in sorted(streams.items()):
        digests, times = sorted(members), halvings.get(name, 0)
        while bisect_left(digests, dead_letters.threshold(times)) > limits.KEPT_DOUBTS:
            times += 1
        sample += [
            members[one] for one in digests[: bisect_left(digests, dead_letters.threshold(times))]
        ]
        halvings[name] = times
    return sample


async def _unsampled(log: Log, tx: Transaction, state: State) -> Iterator[DeadLetter]:
    """The doubts of the rejects that a release without a sample has left."""
    through = state.unsampled_rejects if tx.has(DOUBTS) else state.last_reject
    rows = await tx.rows(_UNSAMPLED, experiment=state.id, through=through) if through else ()

    def of_row(row: Row) -> Iterator[DeadLetter]:
        code = row.code or ("late" if row.reason.startswith("late") else "uncoded")
        is_outside = code in ("before_assignment", "partly_outside")
        if is_outside or (code == "late" and '"at":' in row.payload):
            return iter(())
        reject = Reject(row.unit_id, row.event_id, code, row.reason, row.payload)
        return dead_letters.of_reject(reject, log.experiment.metrics, row.received_at)

    return chain.from_iterable(map(of_row, rows))
