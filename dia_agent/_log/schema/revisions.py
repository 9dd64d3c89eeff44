"""The revisions of the log's format, as SQL.

Alembic's commands keep the running migration in module globals, which a host's own `alembic
upgrade` may be using. So each revision is loaded afresh, with an `op` that writes down its SQL.
"""

from __future__ import annotations

import pkgutil
from functools import cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any

import sqlalchemy as sa

REVISIONS = ("0001", "0002", "0003", "0004", "0005", "0006")
"""Oldest first. Listed here so that opening a current log does not have to load Alembic."""
VERSION_TABLE = "dia_alembic_version"
_PACKAGE = "dia_agent.migrations.versions"


@cache
def upgrade_script(dialect: str, revision: str | None) -> tuple[str, ...]:
    """The statements that lead from a revision, or from nothing, to the latest."""
    from alembic.migration import MigrationContext
    from alembic.operations import Operations

    script: list[str] = []

    def write_down(clause: Any, *_: object, **__: object) -> None:
        script.append(str(clause.compile(dialect=connection.dialect)))

    connection: Any = sa.create_mock_engine(sa.make_url(f"{dialect}://"), write_down)
    op = Operations(MigrationContext.configure(connection))
    if revision is None:
        version = sa.Column("version_num", sa.String(32), nullable=False)
        key = sa.PrimaryKeyConstraint("version_num", name=f"{VERSION_TABLE}_pkc")
        op.create_table(VERSION_TABLE, version, key)
        op.execute(f"INSERT INTO {VERSION_TABLE} VALUES ('')")
    for later in (one for one in REVISIONS if one > (revision or "")):
        module = _loaded(later)
        module.op = op
        module.upgrade()
        op.execute(f"UPDATE {VERSION_TABLE} SET version_num = '{later}'")
    return tuple(script)


def _loaded(revision: str) -> Any:
    modules = pkgutil.iter_modules(import_module(_PACKAGE).__path__)
    (name,) = (one.name for one in modules if one.name.startswith(f"r{revision}_"))
    spec = find_spec(f"{_PACKAGE}.{name}")
    assert spec and spec.loader
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
