"""Reading the data's health from the log, at a cost that does not grow with it."""

from __future__ import annotations

import json
from collections import Counter

from sqlalchemy import bindparam, func, literal_column, select

from .._definition.experiment import Experiment
from .._results.health import Health, health_of
from .drivers import Transaction
from .state import EVENT_COUNTERS, State
from .statements import Statement, of_experiment
from .tables import ASSIGNMENTS, REJECTS
from .windows import closed_through

# The share of defaults is that among this many of the latest closed windows: within half a percent.
_LATEST = 20_000
# The counter of the events with each code, where that is not "refused".
_STATUSES = {"late": "late", "unknown_user": "unknown"}

_CODES = Statement(
    select(
        REJECTS.c.code.label("code"),
        func.count().label("events"),
        func.sum(REJECTS.c.mended).label("mended"),
    )
    .where(of_experiment(REJECTS))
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
    codes: Counter[str] = Counter()
    events = {name: getattr(state, name) for name in EVENT_COUNTERS}
    if state.last_reject:
        for row in await tx.rows(_CODES, experiment=state.id):
            codes[row.code or "uncoded"] += row.events - int(row.mended)
            events[_STATUSES.get(row.code, "refused")] -= int(row.mended)
    closed, defaulted = 0, 0.0
    if experiment.outcome_window is not None and experiment.default_outcome is not None:
        closed = await closed_through(tx, state)
        latest = await tx.one(
            _OUTCOMES, experiment=state.id, after=closed - _LATEST, through=closed
        )
        defaulted = 1 - latest.sent / latest.users if latest.users else 0.0
    return health_of(events, codes, closed, defaulted, json.loads(state.ignored_fields))
