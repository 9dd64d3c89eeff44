"""Versions of a definition, further metrics, ignored fields, and a fence against old releases.

Stored rows stay as they are. A policy may now cover only the first of the instruments, and its
numbers may hold "trial".
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("dia__events", sa.Column("metrics", sa.Text))
    op.add_column(
        "dia__experiments",
        sa.Column("amendments", sa.BigInteger, nullable=False, server_default="0"),
    )
    # In plain SQL, because SQLite can add a constraint only as part of a new column.
    op.execute(
        "ALTER TABLE dia__experiments ADD COLUMN fence BIGINT "
        "CONSTRAINT dia__amended_so_upgrade_this_process CHECK (fence = last_seq + erased)"
    )
    op.add_column(
        "dia__experiments",
        sa.Column("ignored_fields", sa.Text, nullable=False, server_default="{}"),
    )
    _table(
        "dia__amendments",
        [sa.Column("version", sa.Integer, nullable=False)],
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("first_seq", sa.BigInteger, nullable=False),
        sa.Column("definition", sa.Text, nullable=False),
        clustered=False,
    )
    _table(
        "dia__metrics",
        [sa.Column("name", sa.Text, nullable=False)],
        sa.Column("first_seq", sa.BigInteger, nullable=False),
        sa.Column("window_seconds", sa.Double),
        sa.Column("default_value", sa.Double),
        sa.Column("first_sent_at", sa.Double),
        clustered=True,
    )
    _table(
        "dia__metric_values",
        [
            sa.Column("seq", sa.BigInteger, nullable=False),
            sa.Column("metric", sa.Text, nullable=False),
        ],
        sa.Column("value", sa.Double, nullable=False),
        sa.Column("value_at", sa.Double, nullable=False),
        clustered=True,
    )
    _views()


def _table(
    name: str, keys: list[sa.Column[Any]], *columns: sa.Column[Any], clustered: bool
) -> None:
    op.create_table(
        name,
        sa.Column("experiment_id", sa.Integer, nullable=False),
        *keys,
        *columns,
        sa.PrimaryKeyConstraint("experiment_id", *(key.name for key in keys), name=f"{name}_key"),
        sqlite_with_rowid=not clustered,
    )


def _views() -> None:
    if op.get_bind().dialect.name == "postgresql":
        time, json, now = "to_timestamp({})", "CAST({} AS jsonb)", "extract(epoch FROM now())"
    else:
        time, json = "strftime('%Y-%m-%d %H:%M:%f', {}, 'unixepoch')", "{}"
        now = "(julianday('now') - 2440587.5) * 86400"
    closes = "a.assigned_at + m.window_seconds"
    could_report = f"""a.seq >= m.first_seq
        AND (m.first_seq = 1 OR COALESCE({closes} >= m.first_sent_at, TRUE))"""
    default = f"CASE WHEN {could_report} AND {closes} <= {now} THEN m.default_value END"
    op.execute(
        f"""CREATE VIEW dia_metrics AS SELECT
            e.name AS experiment, a.seq AS arrival, a.unit_id, m.name AS metric,
            COALESCE(v.value, {default}) AS value,
            ({could_report} AND COALESCE({closes}, 0) <= {now}
                AND COALESCE(v.value, {default}) IS NOT NULL) AS complete
        FROM dia__assignments a
        JOIN dia__experiments e ON e.id = a.experiment_id
        JOIN dia__metrics m ON m.experiment_id = a.experiment_id
        LEFT JOIN dia__metric_values v
            ON v.experiment_id = a.experiment_id AND v.seq = a.seq AND v.metric = m.name"""
    )
    op.execute(
        f"""CREATE VIEW dia_definitions AS SELECT
            e.name AS experiment, a.version, {time.format("a.created_at")} AS created_at,
            a.first_seq AS first_arrival, {json.format("a.definition")} AS definition,
            (a.version = e.amendments) AS in_force
        FROM (
            SELECT d.experiment_id, 0 AS version, p.created_at, 1 AS first_seq, d.definition
            FROM dia__definitions d
            JOIN dia__policies p ON p.experiment_id = d.experiment_id AND p.version = 0
            UNION ALL
            SELECT experiment_id, version, created_at, first_seq, definition FROM dia__amendments
        ) a
        JOIN dia__experiments e ON e.id = a.experiment_id"""
    )
