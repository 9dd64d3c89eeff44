"""Storing the versions of an experiment's definition, and holding later openings to them."""

from __future__ import annotations

import hashlib
import json
import logging
import secrets
from typing import Any, NamedTuple

from pydantic import ValidationError
from sqlalchemy import bindparam, select
from sqlalchemy.dialects import postgresql, sqlite

from ..._base.errors import InputError, shown
from ..._definition.estimator import StoredEstimator
from ..._definition.experiment import Experiment
from ..db.drivers import Transaction
from ..db.statements import Now, Statement, by_name, insert, of_experiment
from ..ingest import metrics
from ..schema.tables import AMENDMENTS, DEFINITIONS, EXPERIMENTS
from ..state import State, read_state, save_state, stored_values
from . import amendment, policies
from .amendment import Fields

# Of the budget. So few users say next to nothing of how the experiment will end.
_UNSWAYED = 0.1
_UNUSED: tuple[tuple[str, object], ...] = (
    ("outcome_cap", None),
    ("cap", None),
    ("units", {}),
    ("unknown_users", "judge"),
    ("wait_for_loads", False),
)
_logger = logging.getLogger("dia_agent")

_NAMES = Statement(select(EXPERIMENTS.c.name))
_FIND = Statement(
    select(*EXPERIMENTS.c["id", "salt"]).where(EXPERIMENTS.c.name == bindparam("name"))
)
_FIRST = Statement(select(DEFINITIONS.c.definition).where(of_experiment(DEFINITIONS)))
_LATER = Statement(
    select(AMENDMENTS.c.definition).where(
        of_experiment(AMENDMENTS), AMENDMENTS.c.version == bindparam("version")
    )
)
_AMENDED = Statement(
    select(*AMENDMENTS.c["first_seq", "definition"])
    .where(of_experiment(AMENDMENTS))
    .order_by(AMENDMENTS.c.version)
)
_DEFINE = insert(DEFINITIONS, "definition")
_AMEND = insert(AMENDMENTS, "version", "created_at", "first_seq", "definition")


def _insert_unless_present(dialect: Any) -> Any:
    values = by_name(
        "name",
        "salt",
        "default_treatment",
        "default_outcome",
        "treatment_window",
        "waits_for_loads",
    )
    return (
        dialect.insert(EXPERIMENTS)
        .values(**values, attempted_at=Now())
        .on_conflict_do_nothing(index_elements=["name"])
        .returning(EXPERIMENTS.c.id, EXPERIMENTS.c.attempted_at)
    )


_CREATE = Statement(_insert_unless_present(sqlite), postgresql=_insert_unless_present(postgresql))


class Opened(NamedTuple):
    id: int
    salt: str
    changes: tuple[str, ...] = ()
    """What this opening amended, in words."""
    settings: Experiment | None = None
    """A reader's definition, if its settings are its own and are used in place of the log's."""


async def register(
    tx: Transaction, experiment: Experiment, *, amend: bool, write: bool
) -> Opened | None:
    """Create the experiment, or check it against the stored versions, or amend it.

    None if that takes a write, and `tx` is not one.
    """
    given = experiment.model_dump(mode="json")
    row = await tx.first(_FIND, name=experiment.name)
    if row is None:
        if not write:
            return None
        await _create(tx, experiment, given)
        row = await tx.one(_FIND, name=experiment.name)
    state = await read_state(tx, row.id, lock=write)
    stored, result = await _compared(tx, state, given)
    changes = tuple(amendment.changes(stored, result))
    if amend and changes and not write:
        return None
    is_behind = any(amendment.additions(given, result))
    earlier = await _earlier_version(tx, state, given) if changes or is_behind else None
    if changes and earlier is None and not amend:
        raise _refusal(given, changes, "run `dia amend`, or pass amend=True (--amend), to keep it")
    if amend and earlier is not None:
        _logger.warning(
            "Amending %r goes back to the settings of an earlier version, %d (%s). What was added "
            "since stays. If this process is just out of date, open it without amend=True, and let "
            "each deploy run `dia amend` once.",
            *(experiment.name, earlier, "; ".join(changes) or "nothing changes"),
        )
    if not (amend and changes):
        return Opened(row.id, row.salt)
    await _amend(tx, state, stored, result)
    return Opened(row.id, row.salt, changes)


async def find(tx: Transaction, wanted: Experiment | str | None) -> tuple[Opened, Experiment]:
    """A stored experiment, by its definition, by its name, or as the only one."""
    names = sorted(row.name for row in await tx.rows(_NAMES))
    name = wanted.name if isinstance(wanted, Experiment) else wanted
    if name is None and len(names) != 1:
        raise InputError(f"the log holds the experiments {shown(names)}: name one")
    if name is not None and name not in names:
        raise InputError(
            f"the log has no experiment {shown(name)}: it holds {shown(names)}", "no_log"
        )
    row = await tx.one(_FIND, name=name or names[0])
    state = await read_state(tx, row.id, lock=False)
    if not isinstance(wanted, Experiment):
        return Opened(row.id, row.salt), await _version(tx, state, state.amendments)
    given = wanted.model_dump(mode="json")
    stored, result = await _compared(tx, state, given)
    if added := tuple(amendment.additions(stored, result)):
        raise _refusal(given, added, "run `dia amend` first")
    is_stored = stored == result or await _earlier_version(tx, state, given) is not None
    return Opened(row.id, row.salt, settings=None if is_stored else wanted), wanted


async def in_force(
    tx: Transaction, state: State, own: Experiment, settings: Experiment | None
) -> Experiment:
    """The latest version, with the code of the process's `own` estimator."""
    experiment = await _version(tx, state, state.amendments)
    if settings is not None:
        dumps = (one.model_dump(mode="json") for one in (experiment, settings))
        experiment = _validated(amendment.amended(*dumps))
    return experiment.model_copy(update={"estimator": own.estimator})


async def planned(tx: Transaction, state: State) -> Experiment:
    """The latest version that was set before the results could sway it."""
    version = await _version(tx, state, 0)
    amendments = await tx.rows(_AMENDED, experiment=state.id) if state.amendments else ()
    for first_seq, definition in amendments:
        later = _validated(json.loads(definition))
        if first_seq - 1 > _UNSWAYED * min(version.budget, later.budget):
            break
        version = later
    return version


async def _create(tx: Transaction, experiment: Experiment, given: Fields) -> None:
    seeded = json.dumps([experiment.name, experiment.seed]).encode()
    salt = secrets.token_hex(16) if experiment.seed is None else hashlib.sha256(seeded).hexdigest()
    created = await tx.first(
        _CREATE,
        name=experiment.name,
        salt=salt[:32],
        default_treatment=experiment.default_treatment,
        default_outcome=experiment.default_outcome,
        treatment_window=experiment.treatment_window,
        waits_for_loads=int(experiment.wait_for_loads),
    )
    if created is None:  # Another process came first.
        return
    await tx.write(_DEFINE, experiment=created.id, definition=_as_text(given))
    await metrics.define(tx, created.id, experiment.metrics, first_seq=1)
    await policies.store_first(experiment, tx, created.id, created.attempted_at)


async def _amend(tx: Transaction, state: State, stored: Fields, result: Fields) -> None:
    experiment, before, first_seq = _validated(result), stored_values(state), state.last_seq + 1
    state.amendments += 1
    state.waits_for_loads = int(experiment.wait_for_loads)
    await tx.write(
        _AMEND,
        experiment=state.id,
        version=state.amendments,
        created_at=state.now,
        first_seq=first_seq,
        definition=_as_text(result),
    )
    new = {name: one for name, one in experiment.metrics.items() if name not in stored["metrics"]}
    await metrics.define(tx, state.id, new, first_seq)
    if result["instruments"] != stored["instruments"]:
        await policies.extend(experiment, tx, state)
    if any(amendment.additions(stored, result)):
        state.fence = 0  # Saving sets it.
    await save_state(tx, state, before)


async def _compared(tx: Transaction, state: State, given: Fields) -> tuple[Fields, Fields]:
    """The version in force, and what `given` would make of it. A contradiction is raised."""
    first = stored = (await _version(tx, state, 0)).model_dump(mode="json")
    if state.amendments:
        stored = (await _version(tx, state, state.amendments)).model_dump(mode="json")
    if problems := tuple(amendment.contradictions(first, stored, given)):
        raise _refusal(given, problems, "give the new one another name")
    return stored, amendment.amended(stored, given)


async def _earlier_version(tx: Transaction, state: State, given: Fields) -> int | None:
    """The latest before that in force which `given` would not change."""
    for number in reversed(range(state.amendments)):
        stored = (await _version(tx, state, number)).model_dump(mode="json")
        if amendment.amended(stored, given) == stored:
            return number
    return None


async def _version(tx: Transaction, state: State, number: int) -> Experiment:
    """With today's defaults."""
    row = await tx.one(_LATER if number else _FIRST, experiment=state.id, version=number)
    return _validated(json.loads(row.definition))


def _as_text(fields: Fields) -> str:
    """Without the later fields that are not used, which a process of an earlier release refuses."""

    def used(settings: Fields) -> Fields:
        return {name: one for name, one in settings.items() if (name, one) not in _UNUSED}

    metrics = {name: used(metric) for name, metric in fields["metrics"].items()}
    return json.dumps(used(fields) | {"metrics": metrics})


def _validated(fields: Fields) -> Experiment:
    own = {"estimator": StoredEstimator()} if fields["estimator"] == "custom" else {}
    try:
        return Experiment.model_validate(fields | own)
    except ValidationError as error:
        raise InputError(
            f"the definition of {fields['name']!r} does not fit what was added to the stored one "
            f"({error.errors()[0]['msg'].removeprefix('Value error, ')}): amend from a definition "
            "that has all of that"
        ) from None


def _refusal(given: Fields, differences: tuple[str, ...], remedy: str) -> InputError:
    lines = "".join(f"\n  {line}" for line in differences)
    return InputError(
        f"the definition of {given['name']!r} contradicts the stored one:{lines}\n"
        f"Use the stored definition, or {remedy}."
    )
