"""Counting the events that did not count, at a cost that does not grow with the log."""

from __future__ import annotations

import json
from collections import Counter

from sqlalchemy import bindparam, func, literal_column, select

from .._definition.experiment import Experiment
from .._results.health import Health, health_of
from .drivers import Transaction
from .state import State
from .statements import Statement, of_experiment
from .tables import ASSIGNMENTS, REJECTS
from .windows import closed_through

# The share of defaults is that among this many of the latest closed windows: within half a percent.
_LATEST = 20_000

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
    return health_of(state.stored, codes, defaulted, json.loads(state.ignored_fields))
