"""Drawing instruments for new users, and giving returning users theirs again."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from hashlib import blake2b
from itertools import repeat
from typing import NamedTuple

import numpy as np
from pydantic_core import from_json, to_json
from sqlalchemy import bindparam, select

from ..._base.errors import InputError
from ..._base.values import Values
from ..._definition.costs import Purse
from ..._definition.experiment import Experiment
from ..._definition.requests import Request
from ..._models.data.samples import Array, Covariates
from ..._models.policy.information import at
from ..._models.policy.policy import Policy, draw
from ..._results.records import Assignment
from ..control import windows
from ..db.drivers import Row, Transaction
from ..db.statements import Among, Statement, insert, of_experiment, of_experiment_unindexed
from ..log import Log
from ..quality import suppressions
from ..schema.tables import ASSIGNMENTS, EXPERIMENTS
from ..state import GONE, State, not_in, to_bits, to_mask
from . import fallbacks

DRAW = (
    "seq",
    "unit_id",
    "instrument",
    "probability",
    "policy_version",
    "covariates",
    "ineligible",
    "paused",
)
_IS_ASKED = of_experiment_unindexed(ASSIGNMENTS) & Among(ASSIGNMENTS.c.unit_id, bindparam("units"))
# One statement, so that the experiment's counters are those of the same moment as the users.
_BY_USER = Statement(
    select(*EXPERIMENTS.c["last_seq", "amendments"], *ASSIGNMENTS.c[DRAW])
    .select_from(EXPERIMENTS.outerjoin(ASSIGNMENTS, _IS_ASKED))
    .where(EXPERIMENTS.c.id == bindparam("experiment"))
)
_ARRIVALS = Statement(select(*ASSIGNMENTS.c["unit_id", "seq"]).where(_IS_ASKED))
_IN_ORDER = Statement(
    select(*ASSIGNMENTS.c[DRAW])
    .where(of_experiment(ASSIGNMENTS), ASSIGNMENTS.c.seq > bindparam("after"))
    .order_by(ASSIGNMENTS.c.seq)
    .limit(bindparam("most"))
)
# Sets of eligible instruments, for each policy. A backend has a handful.
_MOST_REMEMBERED = 64
_INSERT = insert(ASSIGNMENTS, *DRAW, "assigned_at", "closes_at", "wave")
_BARRED = "they were erased and suppressed"
InWave = tuple[int, float] | None
"""A wave's number, and when it is sent."""


class Draws(NamedTuple):
    """Users who were just enrolled."""

    units: list[str]
    instruments: list[str]
    probability: list[float]
    propensities: Array

    def assignments(self, log: Log, state: State) -> Iterable[Assignment]:
        alike = map(repeat, (state.policy_version, True, None, True))
        return map(Assignment, *self[:3], log.known.by_name(self.propensities), *alike)


async def recall(log: Log, tx: Transaction, units: list[str]) -> tuple[dict[str, Assignment], int]:
    """The assignments of those users who have one, and the latest arrival at that moment."""
    rows = await tx.rows(_BY_USER, experiment=log.id, units=units)
    if not rows:
        raise InputError(GONE)
    await log.follow(tx, rows[0].amendments)
    found = [] if rows[0].seq is None else await recalled(log, tx, rows)
    return {given.unit_id: given for given in found}, rows[0].last_seq


async def arrivals(units: list[str], tx: Transaction, state: State) -> dict[str, int]:
    """Of those who are enrolled."""
    return dict(await tx.rows(_ARRIVALS, experiment=state.id, units=units)) if units else {}


async def assign(
    log: Log, tx: Transaction, state: State, requests: Sequence[Request], *, are_new: bool
) -> tuple[list[Assignment | InputError], list[str]]:
    """The answer to each request, and the ids of the users whom this enrolled.

    `are_new` says that the log is known to have none of these users.
    """
    answers: dict[str, Assignment] = {}
    if not are_new:
        answers, _ = await recall(log, tx, [request.unit_id for request in requests])
    unknown = (request.unit_id for request in requests if request.unit_id not in answers)
    barred = await suppressions.barred(tx, state, log.salt, unknown)
    new: dict[str, Request] = {}
    if state.phase == "running":
        for request in requests:
            if request.unit_id not in answers and request.unit_id not in barred:
                new.setdefault(request.unit_id, request)
    draws = await enrol(log, tx, state, list(new.values())) if new else []
    enrolled = [given for one in draws for given in one.assignments(log, state)]
    new_users = [given.unit_id for given in enrolled]
    answers.update(zip(new_users, enrolled, strict=True))
    why = "all of its eligible instruments are paused"
    if log.experiment.cost_budget is not None:
        why += ", or cost more than is left of the cost budget"
    if state.amendments:
        why += ", or were added after this process's definition or the policy in service"
    if state.phase != "running":
        why = f"the experiment is {state.phase}"
    paused = state.paused_among(log.experiment.instruments) if state.paused else ()
    fallback = log.known.fallback([state.fallback, log.experiment.fallback], paused)

    def instead(request: Request) -> Assignment | InputError:
        if request.unit_id not in barred:
            return not_enrolled(log.own, request, fallback, why)
        if log.own.control:  # The fallback may be a nudge.
            request = request._replace(ineligible=0)
        return not_enrolled(log.own, request, log.own.control or fallback, _BARRED)

    in_order = [answers.get(request.unit_id) or instead(request) for request in requests]
    if len(requests) > len(new) > 0:
        _only_the_first_is_new(in_order)
    given = (one for one in in_order if isinstance(one, Assignment))
    await fallbacks.remember(tx, state, log.salt, {g.unit_id for g in given if not g.enrolled})
    return in_order, new_users


def _only_the_first_is_new(answers: list[Assignment | InputError]) -> None:
    """Among several requests for one user."""
    seen = set()
    for index, one in enumerate(answers):
        if isinstance(one, Assignment) and one.is_new:
            answers[index] = replace(one, is_new=False) if one.unit_id in seen else one
            seen.add(one.unit_id)


def not_enrolled(
    experiment: Experiment, request: Request, fallback: str | None, why: str
) -> Assignment | InputError:
    if fallback is None or request.ineligible >> experiment.instruments.index(fallback) & 1:
        return InputError(
            f"user {request.unit_id!r} cannot be enrolled, as {why}, and has no eligible fallback "
            "instrument: set the experiment's fallback, and list it among the eligible",
            "not_enrolled",
        )
    certain = {name: float(name == fallback) for name in experiment.instruments}
    return Assignment(
        request.unit_id, fallback, 1.0, certain, None, enrolled=False, why_not_enrolled=why
    )


async def assigned_after(
    log: Log, tx: Transaction, state: State, seq: int, most: int
) -> tuple[list[Assignment], int]:
    """The next assignments in order of arrival, and the sequence number that they reach."""
    rows = await tx.rows(_IN_ORDER, experiment=state.id, after=seq, most=most)
    return await recalled(log, tx, rows), rows[-1].seq if rows else state.last_seq


async def enrol(
    log: Log, tx: Transaction, state: State, requests: list[Request], wave: InWave = None
) -> list[Draws]:
    """New users, within the cost budget. The lock is held, so no other process spends meanwhile."""
    experiment, known = log.experiment, log.known
    await windows.count_stale(experiment, tx, state, len(requests))
    if not known.are_all:
        requests = [one._replace(ineligible=known.ineligible(one.ineligible)) for one in requests]
    covered = (await log.policy(tx, state.policy_version)).instruments
    in_service = (1 << covered) - 1 & ~to_bits(state.paused)
    requests = [one for one in requests if in_service & ~one.ineligible]
    if not experiment.costs:
        return [await _drawn(log, tx, state, requests, wave)] if requests else []
    purse, enrolled = Purse(experiment, state.spent), []
    while requests:
        count, too_dear = purse.offer(len(requests))
        some, requests = requests[:count], requests[count:]
        if too_dear:
            some = [one._replace(ineligible=one.ineligible | too_dear) for one in some]
            some = [one for one in some if in_service & ~one.ineligible]
        if some:
            enrolled.append(await _drawn(log, tx, state, some, wave))
            counts = Counter(enrolled[-1].instruments)
            purse.pay(counts[name] for name in experiment.instruments)
    state.spent = str(purse.spent)
    return enrolled


async def _drawn(
    log: Log, tx: Transaction, state: State, requests: list[Request], wave: InWave
) -> Draws:
    experiment, version = log.experiment, state.policy_version
    names, window = experiment.instruments, experiment.outcome_window
    masks = [to_mask(one.ineligible) if one.ineligible else "" for one in requests]
    policy = await log.policy(tx, version)
    propensities = _propensities(
        log, policy, (one.covariates for one in requests), masks, state.paused
    )
    drawn = draw(propensities, _uniforms(log.salt, requests))
    units = [request.unit_id for request in requests]
    instruments = [names[z] for z in drawn.tolist()]
    own = at(propensities, drawn).tolist()
    first, (number, start) = state.last_seq + 1, wave or (None, state.now)
    state.last_seq += len(requests)
    await tx.write(
        _INSERT,
        experiment=state.id,
        seq=list(range(first, state.last_seq + 1)),
        unit_id=units,
        instrument=instruments,
        probability=own,
        policy_version=version,
        covariates=[
            to_json(one.covariates).decode() if one.covariates else "{}" for one in requests
        ],
        ineligible=masks,
        paused=state.paused,
        assigned_at=start,
        closes_at=None if window is None else start + window,
        wave=number,
    )
    return Draws(units, instruments, own, propensities)


def _uniforms(salt: bytes, requests: list[Request]) -> Array:
    """A keyed hash of each id, so that a seeded experiment does not depend on who came first."""
    digests = b"".join(
        blake2b(request.unit_id.encode(), digest_size=8, salt=salt).digest() for request in requests
    )
    uniforms: Array = (np.frombuffer(digests, "<u8") >> 11) * 2.0**-53
    return uniforms


def _propensities(
    log: Log, policy: Policy, users: Iterable[Values], ineligible: list[str], paused: str
) -> Array:
    """(users, K). The users' covariates are read only if the policy has a use for them."""
    count, width = len(ineligible), len(log.experiment.instruments)
    is_alike = ineligible.count(ineligible[0]) == count
    if is_alike and policy.basis.width == 1:
        key = ineligible[0], paused, width
        if key not in policy.memo:
            if len(policy.memo) >= _MOST_REMEMBERED:
                policy.memo.clear()
            allowed = not_in(key[0], width) & not_in(paused, width)
            policy.memo[key] = policy.probabilities(Covariates({}, 1), allowed[None])
        return policy.memo[key].repeat(count, axis=0)
    sets = {mask: code for code, mask in enumerate(set(ineligible))}
    eligible = np.array([not_in(mask, width) for mask in sets])
    eligible = eligible if is_alike else eligible[[sets[mask] for mask in ineligible]]
    covariates = Covariates.of([*users], log.experiment.covariates)
    return policy.probabilities(covariates, eligible, not_in(paused, width))


async def recalled(log: Log, tx: Transaction, rows: Sequence[Row]) -> list[Assignment]:
    """Stored rows as assignments. The other probabilities come from the stored policy."""
    regimes = defaultdict(list)
    for row in rows:
        regimes[row.policy_version, row.paused].append(row)
    given = {}
    for (version, paused), members in regimes.items():
        policy = await log.policy(tx, version)
        users, masks = (
            (from_json(row.covariates) for row in members),
            [row.ineligible for row in members],
        )
        propensities = _propensities(log, policy, users, masks, paused)
        for row, table in zip(members, log.known.by_name(propensities), strict=True):
            table[row.instrument] = row.probability
            given[row.seq] = Assignment(
                row.unit_id, row.instrument, row.probability, table, version
            )
    return [given[row.seq] for row in rows]
