"""The fields of a request or an event: ours, further ones to ignore, and ours misspelt."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

from .._base import limits
from .._base.errors import InputError, shown

# One slip is allowed for each this many letters of our name, so that no other word passes for "at".
_LETTERS_A_SLIP = 4


def split_fields(
    fields: object, known: Collection[str], misplaced: Mapping[str, str]
) -> tuple[Mapping[str, Any], tuple[str, ...]]:
    """Those that are `known`, and the names of the others.

    To ignore a field that was meant for us would lose its value, so such a one is refused.
    `misplaced` has the remedy for each name that belongs somewhere else.
    """
    if isinstance(fields, dict) and "UNIT_ID" in fields:  # As a warehouse writes every name.
        fields = {str(name).lower(): value for name, value in fields.items()}
    if not isinstance(fields, dict | Mapping) or "unit_id" not in fields:
        raise InputError(
            f'{shown(fields)} is not an object with a "unit_id": give one', "not_an_object"
        )
    further = [name for name in fields if name not in known]
    if not further:
        return fields, ()
    names = tuple(_printable(name) for name in further)
    for name, text in zip(further, names, strict=True):
        meant = _meant(text, tuple(known))
        if remedy := misplaced.get(name) or (meant and f"write {meant}, or give it another name"):
            raise InputError(f"the field {shown(name)} is unknown: {remedy}", "unknown_field")
    return {name: fields[name] for name in known if name in fields}, names


def _printable(name: object) -> str:
    text = name if isinstance(name, str) else shown(name)
    return "".join(c if c.isprintable() else "?" for c in text[: limits.NAME_LENGTH])


@lru_cache(maxsize=1024)
def _meant(name: str, known: tuple[str, ...]) -> str | None:
    letters = _letters(name)
    for ours in known:
        own = _letters(ours)
        most = len(own) // _LETTERS_A_SLIP
        if abs(len(letters) - len(own)) <= most and _slips(letters, own) <= most:
            return ours
    return None


def _letters(name: str) -> str:
    """So that eventId and Event-ID are event_id."""
    return re.sub(r"[\W_]", "", name.lower())


def _slips(one: str, other: str) -> int:
    """The fewest letters to add, drop, change or swap with a neighbour."""
    table = [list(range(len(other) + 1))]
    for i, letter in enumerate(one, 1):
        row = [i]
        for j, wanted in enumerate(other, 1):
            best = min(table[-1][j] + 1, row[-1] + 1, table[-1][j - 1] + (letter != wanted))
            if i > 1 and j > 1 and (one[i - 2], letter) == (wanted, other[j - 2]):
                best = min(best, table[-2][j - 2] + 1)
            row.append(best)
        table.append(row)
    return table[-1][-1]
