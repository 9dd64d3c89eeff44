"""How many users are complete, which with a window depends on the clock."""

from __future__ import annotations

from sqlalchemy import Boolean, bindparam, func, select

from .._experiment import Experiment
from .drivers import Transaction
from .state import State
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
    return await closed_through(tx, state)


async def closed_through(tx: Transaction, state: State) -> int:
    """The arrival of the latest user whose outcome window has closed."""
    latest = await tx.first(_LAST_CLOSED, experiment=state.id, now=state.now)
    return 0 if latest is None else int(latest.seq)


async def count_complete(experiment: Experiment, tx: Transaction, state: State) -> int:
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
