"""How many users are complete or have a known treatment, and whether a redesign is due."""

from __future__ import annotations

from sqlalchemy import Boolean, bindparam, func, select

from ..._definition.experiment import Experiment
from ..._design.schedule import next_redesign
from ..db.drivers import Transaction
from ..db.statements import Statement, of_experiment
from ..schema.tables import ASSIGNMENTS, WAVES
from ..state import State

_STALE_STEP = 100
_HAS_WINDOW = of_experiment(ASSIGNMENTS) & ASSIGNMENTS.c.closes_at.is_not(None)
_IS_OPEN = ASSIGNMENTS.c.closes_at > bindparam("now")
_LAST_CLOSED = Statement(
    select(ASSIGNMENTS.c.seq)
    .where(_HAS_WINDOW, ~_IS_OPEN)
    .order_by(ASSIGNMENTS.c.closes_at.desc(), ASSIGNMENTS.c.seq.desc())
    .limit(1)
)
_WAVES = Statement(select(*WAVES.c["users", "first_seq", "send_at"]).where(of_experiment(WAVES)))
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
BY_ARRIVAL = select(ASSIGNMENTS.c.seq, ASSIGNMENTS.c.assigned_at).where(of_experiment(ASSIGNMENTS))
_IS_OLD = ASSIGNMENTS.c.assigned_at <= bindparam("before")
_LAST_OLD = Statement(BY_ARRIVAL.where(_IS_OLD).order_by(ASSIGNMENTS.c.seq.desc()).limit(1))
FIRST_FROM = Statement(
    BY_ARRIVAL.where(ASSIGNMENTS.c.seq >= bindparam("arrival")).order_by(ASSIGNMENTS.c.seq).limit(1)
)
_OLD_WITH_VALUES = Statement(
    _COUNT.where(
        of_experiment(ASSIGNMENTS),
        _IS_OLD,
        ASSIGNMENTS.c.outcome.is_not(None),
        bindparam("has_default", type_=Boolean) | ASSIGNMENTS.c.treatment.is_not(None),
    )
)


async def known_treatments(experiment: Experiment, tx: Transaction, state: State) -> int:
    """About the number of users whose treatment a redesign can use."""
    window = experiment.treatment_window or experiment.outcome_window
    if window is None:
        return max(state.treated, state.completed)  # A release before `treated` may be writing too.
    before = state.treatments_until - window
    if experiment.outcome_window is not None:
        arrival = await closed_through(tx, state, before + experiment.outcome_window)
    else:
        latest = await tx.first(_LAST_OLD, experiment=state.id, before=before)
        arrival = 0 if latest is None else int(latest.seq)
    # Other users arrive in the order of their windows, but a wave can be sent at any time.
    waves = await tx.rows(_WAVES, experiment=state.id) if tx.has(WAVES) else ()
    others = arrival - sum(wave.users for wave in waves if wave.first_seq <= arrival)
    return int(max(others, 0) + sum(wave.users for wave in waves if wave.send_at <= before))


async def _knows_treatments(
    experiment: Experiment, tx: Transaction, state: State, count: int
) -> bool:
    """Whether `known_treatments` has reached the count, without passing over the open windows."""
    if count > state.last_seq:
        return False
    if experiment.treatment_window is None or experiment.outcome_window is not None:
        return await known_treatments(experiment, tx, state) >= count
    user = await tx.first(FIRST_FROM, experiment=state.id, arrival=count)
    return user is not None and user.assigned_at <= state.now - experiment.treatment_window


async def redesign_is_due(experiment: Experiment, tx: Transaction, state: State) -> bool:
    if state.phase != "running" or state.pinned or state.enrolled >= experiment.budget:
        return False
    interval = experiment.reoptimize_interval
    overdue = interval is not None and state.now - state.attempted_at >= interval
    wanted = state.attempted + 1 if overdue else next_redesign(experiment, state.attempted)
    return await _knows_treatments(experiment, tx, state, wanted)


async def count_stale(experiment: Experiment, tx: Transaction, state: State, users: int) -> None:
    """Before so many users are enrolled. It looks once in a while, to spare a lone caller."""
    steps = (state.last_seq + users) // _STALE_STEP - state.last_seq // _STALE_STEP
    if steps and await redesign_is_due(experiment, tx, state):
        state.stale_users += steps * _STALE_STEP


async def progress(experiment: Experiment, tx: Transaction, state: State) -> int:
    """About the number of complete samples, at a cost that does not grow with the log."""
    if experiment.outcome_window is None:
        return state.completed
    return await closed_through(tx, state, state.outcomes_until)


async def closed_through(tx: Transaction, state: State, until: float) -> int:
    """The arrival of the latest user whose outcome window has ended by then."""
    latest = await tx.first(_LAST_CLOSED, experiment=state.id, now=until)
    return 0 if latest is None else int(latest.seq)


async def count_complete(experiment: Experiment, tx: Transaction, state: State) -> int:
    if experiment.outcome_window is None:
        if experiment.treatment_window is None:
            return state.completed
        old = await tx.one(
            _OLD_WITH_VALUES,
            experiment=state.id,
            before=state.treatments_until - experiment.treatment_window,
            has_default=experiment.default_treatment is not None,
        )
        return int(old.users)
    # Counted by those who are not: the open windows are few beside a long log.
    lacking: int = (await tx.one(_OPEN, experiment=state.id, now=state.outcomes_until)).users
    if None in (experiment.default_treatment, experiment.default_outcome):
        silent = await tx.one(
            _CLOSED_WITHOUT_VALUE,
            experiment=state.id,
            now=state.outcomes_until,
            needs_treatment=experiment.default_treatment is None,
            needs_outcome=experiment.default_outcome is None,
        )
        lacking += silent.users
    return max(state.enrolled - lacking, 0)
