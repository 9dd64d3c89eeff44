"""Storing an experiment's definition, and holding later openings to it."""

from __future__ import annotations

import hashlib
import json
import secrets
from typing import Any

from .._errors import InputError, shown
from .._experiment import Experiment
from .._stats.policy import Policy
from .drivers import Transaction, insert

AMENDABLE = (
    "budget",
    "batch_size",
    "fallback",
    "hold_period",
    "population",
    "reoptimize_interval",
    "search",
    "target",
    "target_precision",
)
"""Fields that change nothing about what the logged rows mean."""

_FIND = """SELECT id, salt, definition FROM dia__experiments
    JOIN dia__definitions ON experiment_id = id WHERE name = ?"""


async def register(tx: Transaction, experiment: Experiment, *, amend: bool) -> tuple[int, str]:
    """The experiment's id and salt, after creating it or checking it against the stored one."""
    given = experiment.model_dump(mode="json")
    if not (rows := await tx.run(_FIND, experiment.name)):
        await _create(tx, experiment, given)
        rows = await tx.run(_FIND, experiment.name)
    experiment_id, salt, text = rows[0]
    if _check(text, given, amend=amend):
        update = "UPDATE dia__definitions SET definition = ? WHERE experiment_id = ?"
        await tx.run(update, json.dumps(given), experiment_id)
    return experiment_id, salt


async def stored_names(tx: Transaction) -> list[str]:
    return sorted(row[0] for row in await tx.run("SELECT name FROM dia__experiments"))


async def find(tx: Transaction, wanted: Experiment | str | None) -> tuple[int, str, Experiment]:
    """A stored experiment, by its definition, by its name, or as the only one."""
    names = await stored_names(tx)
    name = wanted.name if isinstance(wanted, Experiment) else wanted
    if name is None and len(names) != 1:
        raise InputError(f"the log holds the experiments {shown(names)}: name one")
    if name is not None and name not in names:
        raise InputError(f"the log has no experiment {shown(name)}: it holds {shown(names)}")
    experiment_id, salt, text = (await tx.run(_FIND, name or names[0]))[0]
    if not isinstance(wanted, Experiment):
        return experiment_id, salt, _stored(text)[0]
    _check(text, wanted.model_dump(mode="json"), amend=True)
    return experiment_id, salt, wanted


async def _create(tx: Transaction, experiment: Experiment, given: dict[str, Any]) -> None:
    seeded = json.dumps([experiment.name, experiment.seed]).encode()
    salt = secrets.token_hex(16) if experiment.seed is None else hashlib.sha256(seeded).hexdigest()
    created = await tx.run(
        f"""INSERT INTO dia__experiments
        (name, salt, default_treatment, default_outcome, attempted_at) VALUES (?, ?, ?, ?, {tx.now})
        ON CONFLICT (name) DO NOTHING RETURNING id, attempted_at""",
        experiment.name,
        salt[:32],
        experiment.default_treatment,
        experiment.default_outcome,
    )
    if not created:  # Another process came first.
        return
    (experiment_id, now), names = created[0], experiment.instruments
    await tx.run(
        insert("dia__definitions", "experiment_id", "definition"), experiment_id, json.dumps(given)
    )
    await tx.run(
        """INSERT INTO dia__policies
        (experiment_id, version, created_at, served, reason, samples, mean_probabilities, numbers)
        VALUES (?, 0, ?, 1, 'the uniform first policy', 0, ?, ?)""",
        experiment_id,
        now,
        json.dumps(dict.fromkeys(names, 1 / len(names))),
        json.dumps(Policy.uniform(len(names)).to_numbers()),
    )


def _stored(text: str) -> tuple[Experiment, dict[str, Any]]:
    """The definition with today's defaults. The log names no code, so 2SLS stands in for it."""
    fields = json.loads(text)
    estimator = fields["estimator"]
    experiment = Experiment(
        **fields | {"estimator": "2sls" if estimator == "custom" else estimator}
    )
    return experiment, experiment.model_dump(mode="json") | {"estimator": estimator}


def _check(text: str, given: dict[str, Any], *, amend: bool) -> bool:
    """Whether the definitions differ in a way that is allowed; raises if it is not."""
    stored = _stored(text)[1]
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
    return f"stored {stored!r}, given {given!r}"
