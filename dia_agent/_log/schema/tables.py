"""The log's tables. A test holds them equal to what the migrations produce.

Times are seconds since 1970. A set of instruments is a hexadecimal bit mask over their declared
order, with "" for the empty set. The public views are defined by the migrations alone.
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import (
    BigInteger,
    CheckConstraint,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    PrimaryKeyConstraint,
    Table,
    Text,
    UniqueConstraint,
    text,
)

METADATA = MetaData()


def _required(name: str, kind: Any = Text, default: str | None = None) -> Column[Any]:
    return Column(name, kind, nullable=False, server_default=default)


def _counter(name: str) -> Column[Any]:
    return _required(name, BigInteger, "0")


def _added(revision: str, column: Column[Any]) -> Column[Any]:
    """A log from before that revision can be read as if the column held its default."""
    column.info["since"] = revision
    return column


def _partial_index(name: str, *columns: str, where: str, unique: bool = False) -> Index:
    condition = text(where)
    return Index(name, *columns, unique=unique, sqlite_where=condition, postgresql_where=condition)


def _by_experiment(
    name: str, *parts: Any, keys: int = 1, clustered: bool, since: str = ""
) -> Table:
    """Its primary key is the experiment and its first columns. SQLite clusters small rows by it.

    A log from before the revision `since` lacks it.
    """
    return Table(
        name,
        METADATA,
        _required("experiment_id", Integer),
        *parts,
        PrimaryKeyConstraint(
            "experiment_id", *(key.name for key in parts[:keys]), name=f"{name}_key"
        ),
        sqlite_with_rowid=not clustered,
        info={"since": since},
    )


_FENCE = CheckConstraint("fence = last_seq + erased", name="dia__amended_so_upgrade_this_process")
EXPERIMENTS = Table(
    "dia__experiments",
    METADATA,
    Column("id", Integer, primary_key=True),
    _required("name"),
    _required("salt"),
    # The views need the defaults and the treatment's window, and cannot read them from the
    # definition on both databases.
    Column("default_treatment", Double),
    Column("default_outcome", Double),
    _required("phase", default="running"),
    Column("fallback", Text),
    _required("paused", default=""),
    _required("policy_version", Integer, "0"),
    _required("pinned", Integer, "0"),
    _required("attempted_at", Double),
    Column("worker_error", Text),
    *map(_counter, ("last_seq", "last_event", "last_reject", "erased", "completed", "attempted")),
    *map(_counter, ("stored", "held", "duplicate", "conflict", "late", "unknown", "refused")),
    _added("0002", Column("treatment_window", Double)),
    _added("0002", _counter("treated")),
    _added("0002", _required("spent", default="0")),
    _added("0003", _counter("amendments")),
    # Set once something was added to the definition. Earlier releases do not keep it up, so the
    # database refuses their enrolments and erasures, which would miss what was added.
    _added("0003", Column("fence", BigInteger, _FENCE)),
    _added("0003", _required("ignored_fields", default="{}")),
    _added("0004", _counter("last_outside")),
    _added("0004", _required("outside", default="{}")),
    _added("0004", _counter("last_fallback")),
    _added("0004", _required("doubts", default="{}")),
    _added("0004", _counter("unsampled_rejects")),
    _added("0004", _required("waits_for_loads", Integer, "0")),
    _added("0004", _required("treatment_loaded", Double, "0")),
    _added("0004", _required("outcome_loaded", Double, "0")),
    _added("0004", _counter("stale_users")),
    _added("0006", _counter("loads")),
    _added("0006", _counter("suppressed")),
    *(_added("0006", _counter(name)) for name in ("kept_through", "marked", "stale_before")),
    UniqueConstraint("name", name="dia__experiments_name"),
)

# Version 0. It is apart from the row above, which every commit rewrites, because a definition can
# be large.
DEFINITIONS = Table(
    "dia__definitions",
    METADATA,
    Column("experiment_id", Integer, primary_key=True, autoincrement=False),
    _required("definition"),
)

AMENDMENTS = _by_experiment(
    "dia__amendments",
    _required("version", Integer),
    _required("created_at", Double),
    _required("first_seq", BigInteger),
    _required("definition"),
    clustered=False,
)

METRICS = _by_experiment(
    "dia__metrics",
    _required("name"),
    _required("first_seq", BigInteger),
    Column("window_seconds", Double),
    Column("default_value", Double),
    Column("first_sent_at", Double),
    _added("0004", _required("loaded", Double, "0")),
    clustered=True,
)

METRIC_VALUES = _by_experiment(
    "dia__metric_values",
    _required("seq", BigInteger),
    _required("metric"),
    _required("value", Double),
    _required("value_at", Double),
    keys=2,
    clustered=True,
)

ASSIGNMENTS = _by_experiment(
    "dia__assignments",
    _required("seq", BigInteger),
    _required("unit_id"),
    _required("assigned_at", Double),
    Column("closes_at", Double),
    _required("covariates"),
    _required("instrument"),
    _required("probability", Double),
    _required("policy_version", Integer),
    _required("ineligible"),
    _required("paused"),
    Column("treatment", Double),
    Column("treatment_at", Double),
    Column("outcome", Double),
    Column("outcome_at", Double),
    _added("0004", Column("wave", Integer)),
    Index("dia__assignments_unit", "unit_id", "experiment_id", unique=True),
    _partial_index(
        "dia__assignments_closing",
        "experiment_id",
        "closes_at",
        "seq",
        where="closes_at IS NOT NULL",
    ),
    clustered=True,
)

EVENTS = _by_experiment(
    "dia__events",
    _required("seq", BigInteger),
    _required("unit_id"),
    Column("event_id", Text),
    Column("treatment", Double),
    Column("outcome", Double),
    _required("happened_at", Double),
    _required("received_at", Double),
    _required("status"),
    _added("0003", Column("metrics", Text)),
    _partial_index(
        "dia__events_id", "event_id", "experiment_id", where="event_id IS NOT NULL", unique=True
    ),
    Index("dia__events_unit", "unit_id", "experiment_id"),
    _partial_index("dia__events_held", "experiment_id", "received_at", where="status = 'held'"),
    clustered=True,
)

REJECTS = _by_experiment(
    "dia__rejects",
    _required("seq", BigInteger),
    _required("received_at", Double),
    Column("unit_id", Text),
    _required("reason"),
    _required("payload"),
    _added("0002", Column("code", Text)),
    _added("0002", Column("event_id", Text)),
    _added("0002", _counter("mended")),
    Index("dia__rejects_event", "event_id", "experiment_id"),
    clustered=False,
)

DOUBTS = _by_experiment(
    "dia__doubts",
    _required("stream"),
    _required("digest", BigInteger),
    _required("code"),
    _required("value"),
    Column("unit_id", Text),
    Column("event_id", Text),
    Column("amount", Double),
    Column("happened_at", Double),
    Index("dia__doubts_unit", "unit_id", "experiment_id"),
    Index("dia__doubts_event", "event_id", "experiment_id"),
    keys=2,
    clustered=True,
    since="0004",
)

FALLBACKS = _by_experiment(
    "dia__fallbacks",
    _required("digest", BigInteger),
    _required("seq", BigInteger),
    Index("dia__fallbacks_order", "experiment_id", "seq"),
    clustered=True,
    since="0004",
)

ERASURES = _by_experiment(
    "dia__erasures",
    _required("day", Integer),
    _required("instrument"),
    _required("users", BigInteger),
    _required("expected", Double),
    keys=2,
    clustered=True,
    since="0004",
)

WAVES = _by_experiment(
    "dia__waves",
    _required("number", Integer),
    _required("name"),
    _required("created_at", Double),
    _required("send_at", Double),
    *(_required(name, BigInteger) for name in ("size", "users", "first_seq", "last_seq")),
    _required("finished", Integer),
    _added("0006", _required("within_budget", Integer, "0")),
    clustered=True,
    since="0004",
)

POLICIES = _by_experiment(
    "dia__policies",
    _required("version", Integer),
    _required("created_at", Double),
    _required("served", Integer),
    _required("reason"),
    _required("samples", BigInteger),
    _required("mean_probabilities"),
    Column("error_before", Double),
    Column("error_after", Double),
    Column("error_warm_start", Double),
    Column("numbers", Text),
    clustered=False,
)

LEASES = _by_experiment(
    "dia__leases",
    _required("role"),
    _required("holder"),
    _required("expires_at", Double),
    _counter("progress"),
    clustered=True,
)

VERDICTS = _by_experiment(
    "dia__verdicts", _required("judgement"), keys=0, clustered=False, since="0005"
)
VERDICTS.c.experiment_id.autoincrement = False

CHANGES = _by_experiment(
    "dia__changes",
    _required("number", Integer),
    _required("created_at", Double),
    _required("first_seq", BigInteger),
    _required("kind"),
    _required("subject"),
    clustered=True,
    since="0005",
)

LOADS = _by_experiment(
    "dia__loads",
    _required("value"),
    _required("started_at", Double),
    _required("users", BigInteger),
    _required("arrivals"),  # A bit for each, deflated, in base 64.
    clustered=False,
    since="0006",
)

SUPPRESSIONS = _by_experiment(
    "dia__suppressions",
    _required("digest", BigInteger),
    _required("is_barred", Integer),
    clustered=True,
    since="0006",
)

TOUCHES = _by_experiment(
    "dia__touches",
    _required("stretch", BigInteger),
    _required("stamp", BigInteger),
    clustered=True,
    since="0006",
)

BLOCKS = _by_experiment(
    "dia__blocks",
    *map(_required, ("track", "name", "digest")),
    *(_required(name, BigInteger) for name in ("first_seq", "last_seq", "stamp")),
    _required("content", LargeBinary),
    keys=2,
    clustered=False,
    since="0006",
)
