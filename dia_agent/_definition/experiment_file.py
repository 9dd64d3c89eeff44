"""The fields of an experiment's TOML file, however it was saved."""

from __future__ import annotations

import difflib
import importlib
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from .._base.errors import InputError, shown
from .._base.source import Source
from .._base.text import key, tidy

_CHOICES = ("treatment", "estimator", "target", "treatment_rule", "outcome_rule")


def read_fields(path: Path) -> dict[str, Any]:
    with Source(path) as source:
        text = re.sub(r"\r+\n|\r", "\n", "".join(source.blocks()))
    if not text.strip():
        raise InputError(f"{path} is empty: check the path")
    # Text copied from a page is often indented with spaces that TOML does not know.
    text = re.sub("(?m)^[ \t\u00a0\u200b]+|[ \t\u00a0\u200b]+$", "", text)
    try:
        fields = _with_plain_keys(tomllib.loads(text), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(place[1]) - 1 if place else -1 :][:1]
        raise InputError(
            f"{path} is not TOML ({error}), near {shown(''.join(line))}: write name = value, with "
            "text in straight quotes, true or false in lower case, and a point for decimals"
        ) from None
    if source.is_guessed and not repr(fields).isascii():
        raise InputError(f"{path} has accents in an unknown encoding: save it as UTF-8")
    if isinstance(fields.get("search"), dict):
        fields["search"] = _with_plain_keys(fields["search"], path)
    if isinstance(metrics := fields.get("metrics"), dict):
        fields["metrics"] = {name: _metric(settings, path) for name, settings in metrics.items()}
    for field in ("labels", "units"):
        if isinstance(words := fields.get(field), dict):
            own = fields.get("metrics")
            names = own if isinstance(own, dict) else ()
            fields[field] = {name if name in names else key(name): words[name] for name in words}
    if isinstance(kinds := fields.get("covariates"), dict):
        fields["covariates"] = {n: key(k) if isinstance(k, str) else k for n, k in kinds.items()}
    if isinstance(estimator := fields.get("estimator"), str) and ":" in estimator:
        fields["estimator"] = _imported(estimator, path)
    fields |= {name: key(fields[name]) for name in _CHOICES if isinstance(fields.get(name), str)}
    return dict(_tidied(fields))


def explained(error: ValidationError, path: Path, known: list[str]) -> InputError:
    """`known` are the names of all fields."""
    problems = "".join(f"\n  {_problem(dict(one), known)}" for one in error.errors())
    return InputError(f"{path} does not define an experiment:{problems}")


def _with_plain_keys(fields: dict[str, Any], path: Path) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for name, value in fields.items():
        if key(name) in plain:
            raise InputError(f"{path} gives {key(name)} twice: keep one")
        plain[key(name)] = value
    return plain


def _metric(settings: object, path: Path) -> object:
    if not isinstance(settings, dict):
        return settings
    fields = _with_plain_keys(settings, path)
    words = [name for name in ("rule", "guardrail") if isinstance(fields.get(name), str)]
    return fields | {name: key(fields[name]) for name in words}


def _tidied(value: Any) -> Any:
    if isinstance(value, dict):
        return {tidy(name): _tidied(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_tidied(entry) for entry in value]
    return tidy(value) if isinstance(value, str) else value


def _imported(reference: str, path: Path) -> object:
    """The estimator that "module:name" refers to. The module may lie beside the file."""
    module, _, name = reference.strip().partition(":")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        found = getattr(importlib.import_module(module), name)
        return found() if isinstance(found, type) else found
    except Exception as error:
        raise InputError(
            f"the estimator {reference!r} of {path} cannot be loaded ({error}): "
            'give "module:Class" of an importable dia_agent.Estimator'
        ) from None


def _problem(error: dict[str, Any], known: list[str]) -> str:
    place = ".".join(map(str, error["loc"]))
    if error["type"] == "missing":
        return f"{place} is required: add it above any [section]"
    if error["type"] == "extra_forbidden":
        near = difflib.get_close_matches(str(error["loc"][-1]), known, 1)
        return f"{place} is not a field: " + (f"did you mean {near[0]}?" if near else "remove it")
    if error["type"] == "value_error":
        return (f"{place}: " if place else "") + str(error["ctx"]["error"])
    return f"{place} is {shown(error['input'])}: {error['msg'][0].lower()}{error['msg'][1:]}"
