"""Codes and ids for rejects, the money spent, and a window and a count for treatments.

Stored rows stay as they are. A policy's numbers may now hold "caps".
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    column: sa.Column[Any]
    for column in (
        sa.Column("code", sa.Text),
        sa.Column("event_id", sa.Text),
        sa.Column("mended", sa.BigInteger, nullable=False, server_default="0"),
    ):
        op.add_column("dia__rejects", column)
    op.create_index("dia__rejects_event", "dia__rejects", ["event_id", "experiment_id"])
    for column in (
        sa.Column("treatment_window", sa.Double),
        sa.Column("treated", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("spent", sa.Text, nullable=False, server_default="0"),
    ):
        op.add_column("dia__experiments", column)
    op.execute(
        """UPDATE dia__experiments SET treated = (
            SELECT count(a.treatment) FROM dia__assignments a
            WHERE a.experiment_id = dia__experiments.id
        )"""
    )
    _views()


def _views() -> None:
    is_postgresql = op.get_bind().dialect.name == "postgresql"
    if is_postgresql:
        time, json, now = "to_timestamp({})", "CAST({} AS jsonb)", "extract(epoch FROM now())"
    else:
        time, json = "strftime('%Y-%m-%d %H:%M:%f', {}, 'unixepoch')", "{}"
        now = "(julianday('now') - 2440587.5) * 86400"
    uptake_closes = "COALESCE(a.assigned_at + e.treatment_window, a.closes_at)"

    def value(name: str, closes: str) -> str:
        return f"COALESCE(a.{name}, CASE WHEN {closes} <= {now} THEN e.default_{name} END)"

    treatment, outcome = value("treatment", uptake_closes), value("outcome", "a.closes_at")
    views = {
        "dia_samples": f"""
            a.seq AS arrival, a.unit_id, {time.format("a.assigned_at")} AS assigned_at,
            {json.format("a.covariates")} AS covariates,
            a.instrument, a.probability, a.policy_version,
            {treatment} AS treatment,
            {outcome} AS outcome,
            (COALESCE(a.closes_at, {uptake_closes}, 0) <= {now}
                AND {treatment} IS NOT NULL
                AND {outcome} IS NOT NULL) AS complete
            FROM dia__assignments a""",
        "dia_rejects": f"""
            {time.format("a.received_at")} AS received_at, a.unit_id, a.reason, a.payload,
            COALESCE(a.code, 'uncoded') AS code, (a.mended = 1) AS mended
            FROM dia__rejects a""",
    }
    experiments = "JOIN dia__experiments e ON e.id = a.experiment_id"
    for name, body in views.items():
        # PostgreSQL keeps a replaced view's grants, and the users' own views that stand on it.
        if not is_postgresql:
            op.execute(f"DROP VIEW {name}")
        create = "CREATE OR REPLACE VIEW" if is_postgresql else "CREATE VIEW"
        op.execute(f"{create} {name} AS SELECT e.name AS experiment, {body} {experiments}")
