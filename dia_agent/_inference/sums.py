"""Sufficient statistics: dataclasses of arrays, which add up over blocks of users.

A field is summed, unless its type is annotated with one of the marks below.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple, get_type_hints

import numpy as np

JOINED = "joined"
"""The blocks' entries follow one another."""
LATEST = "latest"
"""The last block's stands."""
_SUMMED = "summed"


class Weighted(NamedTuple):
    """The power of the score's weights in a field. A block can so be weighted without its rows."""

    power: Any


def total(blocks: Sequence[Any], merge: str = _SUMMED) -> Any:
    """Blocks that have None add nothing."""
    parts = [one for one in blocks if one is not None]
    if len(parts) < 2 or merge == LATEST:
        return parts[-1] if parts else None
    first = parts[0]
    if not is_dataclass(type(first)):
        return np.concatenate(parts) if merge == JOINED else np.sum(parts, axis=0)
    if merge == _SUMMED and hasattr(first, "aligned"):
        parts = first.aligned(parts)
    merged = {
        name: total([getattr(one, name) for one in parts], own if merge == _SUMMED else merge)
        for name, (own, _) in _marks(first).items()
    }
    return replace(first, **merged)


def reweighted(sums: Any, factor: float) -> Any:
    """As if each weight had been this many times as large."""
    changes = {}
    for name, (_, power) in _marks(sums).items():
        if is_dataclass(value := getattr(sums, name)):
            changes[name] = reweighted(value, factor)
        elif np.any(power):
            changes[name] = value * factor**power
    return replace(sums, **changes)


def _marks(sums: Any) -> dict[str, tuple[str, Any]]:
    """For each field: how it merges, and its power."""
    return _marks_of_class(sums.__class__)


@cache
def _marks_of_class(kind: Any) -> dict[str, tuple[str, Any]]:
    hints, found = get_type_hints(kind, include_extras=True), {}
    for field in fields(kind):
        marks = getattr(hints[field.name], "__metadata__", ())
        merge = next((one for one in marks if isinstance(one, str)), _SUMMED)
        found[field.name] = (
            merge,
            next((one.power for one in marks if isinstance(one, Weighted)), 0),
        )
    return found
