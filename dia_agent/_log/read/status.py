"""Where an experiment stands."""

from __future__ import annotations

from ..._definition.experiment import Experiment
from ..._models.first_stage.sufficient_statistics import GROWTH
from ..._results.findings import Finding, warning
from ..._results.status import Status
from ..control import leases, policies
from ..control.windows import count_complete, redesign_is_due
from ..db.drivers import Transaction
from ..ingest import loads
from ..log import Log
from ..quality.health import read_health
from ..state import EVENT_COUNTERS, State
from .timeline import read_timeline

# Users. Fewer may have come in the moment before a worker started.
_LEAST_STALE = 200


async def read_status(log: Log, complete: int | None = None) -> Status:
    """A recent count of the `complete` users spares a scan of those who have windows."""

    async def read(tx: Transaction, state: State) -> Status:
        experiment = log.experiment
        loaded = await loads.loaded(experiment, tx, state) if state.waits_for_loads else {}
        overdue = await loads.overdue(experiment, tx, state, loaded) if loaded else []
        has_window = experiment.outcome_window or experiment.treatment_window
        count = complete if has_window else None
        return Status(
            name=experiment.name,
            state=state.phase,
            enrolled=state.enrolled,
            complete=await count_complete(experiment, tx, state) if count is None else count,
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
            timeline=await read_timeline(experiment, tx, state, loaded),
            health=await read_health(experiment, tx, state),
            _fallback=state.fallback,
            _currency=experiment.units.get("costs", ""),
            _overdue=(*overdue, *await _overdue_redesign(experiment, tx, state)),
        )

    return await log.read(read)


async def _overdue_redesign(experiment: Experiment, tx: Transaction, state: State) -> list[Finding]:
    """Once as many users have had the old policy as would make the next redesign due too."""
    users = state.stale_users
    if users < max(_LEAST_STALE, GROWTH * (state.enrolled - users)):
        return []
    if not await redesign_is_due(experiment, tx, state):
        return []
    text = (
        f"A redesign is overdue: about {users:,} users were enrolled while it was due, and so "
        "teach less than they could. Run `dia worker`, or call reoptimize() before you assign."
    )
    is_running = await leases.is_held(tx, state, leases.WORKER)
    return [] if is_running else [warning("redesign_overdue", text)]
