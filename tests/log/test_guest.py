"""The host's own SQLite file and migrations, and backups."""

import asyncio
import os
import shutil
import sqlite3
import sys
import tempfile
import threading
from contextlib import closing, suppress

import pytest

from dia_agent import Agent, Reader, SyncAgent, worlds
from dia_agent._log.db.sqlite_connection import SqliteConnection

from ..helpers import experiment, feed, run, script, sql


@pytest.mark.slow
def test_the_host_s_own_migration_may_open_an_agent(tmp_path):
    (tmp_path / "versions").mkdir()
    for name, text in {
        "alembic.ini": "[alembic]\nscript_location = .",
        "env.py": """
from alembic import context
from sqlalchemy import create_engine
from dia_agent import Experiment, SyncAgent
SyncAgent(Experiment(name="e", instruments=["a", "b"], budget=99), "sqlite:///log.db").assign(1)
with create_engine("sqlite:///log.db").begin() as connection:
    context.configure(connection=connection)
    context.run_migrations()""",
        "versions/first.py": """
from alembic import op
revision, down_revision = "first", None
def upgrade():
    op.execute("CREATE TABLE orders (id INTEGER)")""",
    }.items():
        (tmp_path / name).write_text(text)
    run(sys.executable, "-m", "alembic", "upgrade", "head", cwd=tmp_path)
    with closing(sqlite3.connect(tmp_path / "log.db")) as db:
        counts = "SELECT (SELECT count(*) FROM orders), count(*) FROM dia_samples"
        assert db.execute(counts).fetchall() == [(0, 1)]


@pytest.mark.parametrize("is_the_host_s", [False, True])
async def test_switching_a_host_s_file_to_wal_is_told_once(sqlite, caplog, is_the_host_s):
    if is_the_host_s:
        await sql(sqlite, "CREATE TABLE orders (id integer)")
    for _ in range(2):
        async with Agent(experiment(), sqlite):
            pass
    assert caplog.text.count("`dia backup`") == is_the_host_s


async def test_the_wal_shrinks_once_a_long_reader_has_gone(sqlite, tmp_path):
    wal, padding = tmp_path / "log.db-wal", "x" * 200
    async with Agent(experiment(), sqlite, worker=False, synchronous="normal") as agent:
        with closing(sqlite3.connect(tmp_path / "log.db", isolation_level=None)) as analyst:
            analyst.execute("BEGIN")
            analyst.execute("SELECT * FROM dia_samples").fetchall()
            await agent.assign_many(f"{user}{padding}" for user in range(20_000))
            assert wal.stat().st_size > 10 * 2**20
        for user in range(3):
            await agent.assign(user)
        assert wal.stat().st_size <= 8 * 2**20
    assert await sql(sqlite, "PRAGMA integrity_check") == [{"integrity_check": "ok"}]


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another account")
def test_a_reader_under_another_account_leaves_no_files(tmp_path):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        with SyncAgent(experiment(), url := f"sqlite:///{folder}/log.db", worker=False) as agent:
            agent.assign_many(range(5))
        source = f"""
            import os
            from dia_agent import Reader
            Reader({url!r}).status()  # The other account may be unable to read the code.
            os.setuid(65534)
            print(Reader({url!r}).status().enrolled)
            """
        assert script(tmp_path, source) == "5\n" and os.listdir(folder) == ["log.db"]


async def test_connections_that_close_together_leave_no_side_files(sqlite, tmp_path, monkeypatch):
    together, overlaps = threading.Barrier(2), []

    class Lingering(SqliteConnection):
        def _release(self):
            with suppress(threading.BrokenBarrierError):
                overlaps.append(together.wait(0.2))
            super()._release()

    async with Agent(experiment(), sqlite, worker=False):
        pass
    monkeypatch.setattr("dia_agent._log.db.sqlite.SqliteConnection", Lingering)
    async with Agent(experiment(), sqlite, worker=False) as agent:
        await agent.assign_many(range(5))
    assert not overlaps and os.listdir(tmp_path) == ["log.db"]


async def goes_on_from(url, copy, definition):
    """Whether a restored copy has what the log had, and serves."""
    assert Reader(copy).estimate().to_dict() == Reader(url).estimate().to_dict()
    assert Reader(copy).samples() == Reader(url).samples()
    async with Agent(definition, copy, worker=False) as agent:
        return (await agent.assign("new")).is_new and not (await agent.assign(0)).is_new


async def test_a_backup_of_a_live_file_is_restored(sqlite, tmp_path, dia):
    world = worlds.iv(3)
    definition = world.experiment()
    await sql(sqlite, "CREATE TABLE orders AS SELECT 7 AS id")
    async with Agent(definition, sqlite, worker=False) as agent:
        await feed(agent, world, 0, 300)
        command = "backup", "--database", sqlite, "-o"
        await asyncio.to_thread(dia, *command, "copy.db")
        assert "--force" in await asyncio.to_thread(dia, *command, "copy.db", code=2)
        for own in ("log.db", "log.db-wal"):
            await asyncio.to_thread(dia, *command, own, "--force", code=2)
    shutil.move(tmp_path / "copy.db", tmp_path / "restored.db")
    restored = f"sqlite:///{tmp_path}/restored.db"
    assert await goes_on_from(sqlite, restored, definition)
    assert await sql(restored, "SELECT * FROM orders") == [{"id": 7}]


@pytest.mark.parametrize(
    "own",
    [
        "CREATE TABLE orders (name text COLLATE backwards UNIQUE)",
        "CREATE TABLE orders (name text); CREATE INDEX mirror ON orders (mirrored(name))",
        "CREATE TABLE orders (name text CHECK (mirrored(name) <> ''))",
    ],
)
async def test_a_file_that_needs_the_host_s_own_code_is_copied_and_vacuumed(
    sqlite, tmp_path, dia, own
):
    def as_the_host(file):
        db = sqlite3.connect(tmp_path / file, isolation_level=None)
        db.create_collation("backwards", lambda one, other: (one < other) - (one > other))
        db.create_function("mirrored", 1, lambda text: text[::-1], deterministic=True)
        return closing(db)

    async with Agent(experiment(), sqlite, worker=False) as agent:
        await agent.assign_many(["gone@example.com", *range(300)])
    with as_the_host("log.db") as db:
        db.executescript(f"{own}; INSERT INTO orders VALUES ('ab'), ('ba'), ('ca')")
        db.execute("PRAGMA secure_delete = OFF")  # So that the id is sure to stay behind.
        db.execute("UPDATE dia__assignments SET unit_id = printf('%99d', 0) WHERE seq = 1")
        db.execute("""CREATE TRIGGER "on joining" AFTER INSERT ON dia__assignments
            BEGIN INSERT INTO orders VALUES (new.unit_id); END""")
    before = Reader(sqlite).samples()
    assert b"gone@" in (tmp_path / "log.db").read_bytes()
    await asyncio.to_thread(dia, "vacuum", "--database", sqlite)
    await asyncio.to_thread(dia, "backup", "--database", sqlite, "-o", "copy.db")
    assert sorted(os.listdir(tmp_path)) == ["copy.db", "log.db"]
    for file in ("log.db", "copy.db"):
        assert b"gone@" not in (tmp_path / file).read_bytes()
        assert Reader(f"sqlite:///{tmp_path}/{file}").samples() == before
        with as_the_host(file) as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            counts = "SELECT count(*), (SELECT count(*) FROM orders) FROM sqlite_master"
            assert db.execute(f"{counts} WHERE type = 'trigger'").fetchall() == [(1, 3)]


async def test_a_backup_is_of_one_moment(sqlite, tmp_path, dia):
    async with Agent(experiment(), sqlite, worker=False) as agent:
        await agent.assign_many(range(5000))
        copying = asyncio.ensure_future(
            asyncio.to_thread(dia, "backup", "--database", sqlite, "-o", "copy.db")
        )
        for user in range(5000, 10**6):
            await agent.assign(user)
            if copying.done():
                break
        await copying
    copy = Reader(f"sqlite:///{tmp_path}/copy.db")
    assert copy.samples()["arrival"] == list(range(1, copy.status().enrolled + 1))


@pytest.mark.slow
async def test_a_dump_of_postgresql_is_restored(postgres, dia):
    world, url, copy = worlds.iv(3), postgres.new_database(), postgres.new_database()
    definition = world.experiment()
    async with Agent(definition, url, worker=False) as agent:
        await feed(agent, world, 0, 300)
        postgres._run("pg_dump", "--format=custom", "--table=dia_*", "--file=log.dump", url)
    postgres._run("pg_restore", "--single-transaction", f"--dbname={copy}", "log.dump")
    assert await goes_on_from(url, copy, definition)
    async with Agent(experiment(name="another"), copy) as agent:
        assert (await agent.assign(0)).is_new
    assert "pg_dump" in dia("backup", "--database", url, "-o", "copy.db", code=2)
