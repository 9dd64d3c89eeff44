"""Storing an experiment's definition, and holding later openings to it."""

from __future__ import annotations

import hashlib
import json
import secrets
from typing import Any

from sqlalchemy import bindparam, select
from sqlalchemy.dialects import postgresql, sqlite

from .._errors import InputError, shown
from .._estimator import StoredEstimator
from .._experiment import Experiment
from . import policies
from .drivers import Transaction
from .statements import Now, Statement, by_name, insert, of_experiment
from .tables import DEFINITIONS, EXPERIMENTS

AMENDABLE = (
    "budget",
    "batch_size",
    "control",
    "cost_budget",
    "fallback",
    "features",
    "hold_period",
    "population",
    "reoptimize_interval",
    "search",
    "target",
    "target_precision",
)
"""Fields that change nothing about what the logged rows mean."""

_NAMES = Statement(select(EXPERIMENTS.c.name))
_FIND = Statement(
    select(*EXPERIMENTS.c["id", "salt"], DEFINITIONS.c.definition)
    .join_from(EXPERIMENTS, DEFINITIONS, DEFINITIONS.c.experiment_id == EXPERIMENTS.c.id)
    .where(EXPERIMENTS.c.name == bindparam("name"))
)
_DEFINE = insert(DEFINITIONS, "definition")
_AMEND = Statement(
    DEFINITIONS.update().values(by_name("definition")).where(of_experiment(DEFINITIONS))
)


def _insert_unless_present(dialect: Any) -> Any:
    values = by_name("name", "salt", "default_treatment", "default_outcome", "treatment_window")
    return (
        dialect.insert(EXPERIMENTS)
        .values(**values, attempted_at=Now())
        .on_conflict_do_nothing(index_elements=["name"])
        .returning(EXPERIMENTS.c.id, EXPERIMENTS.c.attempted_at)
    )


_CREATE = Statement(_insert_unless_present(sqlite), postgresql=_insert_unless_present(postgresql))


async def register(tx: Transaction, experiment: Experiment, *, amend: bool) -> tuple[int, str]:
    """The experiment's id and salt, after creating it or checking it against the stored one."""
    given = experiment.model_dump(mode="json")
    row = await tx.first(_FIND, name=experiment.name)
    if row is None:
        await _create(tx, experiment, given)
        row = await tx.one(_FIND, name=experiment.name)
    if _check(row.definition, given, amend=amend):
        await tx.write(_AMEND, experiment=row.id, definition=json.dumps(given))
    return row.id, row.salt


async def find(tx: Transaction, wanted: Experiment | str | None) -> tuple[int, str, Experiment]:
    """A stored experiment, by its definition, by its name, or as the only one."""
    names = sorted(row.name for row in await tx.rows(_NAMES))
    name = wanted.name if isinstance(wanted, Experiment) else wanted
    if name is None and len(names) != 1:
        raise InputError(f"the log holds the experiments {shown(names)}: name one")
    if name is not None and name not in names:
        raise InputError(f"the log has no experiment {shown(name)}: it holds {shown(names)}")
    row = await tx.one(_FIND, name=name or names[0])
    if not isinstance(wanted, Experiment):
        return row.id, row.salt, _stored(row.definition)
    _check(row.definition, wanted.model_dump(mode="json"), amend=True)
    return row.id, row.salt, wanted


async def _create(tx: Transaction, experiment: Experiment, given: dict[str, Any]) -> None:
    seeded = json.dumps([experiment.name, experiment.seed]).encode()
    salt = secrets.token_hex(16) if experiment.seed is None else hashlib.sha256(seeded).hexdigest()
    created = await tx.first(
        _CREATE,
        name=experiment.name,
        salt=salt[:32],
        default_treatment=experiment.default_treatment,
        default_outcome=experiment.default_outcome,
        treatment_window=experiment.treatment_window,
    )
    if created is None:  # Another process came first.
        return
    await tx.write(_DEFINE, experiment=created.id, definition=json.dumps(given))
    await policies.store_first(experiment, tx, created.id, created.attempted_at)


def _stored(text: str) -> Experiment:
    """The definition with today's defaults."""
    fields = json.loads(text)
    if fields["estimator"] == "custom":
        fields["estimator"] = StoredEstimator()
    return Experiment(**fields)


def _check(text: str, given: dict[str, Any], *, amend: bool) -> bool:
    """Whether the definitions differ in a way that is allowed; raises if it is not."""
    stored = _stored(text).model_dump(mode="json")
    changed = [name for name in given if given[name] != stored[name]]
    fixed = set(changed) - set(AMENDABLE)
    if fixed or (changed and not amend):
        lines = "".join(f"\n  {name}: {_difference(stored[name], given[name])}" for name in changed)
        remedy = (
            "give the new one another name" if fixed else "pass amend=True (--amend) to keep it"
        )
        raise InputError(
            f"the definition of {given['name']!r} contradicts the stored one:{lines}\n"
            f"Use the stored definition, or {remedy}."
        )
    return bool(changed)


def _difference(stored: Any, given: Any) -> str:
    if len(f"{stored}{given}") > 160:  # Show only the entries that differ.
        if isinstance(stored, dict):
            stored, given = (
                {key: value for key, value in one.items() if other.get(key) != value}
                for one, other in ((stored, given), (given, stored))
            )
        elif isinstance(stored, list):
            pairs = enumerate(zip([*stored, None], [*given, None], strict=False))
            start = next(index for index, (one, other) in pairs if one != other)
            old, new = shown(stored[start:]), shown(given[start:])
            return f"from entry {start + 1}, stored {old}, given {new}"
    old, new = (shown(one) if len(repr(one)) > 1000 else repr(one) for one in (stored, given))
    return f"stored {old}, given {new}"
