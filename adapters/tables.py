"""Filters that keep a host application's Alembic and Django tooling away from the log's tables."""

from __future__ import annotations

__all__ = ["include_name", "include_object", "is_host_table"]

# Every other table of the log, in any release, starts with the prefix.
_PREFIX = "dia__"
_OTHERS = (
    "dia_alembic_version",
    "dia_definitions",
    "dia_metrics",
    "dia_policies",
    "dia_rejects",
    "dia_samples",
    "dia_waves",
)


def is_host_table(name: str) -> bool:
    """False for the log's tables and views. It is a `table_name_filter` for Django's inspectdb."""
    return not (name.startswith(_PREFIX) or name in _OTHERS)


def include_name(name: str | None, type_: str, parent_names: object = None) -> bool:
    """For Alembic's `context.configure(include_name=...)`."""
    return type_ != "table" or is_host_table(name or "")


def include_object(
    object_: object, name: str | None, type_: str, reflected: bool = True, compare_to: object = None
) -> bool:
    """The same as Alembic's `include_object`, for an `env.py` that has its own `include_name`."""
    return include_name(name, type_)
