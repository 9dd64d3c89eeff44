"""The log as arrays, read in bounded pieces."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from sqlalchemy import bindparam, select

from .._definition.experiment import Experiment
from .._models.history import History, Regime
from .._models.nudges import Nudges
from .._models.samples import Array, Covariates, Samples
from .._results.status import Status
from . import metrics
from .definitions import planned_users
from .drivers import Row, Transaction
from .log import Log
from .metrics import MetricColumn
from .state import State, not_in
from .statements import Statement, of_experiment
from .status import read_status
from .tables import ASSIGNMENTS

# About 10 MB of Python objects, and short enough that no read outlasts the database's timeout.
_ROWS_A_READ = 20_000
_NEEDED = (
    "instrument",
    "policy_version",
    "paused",
    "ineligible",
    "covariates",
    "closes_at",
    "treatment",
    "outcome",
)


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
    """Without the verdict, and from just before the users were read."""
    planned_users: int
    extra: dict[str, list[Any]]
    metrics: dict[str, MetricColumn]


async def snapshot(
    log: Log,
    extra: Sequence[str] = (),
    progress: Callable[[float], None] = lambda share: None,
    *,
    wanted: Callable[[Experiment], Iterable[str]] = lambda experiment: (),
) -> Snapshot:
    """All users enrolled so far.

    `extra` names further columns to read as they are, and `wanted` picks the metrics to read.
    """
    status, state = await read_status(log), await log.state()
    experiment = log.experiment  # After the state, so that it knows all that those users have.
    names = list(wanted(experiment))
    times = ("assigned_at",) * (experiment.treatment_window is not None)
    times += ("assigned_at", "seq") * bool(names)
    statement = _reading(tuple(dict.fromkeys((*_NEEDED, *times, *extra))))

    async def piece(start: int, tx: Transaction, _: State) -> Row:
        stop = min(start + _ROWS_A_READ, state.last_seq)
        return await tx.columns(statement, experiment=state.id, start=start, stop=stop)

    instruments: dict[Hashable, int] = {name: z for z, name in enumerate(experiment.instruments)}
    regimes: dict[Any, int] = {}
    masks: dict[Any, int] = {}
    pieces: dict[str, list[Array]] = defaultdict(list)
    covariates, arrivals, assigned_at = [], [], []
    others: dict[str, list[Any]] = {name: [] for name in extra}
    for start in range(0, max(state.last_seq, 1), _ROWS_A_READ):
        read = await log.read(partial(piece, start))
        in_force = list(zip(read.policy_version, read.paused, strict=True))
        pieces["instrument"].append(_coded(read.instrument, instruments))
        pieces["regime"].append(_coded(in_force, regimes))
        pieces["mask"].append(_coded(read.ineligible, masks))
        for name in ("treatment", "outcome"):
            pieces[name].append(_final_values(experiment, name, read, state.now))
        covariates.append(_covariates(experiment, read.covariates))
        if names:
            arrivals.append(np.array(read.seq, int))
            assigned_at.append(np.array(read.assigned_at, float))
        for name, values in others.items():
            values += getattr(read, name)
        progress(min((start + _ROWS_A_READ) / max(state.last_seq, 1), 1))
    columns = {name: np.concatenate(parts) for name, parts in pieces.items()}

    async def regime(version: int, paused: str) -> Regime:
        policy = await log.read(lambda tx, _: log.policy(tx, version))
        return Regime(policy, not_in(paused, len(instruments)))

    history = History(
        covariates=Covariates.joined(covariates),
        regimes=[await regime(*key) for key in regimes],
        regime=columns["regime"],
        eligible_sets=np.array([not_in(mask, len(instruments)) for mask in masks or [""]]),
        eligible_set=columns["mask"],
    )
    enrolled = Samples(
        instruments=tuple(experiment.instruments),
        instrument=columns["instrument"],
        treatment=columns["treatment"],
        outcome=columns["outcome"],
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
        planned_users=await log.read(planned_users),
        extra=others,
        metrics=await _metrics(log, state, names, arrivals, assigned_at) if names else {},
    )


async def _metrics(
    log: Log, state: State, names: list[str], arrivals: list[Array], assigned_at: list[Array]
) -> dict[str, MetricColumn]:
    """The users' arrivals and times come in the pieces that they were read in."""
    starts = await log.read(metrics.starts)
    pieces = [await log.read(partial(metrics.so_far, names, users)) for users in arrivals]
    columns = {}
    for name in names:
        metric = log.experiment.metrics[name]
        so_far = np.concatenate([piece[name] for piece in pieces])
        final, closes_at = so_far.copy(), None
        if metric.window is not None:
            closes_at = np.concatenate(assigned_at) + metric.window
            _close(final, closes_at, metric.default, state.now)
        first = metrics.first_row(starts[name], np.concatenate(arrivals), closes_at)
        final[:first] = np.nan
        columns[name] = MetricColumn(so_far, final, first)
    return columns


@cache
def _reading(columns: tuple[str, ...]) -> Statement:
    seq = ASSIGNMENTS.c.seq
    return Statement(
        select(*ASSIGNMENTS.c[columns])
        .where(of_experiment(ASSIGNMENTS), seq > bindparam("start"), seq <= bindparam("stop"))
        .order_by(seq)
    )


def _coded(values: Sequence[Hashable], codes: dict[Hashable, int]) -> Array:
    """Each value's code; `codes` grows by the values that are new."""
    for value in dict.fromkeys(values):
        codes.setdefault(value, len(codes))
    return np.fromiter(map(codes.__getitem__, values), np.intp, len(values))


def _covariates(experiment: Experiment, texts: Sequence[str]) -> Covariates:
    if not experiment.covariates:
        return Covariates({}, len(texts))
    return Covariates.of(json.loads(f"[{','.join(texts)}]"), experiment.covariates)


def _final_values(experiment: Experiment, name: str, read: Row, now: float) -> Array:
    """The treatments or the outcomes: NaN while a window is open, and then with the default."""
    values = np.array(getattr(read, name), float)
    if name == "treatment" and experiment.treatment_window is not None:
        closes_at = np.array(read.assigned_at, float) + experiment.treatment_window
    elif experiment.outcome_window is not None:
        closes_at = np.array(read.closes_at, float)
    else:
        return values
    _close(values, closes_at, getattr(experiment, f"default_{name}"), now)
    return values


def _close(values: Array, closes_at: Array, default: float | None, now: float) -> None:
    values[np.isnan(values)] = np.nan if default is None else default
    values[closes_at > now] = np.nan
