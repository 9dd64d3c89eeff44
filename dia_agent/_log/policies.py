"""The stored policies: listing them, and putting one in service."""

from __future__ import annotations

import json
from datetime import UTC, datetime

from .._errors import InputError, shown
from .._experiment import Experiment
from .._records import PolicyRecord
from .._stats.design import Proposal
from .drivers import Transaction
from .state import State

_COLUMNS = "version, created_at, served, reason, samples, mean_probabilities"
_COLUMNS += ", error_before, error_after"


async def records(tx: Transaction, state: State, version: int | None = None) -> list[PolicyRecord]:
    """One version, or all in order."""
    first, last = (0, 2**31 - 1) if version is None else (version, version)
    rows = await tx.run(
        f"""SELECT {_COLUMNS} FROM dia__policies
        WHERE experiment_id = ? AND version BETWEEN ? AND ? ORDER BY version""",
        state.id,
        first,
        last,
    )
    return [
        PolicyRecord(number, _time(at), bool(served), reason, samples, json.loads(means), *errors)
        for number, at, served, reason, samples, means, *errors in rows
    ]


async def publish(
    experiment: Experiment, tx: Transaction, state: State, proposal: Proposal, started: State
) -> PolicyRecord:
    """Record a re-optimization that began in the state `started`, and serve it if it qualifies."""
    serve, reason, policy = proposal.serve, proposal.reason, proposal.policy
    if not proposal.attempted:
        return PolicyRecord(None, _time(state.now), False, reason, proposal.samples, {}, None, None)
    if policy is not None and not policy.is_finite():
        policy, serve, reason = None, False, "the result was not finite"
    if (state.policy_version, state.pinned) != (started.policy_version, started.pinned):
        serve, reason = False, "the policy was rolled back while the worker ran"
    latest = "SELECT max(version) FROM dia__policies WHERE experiment_id = ?"
    version = (await tx.run(latest, state.id))[0][0] + 1
    await tx.run(
        f"""INSERT INTO dia__policies ({_COLUMNS}, error_warm_start, numbers, experiment_id)
        VALUES ({", ".join("?" * 11)})""",
        version,
        state.now,
        int(serve),
        reason,
        proposal.samples,
        json.dumps(dict(zip(experiment.instruments, proposal.mean_probabilities, strict=False))),
        proposal.error_before,
        proposal.error_after,
        proposal.error_warm_start,
        policy and json.dumps(policy.to_numbers()),
        state.id,
    )
    if serve:
        state.policy_version = version
    if state.pinned == started.pinned:
        state.pinned = 0
    return (await records(tx, state, version))[0]


async def roll_back(tx: Transaction, state: State, version: object) -> PolicyRecord:
    served = {record.version: record for record in await records(tx, state) if record.served}
    if type(version) is not int or version not in served:
        raise InputError(
            f"policy {shown(version)} was never in service: name one of {shown(list(served))}"
        )
    state.policy_version = version
    state.pinned += 1  # A count, so that a running worker notices a second rollback too.
    return served[version]


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
