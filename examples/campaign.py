"""A mail campaign from start to verdict, with DuckDB as the warehouse and no broker.

A team's cron would run the three commands of `night`. Here the weeks are simulated, in the past.
It needs `pip install duckdb`, and writes its files into the current folder.
"""

import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import duckdb

EXPERIMENT = """
name = "club"
instruments = ["none", "newsletter", "letter", "sms"]
control = "none"
budget = 13000
seed = 1
outcome_window = "14d"
treatment_window = "5d"
wait_for_loads = true
labels = { treatment = "joining the club", outcome = "revenue", nudges = "the invitations" }

[covariates]
spend = "number"
"""
WAVES = {"week-1": 1000, "week-2": 3000, "week-3": 9000}
DIA = str(Path(sys.executable).with_name("dia"))
warehouse = duckdb.connect(config={"threads": 1})


def dia(*arguments: object) -> None:
    print("$ dia", *arguments, flush=True)
    subprocess.run([DIA, *map(str, arguments), "--database", "sqlite:///club.db"], check=True)


def customers_react(sent_at: datetime) -> None:
    """The world's part: invitations make some join, and a member spends 30 more."""
    warehouse.execute(
        """INSERT INTO results
        SELECT unit_id, joined, round(20 + spend / 2 + 30 * joined + 60 * random(), 2), $sent_at
        FROM (
            SELECT unit_id, spend, (random() < CASE instrument
                WHEN 'none' THEN 0.05 WHEN 'letter' THEN 0.25 ELSE 0.08 END)::INTEGER AS joined
            FROM 'send.csv'
        )""",
        {"sent_at": sent_at},
    )


def night(today: datetime, wave: str | None) -> None:
    """Load what the warehouse has, which is a day behind, and then send the next wave."""
    through = today - timedelta(days=1)
    warehouse.execute("COPY (SELECT customer, joined, revenue FROM results) TO 'totals.parquet'")
    columns = "--id", "customer", "--treatment", "joined", "--outcome", "revenue"
    dia("record", "club.toml", "totals.parquet", *columns, "--totals", "--through", through)
    if wave:
        when = "--wave", wave, "--size", WAVES[wave], "--send-at", today
        who = "--id", "customer", "--eligible", "sms=phone"
        dia("assign", "club.toml", "audience.csv", *who, *when, "-o", "send.csv")
        customers_react(today)


Path("club.toml").write_text(EXPERIMENT)
warehouse.execute(
    """SELECT setseed(0.1);
    CREATE TABLE results (customer BIGINT, joined INTEGER, revenue DOUBLE, sent_at TIMESTAMP);
    COPY (
        SELECT i AS customer, 'c' || i || '@example.org' AS email,
            CASE WHEN random() < 0.6 THEN '+1555' || (1000000 + i) END AS phone,
            round(200 * random() * random(), 2) AS spend
        FROM range(50000) AS customers(i) ORDER BY spend DESC
    ) TO 'audience.csv'"""
)
start = datetime.now(UTC).replace(tzinfo=None, microsecond=0) - timedelta(days=30)
for week, name in enumerate(WAVES):
    night(start + timedelta(weeks=week), name)
night(start + timedelta(days=30), None)
dia("report", "club.toml", "-o", "club.html")
