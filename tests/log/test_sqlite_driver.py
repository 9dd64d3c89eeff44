"""aiosqlite as the driver: what it logs, how it ends, and the one host where it cannot serve."""

import asyncio
import logging
import threading

import pytest

from dia_agent import Agent, InputError

from ..helpers import experiment, script, until


async def test_statements_go_through_aiosqlite_whose_log_shows_no_id(sqlite, caplog):
    caplog.set_level(logging.DEBUG, "aiosqlite")
    async with Agent(experiment(), sqlite, worker=False) as agent:
        await agent.assign("zoe@example.com")
        await agent.record("zoe@example.com", 1, 1)
        assert await agent.erase("zoe@example.com")
    assert "COMMIT" in caplog.text and "zoe" not in caplog.text


async def test_a_file_that_cannot_be_opened_leaves_no_thread(tmp_path):
    (tmp_path / "log.db").symlink_to(tmp_path / "absent" / "log.db")
    before = set(threading.enumerate())
    with pytest.raises(InputError, match="unable to open"):
        await Agent(experiment(), f"sqlite:///{tmp_path}/log.db").__aenter__()
    assert await until(lambda: set(threading.enumerate()) <= before)
    assert asyncio.all_tasks() == {asyncio.current_task()}


@pytest.mark.slow
@pytest.mark.parametrize("gevent", [False, True])
def test_a_disk_that_hangs_holds_up_neither_a_call_nor_the_end(tmp_path, gevent):
    source = f"""
        import _thread, os, sqlite3
        disk = _thread.allocate_lock()
        if {gevent}:
            from gevent import monkey
            monkey.patch_all()
        from dia_agent import Experiment, LogUnavailableError, SyncAgent
        from dia_agent._log.db.sqlite_connection import SqliteConnection

        def hanging(*arguments):
            with disk:
                return sqlite3.Connection.executemany(*arguments)

        experiment = Experiment(name="e", instruments=["a", "b"], budget=99)
        with SyncAgent(experiment, "sqlite:///log.db", worker=False) as agent:
            SqliteConnection.executemany = hanging
        with disk, SyncAgent(experiment, "sqlite:///log.db", worker=False, timeout=1) as agent:
            try:
                agent.assign("u")
            except LogUnavailableError as error:
                print("was unavailable" in str(error))
        # The disk has answered, with the event loop gone. The lock must be given up.
        print(sqlite3.connect("log.db", timeout=60).execute("BEGIN IMMEDIATE").fetchall())
        """
    assert script(tmp_path, source) == "True\n[]\n"


def test_under_gevent_aiosqlite_would_block_the_event_loop(tmp_path):
    source = """
        from gevent import monkey
        monkey.patch_all()
        import asyncio, threading, aiosqlite

        async def main():
            async with aiosqlite.connect(":memory:") as db:
                await db.create_function("thread", 0, threading.get_native_id)
                ((thread,),) = await db.execute_fetchall("SELECT thread()")
            print(thread == threading.get_native_id())

        asyncio.run(main())
        """
    assert script(tmp_path, source) == "True\n"
