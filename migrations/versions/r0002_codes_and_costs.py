"""Codes for rejects. Stored rows stay as they are."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("dia__rejects", sa.Column("code", sa.Text))
    is_postgresql = op.get_bind().dialect.name == "postgresql"
    time = "to_timestamp({})" if is_postgresql else "strftime('%Y-%m-%d %H:%M:%f', {}, 'unixepoch')"
    _replace_view(
        "dia_rejects",
        f"""{time.format("a.received_at")} AS received_at, a.unit_id, a.reason, a.payload,
            COALESCE(a.code, 'uncoded') AS code
            FROM dia__rejects a""",
    )


def _replace_view(name: str, body: str) -> None:
    """PostgreSQL keeps a replaced view's grants, and the users' own views that stand on it."""
    create = "CREATE OR REPLACE VIEW"
    if op.get_bind().dialect.name != "postgresql":
        op.execute(f"DROP VIEW {name}")
        create = "CREATE VIEW"
    experiments = "JOIN dia__experiments e ON e.id = a.experiment_id"
    op.execute(f"{create} {name} AS SELECT e.name AS experiment, {body} {experiments}")
