"""The stored policies: listing them, and putting one in service."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sqlalchemy import bindparam, func, select

from ..._base.display import moment
from ..._base.errors import InputError, LogUnavailableError, shown
from ..._definition.experiment import Experiment
from ..._design.limits import Limits
from ..._design.proposal import Proposal, first_policy
from ..._design.trial import with_newcomers
from ..._models.policy.policy import Policy
from ..._results.records import PolicyRecord
from ..db.drivers import Row, Transaction
from ..db.statements import Statement, insert, of_experiment
from ..schema.tables import POLICIES
from ..state import State

_RECORD = (
    "version",
    "created_at",
    "served",
    "reason",
    "samples",
    "mean_probabilities",
    "error_before",
    "error_after",
)
_IS_VERSION = of_experiment(POLICIES) & (POLICIES.c.version == bindparam("version"))
_ONE = Statement(select(*POLICIES.c[_RECORD]).where(_IS_VERSION))
_NUMBERS = Statement(select(POLICIES.c.numbers).where(_IS_VERSION))
_SERVED = Statement(
    select(POLICIES.c.version)
    .where(of_experiment(POLICIES), POLICIES.c.served == 1)
    .order_by(POLICIES.c.version)
)
_LATEST = Statement(
    select(func.max(POLICIES.c.version).label("version")).where(of_experiment(POLICIES))
)
_INSERT = insert(POLICIES, *_RECORD, "error_warm_start", "numbers")


async def record(tx: Transaction, state: State, version: int) -> PolicyRecord:
    return _as_record(await tx.one(_ONE, experiment=state.id, version=version))


async def load(tx: Transaction, experiment_id: int, version: int) -> Policy:
    row = await tx.one(_NUMBERS, experiment=experiment_id, version=version)
    numbers = json.loads(row.numbers)
    policy = Policy.from_numbers(numbers)
    if unknown := sorted(_unread(numbers, policy.to_numbers())):
        raise LogUnavailableError(
            f"policy {version} is from a newer release, and this one would give wrong "
            f"probabilities without its {shown(unknown)}: upgrade dia-agent"
        )
    return policy


def _unread(stored: dict[str, Any], read: dict[str, Any]) -> Iterator[str]:
    """The names of a stored policy's parts that this release does not know."""
    for name, part in stored.items():
        if part and name not in read:
            yield name
        elif part and isinstance(part, dict):
            yield from _unread(part, read[name])


async def store_first(
    experiment: Experiment, tx: Transaction, experiment_id: int, now: float
) -> None:
    await _store(experiment, tx, first_policy(experiment), id=experiment_id, version=0, now=now)


async def extend(experiment: Experiment, tx: Transaction, state: State) -> None:
    """Put in service a policy that covers the instruments that were just added."""
    serving = await record(tx, state, state.policy_version)
    proposal = first_policy(experiment)
    if serving.samples_used:
        policy = await load(tx, state.id, state.policy_version)
        enrolled = min(state.enrolled, experiment.budget - 1)
        limits = Limits.of(experiment, enrolled, float(state.spent))
        shares = list(serving.mean_probabilities.values())
        proposal = with_newcomers(experiment, policy, shares, limits)
    proposal = replace(proposal, samples=serving.samples_used)
    state.policy_version = await _append(experiment, tx, state, proposal)


async def publish(
    experiment: Experiment, tx: Transaction, state: State, proposal: Proposal, started: State
) -> PolicyRecord:
    """Record a re-optimization that began in the state `started`, and serve it if it qualifies."""
    if not proposal.attempted:
        return PolicyRecord(
            version=None,
            created_at=moment(state.now),
            served=False,
            reason=proposal.reason,
            samples_used=proposal.samples,
            mean_probabilities={},
            error_before=None,
            error_after=None,
        )
    if proposal.policy is not None and not proposal.policy.is_finite():
        proposal = replace(proposal, policy=None, serve=False, reason="the result was not finite")
    if (state.policy_version, state.pinned) != (started.policy_version, started.pinned):
        cause = (
            "the policy was rolled back"
            if state.pinned != started.pinned
            else "instruments were added"
        )
        reason = f"{cause} while the worker ran"
        proposal = replace(proposal, serve=False, reason=reason)
    version = await _append(experiment, tx, state, proposal)
    if proposal.serve:
        state.policy_version = version
    if state.pinned == started.pinned:
        state.pinned = 0
    return await record(tx, state, version)


async def roll_back(tx: Transaction, state: State, version: object) -> PolicyRecord:
    served = [row.version for row in await tx.rows(_SERVED, experiment=state.id)]
    if type(version) is not int or version not in served:
        raise InputError(
            f"policy {shown(version)} was never in service: name one of {shown(served)}"
        )
    state.policy_version = version
    state.pinned += 1  # A count, so that a running worker notices a second rollback too.
    return await record(tx, state, version)


async def _append(experiment: Experiment, tx: Transaction, state: State, proposal: Proposal) -> int:
    version: int = (await tx.one(_LATEST, experiment=state.id)).version + 1
    await _store(experiment, tx, proposal, id=state.id, version=version, now=state.now)
    return version


async def _store(
    experiment: Experiment,
    tx: Transaction,
    proposal: Proposal,
    *,
    id: int,
    version: int,
    now: float,
) -> None:
    shares = dict(zip(experiment.instruments, proposal.mean_probabilities, strict=False))
    await tx.write(
        _INSERT,
        experiment=id,
        version=version,
        created_at=now,
        served=int(proposal.serve),
        reason=proposal.reason,
        samples=proposal.samples,
        mean_probabilities=json.dumps(shares),
        error_before=proposal.error_before,
        error_after=proposal.error_after,
        error_warm_start=proposal.error_warm_start,
        numbers=proposal.policy and json.dumps(proposal.policy.to_numbers()),
    )


def _as_record(row: Row) -> PolicyRecord:
    return PolicyRecord(
        version=row.version,
        created_at=moment(row.created_at),
        served=bool(row.served),
        reason=row.reason,
        samples_used=row.samples,
        mean_probabilities=json.loads(row.mean_probabilities),
        error_before=row.error_before,
        error_after=row.error_after,
    )
