"""Where an experiment stands."""

from __future__ import annotations

from dataclasses import replace

from sqlalchemy import Boolean, bindparam, func, select

from .._experiment import Experiment
from .._inference.estimate import Estimate
from .._records import Status
from . import policies
from .drivers import Transaction
from .log import Log
from .state import EVENT_COUNTERS, State
from .statements import Statement, of_experiment
from .tables import ASSIGNMENTS

_HAS_WINDOW = of_experiment(ASSIGNMENTS) & ASSIGNMENTS.c.closes_at.is_not(None)
_IS_OPEN = ASSIGNMENTS.c.closes_at > bindparam("now")
_LAST_CLOSED = Statement(
    select(ASSIGNMENTS.c.seq)
    .where(_HAS_WINDOW, ~_IS_OPEN)
    .order_by(ASSIGNMENTS.c.closes_at.desc(), ASSIGNMENTS.c.seq.desc())
    .limit(1)
)
_COUNT = select(func.count().label("users"))
_OPEN = Statement(_COUNT.where(_HAS_WINDOW, _IS_OPEN))
_CLOSED_WITHOUT_VALUE = Statement(
    _COUNT.where(
        _HAS_WINDOW,
        ~_IS_OPEN,
        (bindparam("needs_treatment", type_=Boolean) & ASSIGNMENTS.c.treatment.is_(None))
        | (bindparam("needs_outcome", type_=Boolean) & ASSIGNMENTS.c.outcome.is_(None)),
    )
)


async def progress(experiment: Experiment, tx: Transaction, state: State) -> int:
    """About the number of complete samples, at a cost that does not grow with the log."""
    if experiment.outcome_window is None:
        return state.completed
    latest = await tx.first(_LAST_CLOSED, experiment=state.id, now=state.now)
    return 0 if latest is None else int(latest.seq)


async def read_status(log: Log) -> Status:
    experiment = log.experiment

    async def read(tx: Transaction, state: State) -> Status:
        return Status(
            name=experiment.name,
            state=state.phase,
            enrolled=state.enrolled,
            complete=await _complete(experiment, tx, state),
            budget=experiment.budget,
            policy=await policies.record(tx, state, state.policy_version),
            pinned=bool(state.pinned),
            paused_instruments=state.paused_among(experiment.instruments),
            events={name: getattr(state, name) for name in EVENT_COUNTERS},
            worker_error=state.worker_error,
            target_precision=experiment.target_precision,
        )

    return await log.read(read)


def with_precision(status: Status, estimate: Estimate) -> Status:
    if status.target_precision is None:
        return status
    needed = estimate.users_needed(status.target_precision)
    precision = (estimate.interval[1] - estimate.interval[0]) / 2
    return replace(status, precision=precision, precision_reached=needed == 0, users_needed=needed)


async def _complete(experiment: Experiment, tx: Transaction, state: State) -> int:
    if experiment.outcome_window is None:
        return state.completed
    # Counted by those who are not: the open windows are few beside a long log.
    lacking: int = (await tx.one(_OPEN, experiment=state.id, now=state.now)).users
    if None in (experiment.default_treatment, experiment.default_outcome):
        silent = await tx.one(
            _CLOSED_WITHOUT_VALUE,
            experiment=state.id,
            now=state.now,
            needs_treatment=experiment.default_treatment is None,
            needs_outcome=experiment.default_outcome is None,
        )
        lacking += silent.users
    return max(state.enrolled - lacking, 0)
