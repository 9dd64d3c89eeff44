"""The log as arrays, read in bounded pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import bindparam, select

from ..._definition.experiment import Experiment
from ..._models.data.nudges import Nudges
from ..._models.data.samples import Array, Samples
from ..._models.policy.history import History, Regime
from ..._results.status import Status
from ..control import changes
from ..control.changes import Change
from ..control.definitions import planned
from ..db.drivers import Row, Transaction
from ..db.statements import Statement, of_experiment
from ..ingest import metrics
from ..log import Log
from ..quality import erasures
from ..quality.erasures import Erasures
from ..quality.traces import Traces, read_traces
from ..schema.tables import ASSIGNMENTS
from ..state import State, not_in
from .columns import NEEDED, UserColumns
from .status import read_status

# Few enough to stay in the processor's cache, and that no read outlasts the database's timeout.
_ROWS_A_READ = 4_000


class ValueColumn(NamedTuple):
    """The treatment, the outcome or a metric of all enrolled users. What is not known is NaN."""

    so_far: Array
    """What has been sent."""
    at: Array
    """When that happened, or `TOTAL`."""
    final: Array
    """NaN while a user's window is open, and then with the default."""
    closes_at: Array | None
    """From when the default stands in."""
    until: float
    """The time through which its windows have closed."""
    first: int = 0
    """The row of the first user who could have reported it."""
    loaded: float = 0
    """The time through which it was declared complete."""

    @classmethod
    def of(
        cls, sent: Sequence[Array], closes_at: Array | None, default: float | None, until: float
    ) -> ValueColumn:
        """`sent` has the values and their times."""
        final = sent[0].copy()
        if closes_at is not None:
            final[np.isnan(final)] = np.nan if default is None else default
            final[closes_at > until] = np.nan
        return cls(sent[0], sent[1], final, closes_at, until)


# No repr: `asyncio.run` formats its result in passing, which took as long as a redesign.
@dataclass(frozen=True, repr=False)
class Snapshot:
    experiment: Experiment
    state: State
    enrolled: Samples
    """A treatment or an outcome is NaN while its window is open."""
    history: History
    serving: Regime
    status: Status
    """Without the verdict."""
    planned: Experiment
    """The definition from before the results could sway it."""
    arrival: Array
    assigned_at: Array
    values: dict[str, ValueColumn]
    """The treatment, the outcome and the metrics that were asked for."""
    traces: dict[str, Traces]
    erasures: list[Erasures]
    changes: list[Change]
    extra: dict[str, list[Any]]


async def snapshot(
    log: Log,
    extra: Sequence[str] = (),
    progress: Callable[[float], None] = lambda share: None,
    *,
    wanted: Callable[[Experiment], Iterable[str]] = lambda experiment: (),
    traced: bool = True,
) -> Snapshot:
    """All users enrolled so far, as of one moment.

    `extra` names further columns to read as they are, and `wanted` picks the metrics to read.
    Unless it is `traced`, the doubts are left out.
    """
    return await log.in_one_moment(partial(_snapshot, log, extra, progress, wanted, traced))


async def _snapshot(
    log: Log,
    extra: Sequence[str],
    progress: Callable[[float], None],
    wanted: Callable[[Experiment], Iterable[str]],
    traced: bool,
) -> Snapshot:
    status, state = await read_status(log), await log.state()
    experiment = log.experiment
    traces = await log.read(partial(read_traces, log)) if traced else {}
    statement = _reading(tuple(dict.fromkeys((*NEEDED, *extra))))

    async def piece(start: int, tx: Transaction, _: State) -> Row:
        stop = min(start + _ROWS_A_READ, state.last_seq)
        return await tx.columns(statement, experiment=state.id, start=start, stop=stop)

    users = UserColumns(experiment, state.enrolled, extra)
    for start in range(0, state.last_seq, _ROWS_A_READ):
        users.add(await log.read(partial(piece, start)))
        progress(min((start + _ROWS_A_READ) / state.last_seq, 1))
    columns, arms = users.columns(), len(experiment.instruments)
    values = {
        name: _response(experiment, name, columns, state) for name in ("treatment", "outcome")
    }
    if names := list(wanted(experiment)):
        values |= await _metrics(log, state, names, columns["seq"], columns["assigned_at"])

    async def regime(version: int, paused: str) -> Regime:
        policy = await log.read(lambda tx, _: log.policy(tx, version))
        return Regime(policy, not_in(paused, arms))

    history = History(
        covariates=users.covariates(),
        regimes=[await regime(*key) for key in users.regimes],
        regime=columns["regime"],
        eligible_sets=np.array([not_in(mask, arms) for mask in users.masks or [""]]),
        eligible_set=columns["mask"],
    )
    enrolled = Samples(
        instruments=tuple(experiment.instruments),
        instrument=columns["instrument"],
        treatment=values["treatment"].final,
        outcome=values["outcome"].final,
        covariates=history.covariates,
        probabilities=history.probabilities,
        nudges=Nudges.of(experiment.instruments, experiment.control, experiment.features),
    )
    serving = await regime(state.policy_version, state.paused)
    return Snapshot(
        experiment=experiment,
        state=state,
        enrolled=enrolled,
        history=history,
        serving=serving,
        status=status,
        planned=await log.read(planned),
        arrival=columns["seq"],
        assigned_at=columns["assigned_at"],
        values=values,
        traces=traces,
        erasures=await log.read(erasures.read),
        changes=await log.read(changes.every),
        extra=users.extra,
    )


def _response(
    experiment: Experiment, name: str, columns: dict[str, Array], state: State
) -> ValueColumn:
    closes_at = columns["closes_at"] if experiment.outcome_window else None
    if name == "treatment" and experiment.treatment_window:
        closes_at = columns["assigned_at"] + experiment.treatment_window
    until = state.treatments_until if name == "treatment" else state.outcomes_until
    sent = columns[name], columns[f"{name}_at"]
    column = ValueColumn.of(sent, closes_at, experiment._value(name).default, until)
    return column._replace(loaded=getattr(state, f"{name}_loaded"))


async def _metrics(
    log: Log, state: State, names: list[str], arrivals: Array, assigned_at: Array
) -> dict[str, ValueColumn]:
    starts = await log.read(metrics.starts)
    parts = np.split(arrivals, range(_ROWS_A_READ, len(arrivals), _ROWS_A_READ))
    pieces = [await log.read(partial(metrics.so_far, names, users)) for users in parts]
    columns = {}
    for name in names:
        metric = log.experiment.metrics[name]
        sent = [*np.hstack([piece[name] for piece in pieces])]
        closes_at = None if metric.window is None else assigned_at + metric.window
        column = ValueColumn.of(
            sent, closes_at, metric.default, state.closed_until(starts[name].loaded)
        )
        first = metrics.first_row(starts[name], arrivals, closes_at)
        column.final[:first] = np.nan
        columns[name] = column._replace(first=first, loaded=starts[name].loaded)
    return columns


@cache
def _reading(columns: tuple[str, ...]) -> Statement:
    seq = ASSIGNMENTS.c.seq
    return Statement(
        select(*ASSIGNMENTS.c[columns])
        .where(of_experiment(ASSIGNMENTS), seq > bindparam("start"), seq <= bindparam("stop"))
        .order_by(seq)
    )
