"""Loads that are not finished, keyed digests of erased ids, and waves that share the budget."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    for table, name, kind in (
        ("dia__experiments", "loads", sa.BigInteger),
        ("dia__experiments", "suppressed", sa.BigInteger),
        ("dia__waves", "within_budget", sa.Integer),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=False, server_default="0"))
    op.create_table(
        "dia__loads",
        sa.Column("experiment_id", sa.Integer, nullable=False),
        sa.Column("value", sa.Text, nullable=False),
        sa.Column("started_at", sa.Double, nullable=False),
        sa.Column("users", sa.BigInteger, nullable=False),
        sa.Column("arrivals", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "value", name="dia__loads_key"),
    )
    op.create_table(
        "dia__suppressions",
        sa.Column("experiment_id", sa.Integer, nullable=False),
        sa.Column("digest", sa.BigInteger, nullable=False),
        sa.Column("is_barred", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "digest", name="dia__suppressions_key"),
        sqlite_with_rowid=False,
    )
