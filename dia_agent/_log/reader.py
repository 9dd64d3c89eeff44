"""The log as arrays, read in bounded pieces."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._experiment import Experiment
from .._stats.history import History, Regime
from .._stats.samples import Array, Covariates, Samples
from .drivers import Row, Transaction
from .log import Log
from .state import State, not_in

_ROWS_A_READ = 20_000


@dataclass(frozen=True)
class Snapshot:
    state: State
    everyone: Samples
    """While a user's window is open, their treatment and outcome are NaN."""
    history: History
    serving: Regime
    extra: dict[str, list[Any]]


async def snapshot(
    log: Log, extra: Sequence[str] = (), advance: Callable[[float], None] = lambda share: None
) -> Snapshot:
    """All users enrolled so far. `extra` names further columns to read as they are."""
    experiment, state = log.experiment, await log.state()
    width = len(experiment.instruments)
    arms: dict[Hashable, int] = {name: z for z, name in enumerate(experiment.instruments)}
    regimes: dict[Any, int] = {}
    masks: dict[Any, int] = {}
    columns = ["instrument", "policy_version", "paused", "ineligible", "covariates"]
    columns += ["closes_at", "treatment", "outcome", *extra]
    select = f"""SELECT {", ".join(columns)} FROM dia__assignments
        WHERE experiment_id = ? AND seq > ? AND seq <= ? ORDER BY seq"""

    async def piece(start: int, tx: Transaction, _: State) -> Sequence[Row]:
        return await tx.run(select, state.id, start, min(start + _ROWS_A_READ, state.last_seq))

    parts, people = [], []
    others: dict[str, list[Any]] = {name: [] for name in extra}
    for start in range(0, max(state.last_seq, 1), _ROWS_A_READ):
        rows = await log.read(partial(piece, start))
        arm, version, paused, ineligible, covariates, closes_at, treatment, outcome, *rest = (
            zip(*rows, strict=True) if rows else [()] * len(columns)
        )
        codes = (
            _coded(arm, arms),
            _coded([*zip(version, paused, strict=True)], regimes),
            _coded(ineligible, masks),
        )
        parts.append((*codes, *_closed(experiment, state.now, closes_at, treatment, outcome)))
        users = json.loads(f"[{','.join(covariates)}]") if experiment.covariates else covariates
        people.append(Covariates.of(users, experiment.covariates))
        for values, more in zip(others.values(), rest, strict=True):
            values += more
        advance(min((start + _ROWS_A_READ) / max(state.last_seq, 1), 1))

    async def regime(version: int, paused: str) -> Regime:
        return Regime(await log.read(lambda tx, _: log.policy(tx, version)), not_in(paused, width))

    instrument, regime_of, mask_of, treatments, outcomes = map(
        np.concatenate, zip(*parts, strict=True)
    )
    history = History(
        Covariates.joined(people),
        [await regime(*key) for key in regimes],
        regime_of,
        np.array([not_in(mask, width) for mask in masks or [""]]),
        mask_of,
    )
    names = tuple(experiment.instruments)
    everyone = Samples(
        names, instrument, treatments, outcomes, history.covariates, history.probabilities
    )
    serving = await regime(state.policy_version, state.paused)
    return Snapshot(state, everyone, history, serving, others)


def _coded(values: Sequence[Hashable], codes: dict[Hashable, int]) -> Array:
    """Each value's code; `codes` grows by the values that are new."""
    for value in dict.fromkeys(values):
        codes.setdefault(value, len(codes))
    return np.fromiter(map(codes.__getitem__, values), np.intp, len(values))


def _closed(
    experiment: Experiment, now: float, closes_at: Row, treatment: Row, outcome: Row
) -> list[Array]:
    columns = [np.array(treatment, float), np.array(outcome, float)]
    if experiment.outcome_window is not None:
        defaults = experiment.default_treatment, experiment.default_outcome
        for column, default in zip(columns, defaults, strict=True):
            column[np.isnan(column)] = np.nan if default is None else default
            column[np.array(closes_at, float) > now] = np.nan
    return columns
