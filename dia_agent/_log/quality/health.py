"""Counting the events that did not count, at a cost that does not grow with the log."""

from __future__ import annotations

import json
from collections import Counter

from sqlalchemy import bindparam, func, literal_column, select

from ..._definition.experiment import Experiment
from ..._results.findings import Finding, warning
from ..._results.health import Health, health_of, judged, percent
from ..control.windows import closed_through
from ..db.drivers import Transaction
from ..db.statements import Among, Statement, of_experiment
from ..ingest import loading
from ..schema.tables import ASSIGNMENTS, REJECTS
from ..state import State, to_bits

# The share of defaults is that among this many of the latest closed windows: within half a percent.
_LATEST = 20_000
# Users whose eligibility is looked at, and the share and the number of them that are many.
_SAMPLED, _MANY, _LEAST = 500, 0.1, 20
# Its multiples spread evenly over the users, and keep step with no pattern in their order.
_GOLDEN = (5**0.5 - 1) / 2

_CODES = Statement(
    select(REJECTS.c.code.label("code"), func.count().label("events"))
    .where(of_experiment(REJECTS), REJECTS.c.seq > 0, REJECTS.c.mended == 0)
    .group_by(literal_column("1"))
)
_OUTCOMES = Statement(
    select(func.count().label("users"), func.count(ASSIGNMENTS.c.outcome).label("sent")).where(
        of_experiment(ASSIGNMENTS),
        ASSIGNMENTS.c.seq > bindparam("after"),
        ASSIGNMENTS.c.seq <= bindparam("through"),
    )
)
_INELIGIBLE = Statement(
    select(ASSIGNMENTS.c.ineligible).where(
        of_experiment(ASSIGNMENTS), Among(ASSIGNMENTS.c.seq, bindparam("arrivals"))
    )
)


async def read_health(experiment: Experiment, tx: Transaction, state: State) -> Health:
    codes = Counter(json.loads(state.outside), held=state.held)
    for row in await tx.rows(_CODES, experiment=state.id) if state.last_reject else ():
        codes[row.code or "uncoded"] += row.events
    defaulted = 0.0
    if experiment.outcome_window is not None and experiment.default_outcome is not None:
        closed = await closed_through(tx, state, state.outcomes_until)
        latest = await tx.one(
            _OUTCOMES, experiment=state.id, after=closed - _LATEST, through=closed
        )
        defaulted = 1 - latest.sent / latest.users if latest.users else 0.0
    health = health_of(state.stored, codes, defaulted, json.loads(state.ignored_fields))
    found = [*await loading.unfinished(tx, state), *await without_control(experiment, tx, state)]
    return judged(health, [*found, *health.findings])


async def without_control(experiment: Experiment, tx: Transaction, state: State) -> list[Finding]:
    if experiment.control is None or state.enrolled < _LEAST:
        return []
    arrivals = [1 + int(step * _GOLDEN % 1 * state.last_seq) for step in range(_SAMPLED)]
    masks = (await tx.columns(_INELIGIBLE, experiment=state.id, arrivals=arrivals)).ineligible
    place = experiment.instruments.index(experiment.control)
    users = sum(to_bits(mask) >> place & 1 for mask in masks)
    if users < max(_MANY * len(masks), _LEAST):
        return []
    text = (
        f"About {percent(users / len(masks))} of the users cannot get the control "
        f"{experiment.control!r}, so they are always nudged, and tell little or nothing. Unless "
        "that is meant, name the control among the instruments that they are eligible for."
    )
    return [warning("control_ruled_out", text)]
