"""How far each value's results are loaded, and whether a load is overdue."""

from __future__ import annotations

from collections.abc import Sequence

from sqlalchemy import bindparam, select

from ..._base.display import moment, when
from ..._base.errors import InputError, shown
from ..._base.values import DAY, clean_time
from ..._definition.experiment import Experiment
from ..._results.findings import Finding, warning
from ..db.drivers import Transaction
from ..db.statements import Among, Statement, of_experiment
from ..log import Log
from ..schema.tables import ASSIGNMENTS, METRICS
from ..state import State
from . import metrics
from .responses import CLOCK_SKEW

# A nightly load is a day behind, and may fail once.
_PATIENCE = 2 * DAY

_MOVE = Statement(
    METRICS.update()
    .values(loaded=bindparam("through"))
    .where(of_experiment(METRICS), Among(METRICS.c.name, bindparam("names")))
    .where(METRICS.c.loaded < bindparam("through"))
    .returning(METRICS.c.name)
)
_FIRST_ENDING = Statement(
    select(ASSIGNMENTS.c.closes_at)
    .where(of_experiment(ASSIGNMENTS), ASSIGNMENTS.c.closes_at.is_not(None))
    .where(ASSIGNMENTS.c.closes_at > bindparam("after"))
    .order_by(ASSIGNMENTS.c.closes_at)
    .limit(1)
)


def checked_time(time: object, now: float) -> float:
    through = clean_time(time, "the loaded time")
    if through > now + CLOCK_SKEW:
        raise InputError(
            f"the loaded time is {when(moment(through))}, which is still to come: give the time "
            "up to which the results are complete, with its zone"
        )
    return through


async def move(log: Log, time: object, values: Sequence[str] | None) -> None:
    """It never moves back, so a job that is run again does no harm."""

    async def write(tx: Transaction, state: State) -> None:
        known = ["treatment", "outcome", *log.experiment.metrics]
        names = known if values is None else [values] if isinstance(values, str) else list(values)
        if not names or any(name not in known for name in names):
            raise InputError(f"values is {shown(values)}: name some of {shown(known)}")
        through = checked_time(time, state.now)
        if "treatment" in names:
            state.treatment_loaded = max(state.treatment_loaded, through)
        if "outcome" in names:
            state.outcome_loaded = max(state.outcome_loaded, through)
        await tx.rows(_MOVE, experiment=state.id, names=names, through=through)

    await log.write(write)


async def loaded(experiment: Experiment, tx: Transaction, state: State) -> dict[str, float]:
    """Of each value that has a window. It is 0 before its first load."""
    times = {"treatment": state.treatment_loaded, "outcome": state.outcome_loaded}
    starts = await metrics.starts(tx, state) if experiment.metrics else {}
    with_window = (name for name, metric in experiment.metrics.items() if metric.window)
    return times | {name: starts[name].loaded for name in with_window}


async def overdue(
    experiment: Experiment, tx: Transaction, state: State, times: dict[str, float]
) -> list[Finding]:
    assert experiment.outcome_window is not None
    late = []
    for name, through in times.items():
        window = experiment.metrics[name].window if name in experiment.metrics else None
        sooner = experiment.outcome_window - (window or experiment.outcome_window)
        user = await tx.first(_FIRST_ENDING, experiment=state.id, after=through + sooner)
        if user and user.closes_at - sooner < state.now - _PATIENCE:
            late.append(f"{name!r} since {when(moment(user.closes_at - sooner))}")
    text = (
        f"Loads are overdue. Users whose window has ended wait for {', and for '.join(late)}. "
        "Load the results with `dia record --through`, or say how far they are with `dia loaded`."
    )
    return [warning("loads_overdue", text)] * bool(late)
