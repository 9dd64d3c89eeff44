"""A log of an earlier revision is read as it is, and upgraded whole by the first agent."""

import asyncio
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import asyncpg
import pytest
from alembic import command
from alembic.config import Config

from dia_agent import Agent, Experiment, LogUnavailableError, Reader, SyncAgent
from dia_agent._log.schema.revisions import REVISIONS

from ..helpers import experiment, run, sql, through_sqlalchemy
from ..services import ROOT

EXPECTED = json.loads((ROOT / "tests/data/format_0001.json").read_text())
EXPERIMENT = Experiment(**EXPECTED["experiment"])
VIEWS = {"dia_samples": "arrival", "dia_policies": "version", "dia_rejects": "received_at"}


@pytest.fixture
async def old(database):
    return await released_log(database)


async def released_log(database, stored="0001"):
    """The released dump, which on PostgreSQL is copied into that revision's tables."""
    dump = (ROOT / f"tests/data/format_{stored}.sql").read_text()
    if database.startswith("sqlite"):
        with closing(sqlite3.connect(database.removeprefix("sqlite:///"))) as db:
            db.executescript(dump)
        return database

    def create(connection):
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(ROOT / "migrations"))
        command.upgrade(config, stored)

    await through_sqlalchemy(database, create)
    connection = await asyncpg.connect(database)
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(dump)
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


@pytest.mark.parametrize("stored", REVISIONS[1:])
def test_later_revisions_are_read_as_they_are_too(sqlite, tmp_path, stored):
    with closing(sqlite3.connect(tmp_path / "log.db")) as db:
        db.executescript((ROOT / f"tests/data/format_{stored}.sql").read_text())
    expected = json.loads((ROOT / f"tests/data/format_{stored}.json").read_text())
    before, reader = (tmp_path / "log.db").read_bytes(), Reader(sqlite)
    assert reader.experiment == Experiment(**expected["experiment"])
    assert reader.report().estimate.textbook.effect == pytest.approx(expected["textbook"])
    if "revenue" in expected:
        revenue = reader.estimate(metric="revenue").textbook.effect
        assert revenue == pytest.approx(expected["revenue"])
    assert (tmp_path / "log.db").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("stored", REVISIONS[1:])
async def test_later_revisions_open_whole_on_postgresql(postgres, stored):
    url = await released_log(postgres.new_database(), stored)
    expected = json.loads((ROOT / f"tests/data/format_{stored}.json").read_text())
    async with Agent(Experiment(**expected["experiment"]), url, worker=False) as agent:
        given = await agent.assign_many(expected["probabilities"].keys())
        for one, logged in zip(given, expected["probabilities"].values(), strict=True):
            assert list(one.probabilities.values()) == pytest.approx(logged, abs=1e-12)
        assert (await agent.estimate()).textbook.effect == pytest.approx(expected["textbook"])
        assert (await agent.status()).events == expected["events"]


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
@pytest.mark.parametrize("last_words", ["dia_samples", "dia_definitions"])
async def test_an_upgrade_that_is_killed_half_way_leaves_the_log_untouched(old, last_words):
    source = f"""
import os
from dia_agent import Reader, SyncAgent
from dia_agent._log.schema import migrate, revisions

def script(*arguments):  # The end comes at a view of an earlier or of a later revision.
    for sql in revisions.upgrade_script(*arguments):
        yield os._exit(9) if {last_words!r} in sql else sql

migrate.upgrade_script = script
SyncAgent(Reader({old!r}).experiment, {old!r}).status()
"""
    before = await contents(old)
    await asyncio.to_thread(run, sys.executable, "-c", source, code=9)
    assert await revision(old) == "0001" and await contents(old) == before
    async with Agent(EXPERIMENT, old, worker=False):
        assert await revision(old) == REVISIONS[-1]


@pytest.mark.slow
async def test_several_processes_upgrade_it_at_once(old):
    source = f"""
import alembic.command
from dia_agent import Reader, SyncAgent
agent = SyncAgent(Reader({old!r}).experiment, {old!r}, worker=False, timeout=60)
print(flush=True)
print(agent.assign(input()).enrolled)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    before = await contents(old)
    processes = [
        await asyncio.create_subprocess_exec(sys.executable, "-c", source, **pipes) for _ in "abc"
    ]
    for process in processes:
        await process.stdout.readline()
    outputs = await asyncio.gather(*(one.communicate(b"%d\n" % one.pid) for one in processes))
    assert [output for output, _ in outputs] == [b"True\n"] * 3
    rows, after = before["dia_samples"], (await contents(old))["dia_samples"]
    assert rows == [{name: row[name] for name in rows[0]} for row in after[:-3]]


async def test_after_an_addition_the_database_refuses_what_an_earlier_release_would_get_wrong(old):
    larger = EXPERIMENT.model_dump() | {"metrics": {"visits": {}}}
    async with Agent(Experiment(**larger), old, worker=False, amend=True) as agent:
        for counter in ("last_seq", "erased"):
            with pytest.raises(Exception, match="dia__amended_so_upgrade_this_process"):
                await sql(old, f"UPDATE dia__experiments SET {counter} = {counter} + 1")
        assert (await agent.assign("new")).enrolled and await agent.erase("new")


FIRST_RELEASE = "61d016a"
EARLIER_BACKEND = """
import sys
import dia_agent
from dia_agent import Experiment, SyncAgent

agent = SyncAgent(Experiment(**{fields}), {url!r}, worker=False, timeout=0.5)
assert not hasattr(dia_agent, "Reader")
for line in sys.stdin:
    try:
        print(eval(line), flush=True)
    except Exception as error:
        print("failed:", repr(error), flush=True)
"""


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """Its package, from the repository's history."""
    folder = tmp_path_factory.mktemp("release")
    command = "git", "archive", FIRST_RELEASE, "dia_agent", "migrations"
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this clone lacks the commit {FIRST_RELEASE}: fetch the whole history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    shutil.move(folder / "migrations", folder / "dia_agent")
    return folder


@pytest.mark.slow
def test_a_running_process_of_the_first_release_cannot_corrupt_the_log(database, first_release):
    fields = {"name": "e", "instruments": ["none", "mail"], "budget": 999, "batch_size": 99}
    source = EARLIER_BACKEND.format(fields=fields, url=database)
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", source], cwd=first_release, **options) as process:

        def earlier(call):
            print(f"agent.{call}", file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        def current(**added):
            return SyncAgent(Experiment(**fields | added), database, worker=False, amend=True)

        while (first := earlier("assign(1).instrument")).startswith("failed"):
            assert "LogUnavailableError" in first  # Its short timeout passed while it loaded.
        with current() as agent:
            assert earlier("assign(2).enrolled") == "True" and agent.assign(3).enrolled
            assert earlier("record(3, 1, 5).status") == "stored"
        with current(metrics={"visits": {}}) as agent:
            agent.record_many({"unit_id": user, "metrics": {"visits": 7}} for user in (1, 4))
            for call in ("assign(4)", "erase(1)"):
                assert "dia__amended_so_upgrade_this_process" in earlier(call)
        with current(metrics={"visits": {}}, instruments=["none", "mail", "sms"]) as agent:
            assert earlier("assign(4)").startswith("failed")
            assert earlier("assign(1).instrument") == first
            assert agent.assign(4).enrolled and earlier("record(4, 1, 6).status") == "stored"
            assert agent.status().events["held"] == 0
        process.stdin.close()
    users = Reader(database).samples()
    assert users["arrival"] == [1, 2, 3, 4] and users["outcome"] == [None, None, 5, 6]
    assert users["visits"] == [None, None, None, 7] and users["p_sms"] == [0, 0, 0, 1 / 3]


@pytest.mark.parametrize("place", ['{"basis"', '{"ranks"'])
async def test_a_policy_of_a_newer_release_is_not_served_in_part(sqlite, place):
    definition = experiment(fallback="none")
    async with Agent(definition, sqlite, worker=False):
        newer = f"""replace(numbers, '{place}', '{{"tilt": [2], {place[1:]}')"""
        await sql(sqlite, f"UPDATE dia__policies SET numbers = {newer}")
    async with Agent(definition, sqlite, worker=False) as agent:
        with pytest.raises(LogUnavailableError, match=r"newer release.*'tilt'.*upgrade"):
            await agent.assign("u")
    async with Agent(definition, sqlite, worker=False, on_unavailable="fallback") as agent:
        given = await agent.assign("u")
        assert (given.instrument, given.enrolled) == ("none", False)
