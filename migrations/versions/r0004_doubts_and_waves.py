"""What the data's health is judged by: doubts, the users who got the fallback, and erasures. And
for campaigns: waves, and how far results are loaded.

Stored rows stay as they are. A reject that is no fault now has a negative `seq`, and a value whose
time is -1 is a total.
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
        _required("waits_for_loads", sa.Integer, "0"),
        _required("treatment_loaded", sa.Double, "0"),
        _required("outcome_loaded", sa.Double, "0"),
        _required("stale_users", sa.BigInteger, "0"),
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
    op.add_column("dia__metrics", _required("loaded", sa.Double, "0"))
    op.add_column("dia__assignments", sa.Column("wave", sa.Integer))
    _table(
        "dia__waves",
        [_required("number", sa.Integer)],
        _required("name"),
        _required("created_at", sa.Double),
        _required("send_at", sa.Double),
        *(_required(name, sa.BigInteger) for name in ("size", "users", "first_seq", "last_seq")),
        _required("finished", sa.Integer),
    )
    _views()


def _views() -> None:
    is_postgresql = op.get_bind().dialect.name == "postgresql"
    if is_postgresql:
        time, json, now = "to_timestamp({})", "CAST({} AS jsonb)", "extract(epoch FROM now())"
    else:
        time, json = "strftime('%Y-%m-%d %H:%M:%f', {}, 'unixepoch')", "{}"
        now = "(julianday('now') - 2440587.5) * 86400"

    def has_closed(closes: str, *loaded: str) -> str:
        is_loaded = " AND ".join(f"{closes} <= {column}" for column in loaded)
        return f"({closes} <= {now} AND (e.waits_for_loads = 0 OR ({is_loaded})))"

    uptake_closes = "COALESCE(a.assigned_at + e.treatment_window, a.closes_at)"
    both = "e.treatment_loaded", "e.outcome_loaded"
    treatment, outcome = (
        f"COALESCE(a.{name}, CASE WHEN {closed} THEN e.default_{name} END)"
        for name, closed in (
            ("treatment", has_closed(uptake_closes, both[0])),
            ("outcome", has_closed("a.closes_at", *both)),
        )
    )
    closes = "a.assigned_at + m.window_seconds"
    could_report = f"""a.seq >= m.first_seq
        AND (m.first_seq = 1 OR COALESCE({closes} >= m.first_sent_at, TRUE))"""
    default = (
        f"CASE WHEN {could_report} AND {has_closed(closes, 'm.loaded')} THEN m.default_value END"
    )
    experiments = "JOIN dia__experiments e ON e.id = a.experiment_id"
    views = {
        "dia_samples": f"""
            a.seq AS arrival, a.unit_id, {time.format("a.assigned_at")} AS assigned_at,
            {json.format("a.covariates")} AS covariates,
            a.instrument, a.probability, a.policy_version,
            {treatment} AS treatment,
            {outcome} AS outcome,
            ({has_closed(f"COALESCE(a.closes_at, {uptake_closes}, 0)", *both)}
                AND {treatment} IS NOT NULL
                AND {outcome} IS NOT NULL) AS complete,
            w.name AS wave
            FROM dia__assignments a {experiments}
            LEFT JOIN dia__waves w ON w.experiment_id = a.experiment_id AND w.number = a.wave""",
        "dia_metrics": f"""
            a.seq AS arrival, a.unit_id, m.name AS metric,
            COALESCE(v.value, {default}) AS value,
            ({could_report} AND {has_closed(f"COALESCE({closes}, 0)", "m.loaded")}
                AND COALESCE(v.value, {default}) IS NOT NULL) AS complete
            FROM dia__assignments a {experiments}
            JOIN dia__metrics m ON m.experiment_id = a.experiment_id
            LEFT JOIN dia__metric_values v
                ON v.experiment_id = a.experiment_id AND v.seq = a.seq AND v.metric = m.name""",
        "dia_waves": f"""
            a.name AS wave, {time.format("a.created_at")} AS created_at,
            {time.format("a.send_at")} AS send_at, a.size, a.users, (a.finished = 1) AS finished
            FROM dia__waves a {experiments}""",
    }
    for name, body in views.items():
        # PostgreSQL keeps a replaced view's grants, and the users' own views that stand on it.
        if not is_postgresql:
            op.execute(f"DROP VIEW IF EXISTS {name}")
        create = "CREATE OR REPLACE VIEW" if is_postgresql else "CREATE VIEW"
        op.execute(f"{create} {name} AS SELECT e.name AS experiment, {body}")
