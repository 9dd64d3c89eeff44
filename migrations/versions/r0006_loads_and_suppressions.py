"""Unfinished loads, keyed digests of erased ids, waves that share the budget, and blocks' sums."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    for table, name, kind in (
        ("dia__experiments", "loads", sa.BigInteger),
        ("dia__experiments", "suppressed", sa.BigInteger),
        ("dia__experiments", "kept_through", sa.BigInteger),
        ("dia__experiments", "marked", sa.BigInteger),
        ("dia__experiments", "stale_before", sa.BigInteger),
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
    op.create_table(
        "dia__touches",
        sa.Column("experiment_id", sa.Integer, nullable=False),
        sa.Column("stretch", sa.BigInteger, nullable=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "stretch", name="dia__touches_key"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "dia__blocks",
        sa.Column("experiment_id", sa.Integer, nullable=False),
        sa.Column("track", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("first_seq", sa.BigInteger, nullable=False),
        sa.Column("last_seq", sa.BigInteger, nullable=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sa.Column("content", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "track", "name", name="dia__blocks_key"),
    )
