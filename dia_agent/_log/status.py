"""Where an experiment stands."""

from __future__ import annotations

from .._results.status import Status
from . import policies
from .drivers import Transaction
from .health import read_health
from .log import Log
from .state import EVENT_COUNTERS, State
from .timeline import read_timeline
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
            timeline=await read_timeline(experiment, tx, state),
            health=await read_health(experiment, tx, state),
        )

    return await log.read(read)
