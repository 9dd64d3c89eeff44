"""Where an experiment stands."""

from __future__ import annotations

from dataclasses import replace

from .._inference.estimate import Estimate
from .._records import Status
from . import policies
from .drivers import Transaction
from .health import read_health
from .log import Log
from .state import EVENT_COUNTERS, State
from .windows import count_complete


async def read_status(log: Log) -> Status:
    async def read(tx: Transaction, state: State) -> Status:
        experiment = log.experiment
        return Status(
            name=experiment.name,
            state=state.phase,
            enrolled=state.enrolled,
            complete=await count_complete(experiment, tx, state),
            budget=experiment.budget,
            policy=await policies.record(tx, state, state.policy_version),
            pinned=bool(state.pinned),
            paused_instruments=state.paused_among(experiment.instruments),
            events={name: getattr(state, name) for name in EVENT_COUNTERS},
            worker_error=state.worker_error,
            target_precision=experiment.target_precision,
            spent=float(state.spent) if experiment.costs else None,
            cost_budget=experiment.cost_budget,
            definition_version=state.amendments,
            health=await read_health(experiment, tx, state),
        )

    return await log.read(read)


def with_precision(status: Status, estimate: Estimate) -> Status:
    if status.target_precision is None:
        return status
    needed = estimate.users_needed(status.target_precision)
    is_reached = needed == 0 and status.health.is_sound
    return replace(
        status,
        precision=estimate.precision,
        precision_reached=is_reached,
        users_needed=needed if needed or is_reached else None,
    )
