"""A log of an earlier revision is read as it is, and upgraded whole by the first agent."""

import asyncio
import json
import sqlite3
import sys
from contextlib import closing

import asyncpg
import pytest
from alembic import command
from alembic.config import Config

from dia_agent import Agent, Experiment, Reader
from dia_agent._log.database import Database
from dia_agent._log.migrate import REVISIONS

from ..helpers import run, sql
from ..services import ROOT

DUMP = (ROOT / "tests/data/format_0001.sql").read_text()
EXPECTED = json.loads((ROOT / "tests/data/format_0001.json").read_text())
EXPERIMENT = Experiment(**EXPECTED["experiment"])
VIEWS = {"dia_samples": "arrival", "dia_policies": "version", "dia_rejects": "received_at"}


@pytest.fixture
async def old(database):
    """The released dump, which on PostgreSQL is copied into that revision's tables."""
    if database.startswith("sqlite"):
        with closing(sqlite3.connect(database.removeprefix("sqlite:///"))) as db:
            db.executescript(DUMP)
        return database

    def create(connection):
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(ROOT / "migrations"))
        command.upgrade(config, "0001")
        connection.commit()

    target = Database(database, timeout=10)
    async with target.engine.connect() as connection:
        await connection.run_sync(create)
    await target.close()
    connection = await asyncpg.connect(database)
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(DUMP)
        tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB 'dia__*'"
        for (table,) in db.execute(tables).fetchall():
            if table.startswith("dia__"):
                rows = db.execute(f"SELECT * FROM {table}").fetchall()
                await connection.copy_records_to_table(table, records=rows)
    await connection.close()
    return database


async def contents(url):
    return {
        view: await sql(url, f"SELECT * FROM {view} ORDER BY {by}") for view, by in VIEWS.items()
    }


async def revision(url):
    return (await sql(url, "SELECT * FROM dia_alembic_version"))[0]["version_num"]


async def test_a_reader_leaves_it_as_it_is_and_an_agent_upgrades_it_whole(old):
    before, reader = await contents(old), Reader(old)
    status, estimate = reader.status(), reader.estimate()
    assert status.events == EXPECTED["events"] and "uncoded" in status.health.causes
    assert estimate.textbook.effect == pytest.approx(EXPECTED["textbook"])
    assert len(reader.samples()["unit_id"]) == status.enrolled and await revision(old) == "0001"

    async with Agent(EXPERIMENT, old, worker=False) as agent:
        assert await revision(old) == REVISIONS[-1] and await agent.status() == status
        assert (await agent.estimate()).to_dict() == estimate.to_dict()
    after = await contents(old)
    for view, rows in before.items():
        assert rows and rows == [{name: row[name] for name in rows[0]} for row in after[view]]


async def test_a_process_of_the_earlier_release_can_still_write(old):
    async with Agent(EXPERIMENT, old, worker=False) as agent:
        await sql(
            old,
            """INSERT INTO dia__rejects (experiment_id, seq, received_at, unit_id, reason, payload)
            VALUES (1, 999, 0, 'u', 'as it was written before', '{}')""",
        )
        assert (await agent.assign("new")).enrolled
    rows = await sql(old, "SELECT code FROM dia_rejects WHERE unit_id = 'u'")
    assert rows == [{"code": "uncoded"}]


@pytest.mark.slow
async def test_an_upgrade_that_is_killed_half_way_leaves_the_log_untouched(old):
    source = f"""
import os, alembic.op
from dia_agent import Reader, SyncAgent
alembic.op.execute = lambda *_: os._exit(9)  # After the columns were added, before the views.
SyncAgent(Reader({old!r}).experiment, {old!r}).status()
"""
    before = await contents(old)
    await asyncio.to_thread(run, sys.executable, "-c", source, code=9)
    assert await revision(old) == "0001" and await contents(old) == before
    async with Agent(EXPERIMENT, old, worker=False):
        assert await revision(old) == REVISIONS[-1]
