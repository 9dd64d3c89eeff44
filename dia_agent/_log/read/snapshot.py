"""The log as arrays, read in bounded pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._definition.experiment import Experiment
from ..._models.data.nudges import Nudges
from ..._models.data.samples import Array, Covariates, Samples
from ..._models.policy.history import History, Regime
from ..._results.status import Status
from ..control import changes
from ..control.changes import Change
from ..control.definitions import planned
from ..db.drivers import Row
from ..ingest import metrics
from ..log import Log
from ..quality import erasures
from ..quality.erasures import Erasures
from ..quality.traces import Traces, read_traces
from ..state import State
from .columns import Progress, Responses, metric_columns, read_history, read_regime, read_responses
from .status import read_status

# Of the time to read all users: the rest is their covariates'.
_RESPONSES_SHARE = 0.4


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
    """A treatment or an outcome is NaN while its window is open.

    They have covariates and probabilities only if all of them are `described`.
    """
    described: Array
    """The rows of the users whom the `history` is of."""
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
    extra: dict[str, list[Any]] = field(default_factory=dict)
    tracks: Mapping[str, Any] = field(default_factory=dict)
    """By name, the sums that stand in for the users who are not described."""


async def snapshot(
    log: Log,
    extra: Sequence[str] = (),
    progress: Progress = lambda share: None,
    *,
    wanted: Callable[[Experiment], Iterable[str]] = lambda experiment: (),
    traced: bool = True,
) -> Snapshot:
    """All users enrolled so far, as of one moment.

    `extra` names further columns to read as they are, and `wanted` picks the metrics to read.
    Unless it is `traced`, the doubts are left out.
    """

    def of_responses(share: float) -> None:
        progress(_RESPONSES_SHARE * share)

    def of_history(share: float) -> None:
        progress(1 - (1 - _RESPONSES_SHARE) * (1 - share))

    async def reads() -> Snapshot:
        names, arrivals = list(wanted(log.experiment)), range(1, (await log.state()).last_seq + 1)
        columns = await read_responses(log, arrivals, names, of_responses)
        data = await undescribed(log, columns, names, traced=traced)
        return await described(log, data, extra=extra, progress=of_history)

    return await log.in_one_moment(reads)


async def undescribed(
    log: Log, columns: Responses, names: list[str], *, traced: bool = True
) -> Snapshot:
    """All but the users' covariates and probabilities. `names` are those of the metrics."""
    state, experiment, nobody = await log.state(), log.experiment, np.zeros(0, int)
    values = {
        name: _response(experiment, name, columns, state) for name in ("treatment", "outcome")
    }
    starts = await log.read(metrics.starts) if names else {}
    values |= {name: _metric(experiment, starts[name], columns, state) for name in names}
    return Snapshot(
        experiment=experiment,
        state=state,
        enrolled=Samples(
            instruments=tuple(experiment.instruments),
            instrument=columns["instrument"],
            treatment=values["treatment"].final,
            outcome=values["outcome"].final,
            covariates=Covariates({}, len(columns["seq"])),
            probabilities=None,
            nudges=Nudges.of(experiment.instruments, experiment.control, experiment.features),
        ),
        described=nobody,
        history=(await read_history(log, nobody))[0],
        serving=await read_regime(log, state.policy_version, state.paused),
        status=await read_status(log),
        planned=await log.read(planned),
        arrival=columns["seq"],
        assigned_at=columns["assigned_at"],
        values=values,
        traces=await log.read(partial(read_traces, log)) if traced else {},
        erasures=await log.read(erasures.read),
        changes=await log.read(changes.every),
    )


async def described(
    log: Log,
    data: Snapshot,
    rows: Array | None = None,
    *,
    extra: Sequence[str] = (),
    progress: Progress = lambda share: None,
) -> Snapshot:
    """With the history of these `rows`, or of all."""
    rows = np.arange(len(data.enrolled)) if rows is None else rows
    history, cells = await read_history(log, data.arrival[rows], extra, progress)
    is_whole = len(rows) == len(data.enrolled)
    enrolled = history.described(data.enrolled) if is_whole else data.enrolled
    return replace(data, enrolled=enrolled, described=rows, history=history, extra=cells)


def _response(experiment: Experiment, name: str, columns: Responses, state: State) -> ValueColumn:
    closes_at = columns["closes_at"] if experiment.outcome_window else None
    if name == "treatment" and experiment.treatment_window:
        closes_at = columns["assigned_at"] + experiment.treatment_window
    until = state.treatments_until if name == "treatment" else state.outcomes_until
    sent = columns[name], columns[f"{name}_at"]
    column = ValueColumn.of(sent, closes_at, experiment._value(name).default, until)
    return column._replace(loaded=getattr(state, f"{name}_loaded"))


def _metric(experiment: Experiment, start: Row, columns: Responses, state: State) -> ValueColumn:
    metric = experiment.metrics[start.name]
    sent = [columns[name] for name in metric_columns(start.name)]
    closes_at = None if metric.window is None else columns["assigned_at"] + metric.window
    column = ValueColumn.of(sent, closes_at, metric.default, state.closed_until(start.loaded))
    first = metrics.first_row(start, columns["seq"], closes_at)
    column.final[:first] = np.nan
    return column._replace(first=first, loaded=start.loaded)
