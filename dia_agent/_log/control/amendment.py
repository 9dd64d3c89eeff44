"""What one definition makes of another: what it adds, what it sets, and what it contradicts.

Definitions are dumps here. Instruments and categories are matched by name, so their order in a
later definition does not matter: the log keeps its own, with what was added at the end.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..._base.errors import shown

Fields = dict[str, Any]

SETTINGS = (
    "budget",
    "batch_size",
    "control",
    "cost_budget",
    "fallback",
    "features",
    "hold_period",
    "labels",
    "outcome_cap",
    "population",
    "reoptimize_interval",
    "search",
    "target",
    "target_precision",
    "units",
    "unknown_users",
    "wait_for_loads",
)
"""Fields that change nothing about what the logged rows mean."""
GROWING = ("instruments", "covariates", "effect_modifiers", "metrics")
"""Fields that can be added to."""
_METRIC_SETTINGS = ("guardrail", "cap")
_BY_INSTRUMENT = {"costs": 0.0, "max_shares": 1.0}
# Beyond this many characters, a message gives only the entries that differ.
_LONGEST = 160


def amended(stored: Fields, given: Fields) -> Fields:
    """`stored` with the settings and the additions of `given`. Nothing is taken away."""
    result = stored | {name: given[name] for name in SETTINGS}
    for name in ("instruments", "effect_modifiers"):
        result[name] = _union(stored[name], given[name])
    result["covariates"] = stored["covariates"] | {
        name: kind if kind == "number" else _union(stored["covariates"].get(name, []), kind)
        for name, kind in given["covariates"].items()
    }
    result["metrics"] = stored["metrics"] | given["metrics"]
    unknown_metrics = set(stored["metrics"]) - set(given["metrics"])
    for field in ("labels", "units"):
        words = {name: text for name, text in stored[field].items() if name in unknown_metrics}
        result[field] = words | given[field]
    new = set(given["instruments"]) - set(stored["instruments"])
    for name in _BY_INSTRUMENT:
        result[name] = stored[name] | {z: value for z, value in given[name].items() if z in new}
    if unknown := set(stored["instruments"]) - set(given["instruments"]):
        if given["cost_budget"] is None and any(stored["costs"].get(z) for z in unknown):
            result["cost_budget"] = stored["cost_budget"]  # A paid nudge never loses its limit.
        kept = {z: row for z, row in stored["features"].items() if z in unknown}
        widths = {len(row) for row in (*kept.values(), *given["features"].values())}
        fit_together = kept and given["features"] and len(widths) == 1
        result["features"] = given["features"] | kept if fit_together else stored["features"]
    return result


def contradictions(first: Fields, stored: Fields, given: Fields) -> Iterator[str]:
    """What `given` changes of what is `stored`, or lacks of the `first` version."""
    for name in given:
        is_fixed = name not in (*SETTINGS, *GROWING, *_BY_INSTRUMENT)
        if is_fixed and given[name] != stored[name]:
            yield _difference(name, stored[name], given[name])
    for name in GROWING:
        if lacking := _lacking(first[name], given[name]):
            yield _difference(name, stored[name], given[name], f"lacks {shown(lacking)}")
    for name, kind in given["covariates"].items():
        old = stored["covariates"].get(name, kind)
        if (old == "number") != (kind == "number"):
            yield _difference(f"covariate {name!r}", old, kind)
        elif kind != "number" and (lacking := _lacking(first["covariates"].get(name, []), kind)):
            yield _difference(f"covariate {name!r}", old, kind, f"lacks {shown(lacking)}")
    for name, metric in given["metrics"].items():
        for field, old in stored["metrics"].get(name, {}).items():
            if field not in _METRIC_SETTINGS and metric[field] != old:
                yield _difference(f"the {field} of metric {name!r}", old, metric[field])
    for name, usual in _BY_INSTRUMENT.items():
        for z in set(stored["instruments"]).intersection(given["instruments"]):
            old, new = stored[name].get(z, usual), given[name].get(z, usual)
            if old != new:
                yield _difference(f"{name} of {z!r}", old, new)


def additions(stored: Fields, result: Fields) -> Iterator[str]:
    """In words, of a `result` of `amended`."""
    for name in GROWING:
        if added := _lacking(result[name], stored[name]):
            yield f"{name}: adds {shown(added)}"
    for name, kind in stored["covariates"].items():
        if kind != "number" and (added := _lacking(result["covariates"][name], kind)):
            yield f"covariate {name!r}: adds {shown(added)}"


def changes(stored: Fields, result: Fields) -> Iterator[str]:
    """The additions, and then the settings that differ."""
    yield from additions(stored, result)
    for name in SETTINGS:
        if stored[name] != result[name]:
            yield _difference(name, stored[name], result[name])
    for name, metric in stored["metrics"].items():
        for field in _METRIC_SETTINGS:
            if metric[field] != (new := result["metrics"][name][field]):
                yield _difference(f"{field} {name!r}", metric[field], new)


def _union(stored: Any, given: list[str]) -> list[str]:
    return list(dict.fromkeys([*stored, *given]))


def _lacking(wanted: Any, present: Any) -> list[str]:
    names = set(present)
    return [] if wanted == "number" else [name for name in wanted if name not in names]


def _difference(what: str, stored: Any, given: Any, gist: str = "") -> str:
    if len(f"{stored}{given}") <= _LONGEST:
        return f"{what}: stored {stored!r}, given {given!r}" + (gist and f", which {gist}")
    if gist:
        return f"{what}: {gist}"
    if isinstance(stored, dict):
        differing = [key for key in stored | given if stored.get(key) != given.get(key)]
        old, new = (shown(one.get(differing[0], "nothing")) for one in (stored, given))
        return f"{what}: differs for {shown(differing)}; the first is stored {old}, given {new}"
    if isinstance(stored, list):
        pairs = enumerate(zip([*stored, None], [*given, None], strict=False))
        start = next(index for index, (one, other) in pairs if one != other)
        old, new = shown(stored[start:]), shown(given[start:])
        return f"{what}: from entry {start + 1}, stored {old}, given {new}"
    return f"{what}: stored {shown(stored)}, given {shown(given)}"
