"""The first format of the log.

Tables start with "dia__" and are private. Times in them are seconds since 1970. A set of
instruments is a hexadecimal bit mask over their declared order, with "" for the empty set.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(name: str, kind: Any = sa.Text, default: str | None = None) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, server_default=default)


def _optional(name: str, kind: Any = sa.Text) -> sa.Column[Any]:
    return sa.Column(name, kind)


def _experiment_table(name: str, key: str, *columns: sa.Column[Any], clustered: bool) -> None:
    op.create_table(
        name,
        _required("experiment_id", sa.Integer),
        *columns,
        sa.PrimaryKeyConstraint("experiment_id", key, name=f"{name}_key"),
        sqlite_with_rowid=not clustered,
    )


def _index(name: str, table: str, *columns: str, where: str = "", unique: bool = False) -> None:
    condition = sa.text(where) if where else None
    op.create_index(
        name,
        table,
        list(columns),
        unique=unique,
        sqlite_where=condition,
        postgresql_where=condition,
    )


def upgrade() -> None:
    counters = ["last_seq", "last_event", "last_reject", "erased", "completed", "attempted"]
    counters += ["stored", "held", "duplicate", "conflict", "late", "unknown", "refused"]
    op.create_table(
        "dia__experiments",
        sa.Column("id", sa.Integer, primary_key=True),
        _required("name"),
        _required("salt"),
        _optional("default_treatment", sa.Double),
        _optional("default_outcome", sa.Double),
        _required("phase", default="running"),
        _optional("fallback"),
        _required("paused", default=""),
        _required("policy_version", sa.Integer, "0"),
        _required("pinned", sa.Integer, "0"),
        _required("attempted_at", sa.Double),
        _optional("worker_error"),
        *(_required(name, sa.BigInteger, "0") for name in counters),
        sa.UniqueConstraint("name", name="dia__experiments_name"),
    )
    # Apart from the row above, which every commit rewrites, because a definition can be large.
    op.create_table(
        "dia__definitions",
        sa.Column("experiment_id", sa.Integer, primary_key=True, autoincrement=False),
        _required("definition"),
    )
    _experiment_table(
        "dia__assignments",
        "seq",
        _required("seq", sa.BigInteger),
        _required("unit_id"),
        _required("assigned_at", sa.Double),
        _optional("closes_at", sa.Double),
        _required("covariates"),
        _required("instrument"),
        _required("probability", sa.Double),
        _required("policy_version", sa.Integer),
        _required("ineligible"),
        _required("paused"),
        *(
            _optional(name, sa.Double)
            for name in ("treatment", "treatment_at", "outcome", "outcome_at")
        ),
        clustered=True,
    )
    _index("dia__assignments_unit", "dia__assignments", "unit_id", "experiment_id", unique=True)
    _index(
        "dia__assignments_closing",
        "dia__assignments",
        "experiment_id",
        "closes_at",
        "seq",
        where="closes_at IS NOT NULL",
    )
    _experiment_table(
        "dia__events",
        "seq",
        _required("seq", sa.BigInteger),
        _required("unit_id"),
        _optional("event_id"),
        _optional("treatment", sa.Double),
        _optional("outcome", sa.Double),
        _required("happened_at", sa.Double),
        _required("received_at", sa.Double),
        _required("status"),
        clustered=True,
    )
    _index(
        "dia__events_id",
        "dia__events",
        "event_id",
        "experiment_id",
        where="event_id IS NOT NULL",
        unique=True,
    )
    _index("dia__events_unit", "dia__events", "unit_id", "experiment_id")
    _index(
        "dia__events_held", "dia__events", "experiment_id", "received_at", where="status = 'held'"
    )
    _experiment_table(
        "dia__rejects",
        "seq",
        _required("seq", sa.BigInteger),
        _required("received_at", sa.Double),
        _optional("unit_id"),
        _required("reason"),
        _required("payload"),
        clustered=False,
    )
    _experiment_table(
        "dia__policies",
        "version",
        _required("version", sa.Integer),
        _required("created_at", sa.Double),
        _required("served", sa.Integer),
        _required("reason"),
        _required("samples", sa.BigInteger),
        _required("mean_probabilities"),
        *(_optional(f"error_{when}", sa.Double) for when in ("before", "after", "warm_start")),
        _optional("numbers"),
        clustered=False,
    )
    _experiment_table(
        "dia__leases",
        "role",
        _required("role"),
        _required("holder"),
        _required("expires_at", sa.Double),
        _required("progress", sa.BigInteger, "0"),
        clustered=True,
    )
    _views()


def _views() -> None:
    if op.get_bind().dialect.name == "postgresql":
        time, json, now = "to_timestamp({})", "CAST({} AS jsonb)", "extract(epoch FROM now())"
    else:
        time, json = "strftime('%Y-%m-%d %H:%M:%f', {}, 'unixepoch')", "{}"
        now = "(julianday('now') - 2440587.5) * 86400"

    def value(name: str) -> str:
        return f"COALESCE(a.{name}, CASE WHEN a.closes_at <= {now} THEN e.default_{name} END)"

    experiments = "JOIN dia__experiments e ON e.id = a.experiment_id"
    views = {
        "dia_samples": f"""
            a.seq AS arrival, a.unit_id, {time.format("a.assigned_at")} AS assigned_at,
            {json.format("a.covariates")} AS covariates,
            a.instrument, a.probability, a.policy_version,
            {value("treatment")} AS treatment,
            {value("outcome")} AS outcome,
            (COALESCE(a.closes_at, 0) <= {now}
                AND {value("treatment")} IS NOT NULL
                AND {value("outcome")} IS NOT NULL) AS complete
            FROM dia__assignments a""",
        "dia_policies": f"""
            a.version, {time.format("a.created_at")} AS created_at, a.samples AS samples_used,
            {json.format("a.mean_probabilities")} AS mean_probabilities,
            a.error_before, a.error_after, a.error_warm_start, (a.served = 1) AS served,
            (a.version = e.policy_version) AS in_service, a.reason
            FROM dia__policies a""",
        "dia_rejects": f"""
            {time.format("a.received_at")} AS received_at, a.unit_id, a.reason, a.payload
            FROM dia__rejects a""",
    }
    for name, body in views.items():
        op.execute(f"CREATE VIEW {name} AS SELECT e.name AS experiment, {body} {experiments}")
