"""What the data's health is judged by: doubts, the users who got the fallback, and erasures.

Stored rows stay as they are. A reject that is no fault now has a negative `seq`.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def _required(name: str, kind: Any = sa.Text, default: str | None = None) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, server_default=default)


def _table(name: str, keys: list[sa.Column[Any]], *columns: sa.Column[Any]) -> None:
    key = sa.PrimaryKeyConstraint("experiment_id", *(one.name for one in keys), name=f"{name}_key")
    experiment = _required("experiment_id", sa.Integer)
    op.create_table(name, experiment, *keys, *columns, key, sqlite_with_rowid=False)


def upgrade() -> None:
    for column in (
        _required("last_outside", sa.BigInteger, "0"),
        _required("outside", default="{}"),
        _required("last_fallback", sa.BigInteger, "0"),
        _required("doubts", default="{}"),
        _required("unsampled_rejects", sa.BigInteger, "0"),
    ):
        op.add_column("dia__experiments", column)
    op.execute("UPDATE dia__experiments SET unsampled_rejects = last_reject")
    _table(
        "dia__doubts",
        [_required("stream"), _required("digest", sa.BigInteger)],
        _required("code"),
        _required("value"),
        sa.Column("unit_id", sa.Text),
        sa.Column("event_id", sa.Text),
        sa.Column("amount", sa.Double),
        sa.Column("happened_at", sa.Double),
    )
    op.create_index("dia__doubts_unit", "dia__doubts", ["unit_id", "experiment_id"])
    op.create_index("dia__doubts_event", "dia__doubts", ["event_id", "experiment_id"])
    _table("dia__fallbacks", [_required("digest", sa.BigInteger)], _required("seq", sa.BigInteger))
    op.create_index("dia__fallbacks_order", "dia__fallbacks", ["experiment_id", "seq"])
    _table(
        "dia__erasures",
        [_required("day", sa.Integer), _required("instrument")],
        _required("users", sa.BigInteger),
        _required("expected", sa.Double),
    )
