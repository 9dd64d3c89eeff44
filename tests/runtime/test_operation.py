import asyncio
import logging
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from dia_agent import Agent, InputError, LogUnavailableError, worlds

from ..helpers import experiment, feed, run, script, sql
from ..services import Postgres, free_port


async def test_pause_resume_and_stop_reach_every_agent(database):
    async with Agent(experiment(), database) as agent, Agent(experiment(), database) as other:
        before = await agent.assign("before")
        with pytest.raises(InputError, match="name a fallback"):
            await other.pause()
        await other.pause(fallback="none")
        during = await agent.assign("during")
        assert (during.instrument, during.enrolled, during.policy_version) == ("none", False, None)
        assert await agent.assign("before") == before
        assert (await agent.record("before", 1, 1)).status == "stored"
        await other.resume()
        assert (await agent.assign("during")).enrolled
        await other.stop(fallback="email")
        assert (await agent.assign("after")).instrument == "email"
        with pytest.raises(InputError, match="no eligible fallback"):
            await agent.assign("no email", eligible=["none"])
        with pytest.raises(InputError, match="stopped for good"):
            await other.resume()
        status = await agent.status()
    assert (status.state, status.enrolled, status.complete) == ("stopped", 2, 1)


async def test_a_paused_instrument_is_never_the_fallback(sqlite):
    async with Agent(experiment(fallback="none"), sqlite) as agent:
        with pytest.raises(InputError, match="'none' is the fallback"):
            await agent.pause_instrument("none")
        await agent.pause_instrument("email")
        with pytest.raises(InputError, match="'email' is paused"):
            await agent.pause("email")
        assert (await agent.status()).state == "running"


async def test_an_erasure_that_a_reader_holds_up_is_reported(sqlite, caplog):
    async with Agent(experiment(), sqlite, timeout=0.5) as agent:
        await agent.assign("u")
        with closing(sqlite3.connect(sqlite.removeprefix("sqlite:///"))) as reader:
            reader.executescript("BEGIN; SELECT * FROM dia_samples")
            assert await agent.erase("u")
    assert "erase again later" in caplog.text


@pytest.mark.slow
async def test_a_login_that_is_lost_later_is_an_outage(postgres):
    url = postgres.new_database()
    postgres.psql(url, "CREATE ROLE app LOGIN SUPERUSER")
    own = url.replace("dia@", "app@") + "?connect_timeout=5&ssl=disable"
    async with Agent(
        experiment(fallback="none"), own, timeout=1, on_unavailable="fallback"
    ) as agent:
        assert (await agent.assign("before")).enrolled
        postgres.psql(url, "ALTER ROLE app NOLOGIN")
        postgres.psql(
            url,
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'app'",
        )
        assert not (await agent.assign("after")).enrolled


async def test_erasing_leaves_no_trace_of_the_user_and_all_of_the_others(database):
    async with Agent(experiment(), database) as agent, Agent(experiment(name="b"), database) as b:
        await agent.assign_many(["secret-id", "other"])
        await b.assign("other")
        for outcome in (1, 2):  # The second is a conflict, so it becomes a reject.
            await agent.record("secret-id", 1, outcome, event_id="e")
        await agent.record("secret-held", 1, 1)
        assert [await agent.erase(u) for u in ("secret-id", "secret-held", "nobody")] == [
            True,
            True,
            False,
        ]
        status = await agent.status()
        assert (status.enrolled, status.complete, status.events["held"]) == (1, 0, 0)
        for table in ("dia__assignments", "dia__events", "dia__rejects"):
            assert "secret" not in str(await sql(database, f"SELECT * FROM {table}"))
        if database.startswith("sqlite"):
            # Another process reads: closing the file here would drop this one's locks on it.
            folder = Path(database.removeprefix("sqlite:///")).parent
            run("grep", "secret", *folder.glob("log.db*"), code=1)
        await agent.erase("other")
        assert (await b.status()).enrolled == 1


async def test_status_says_how_far_the_target_precision_is(sqlite):
    world = worlds.iv(3)
    async with Agent(
        world.experiment(target_precision=0.15, seed=0), sqlite, worker=False
    ) as agent:
        empty = await agent.status()
        assert (empty.precision_reached, empty.users_needed) == (False, None)
        await feed(agent, world, 0, 1000)
        needed = (await agent.status()).users_needed
        assert 500 < needed < 2500
        await feed(agent, world, 1000, 1000 + int(1.4 * needed))
        assert (await agent.status()).precision_reached


@pytest.mark.slow
async def test_a_locked_log_gives_an_error_or_the_fallback_and_enrols_nobody(sqlite):
    definition = experiment(fallback="none")
    async with (
        Agent(definition, sqlite, timeout=1) as strict,
        Agent(definition, sqlite, timeout=1, on_unavailable="fallback") as lenient,
    ):
        with closing(sqlite3.connect(sqlite.removeprefix("sqlite:///"))) as blocker:
            blocker.execute("BEGIN IMMEDIATE")
            with pytest.raises(LogUnavailableError, match=r"for 1 s \(database is locked\)"):
                await strict.assign("a")
            given = await lenient.assign("b")
            assert (await strict.status()).enrolled == 0  # Readers take no lock.
        assert (given.instrument, given.enrolled) == ("none", False)
        await strict.assign("c")
        await lenient.assign("d")
    assert [row["unit_id"] for row in await sql(sqlite, "SELECT * FROM dia_samples")] == ["c", "d"]


@pytest.mark.slow
def test_a_full_disk_gives_a_clear_error_and_loses_nothing(tmp_path):
    output = script(
        tmp_path,
        """
        import resource
        from dia_agent import Experiment, LogUnavailableError, SyncAgent

        experiment = Experiment(name="e", instruments=["a", "b"], budget=10, batch_size=10)
        with SyncAgent(experiment, "sqlite:///log.db", timeout=2) as agent:
            before = resource.getrlimit(resource.RLIMIT_FSIZE)
            resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, before[1]))
            try:
                for user in range(0, 50_000, 100):
                    agent.assign_many(f"{n:0200}" for n in range(user, user + 100))
            except LogUnavailableError as error:
                print(error)
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
            print(agent.status().enrolled == user > 0, agent.assign("later").enrolled)
        """,
    )
    assert "has space" in output and output.endswith("True True\n")


@pytest.mark.slow
async def test_postgres_going_down_and_coming_back(caplog):
    with Postgres() as server:
        url = server.new_database().replace("dia@", "dia:hunter2@")
        definition = experiment(fallback="none")
        async with Agent(definition, url, timeout=2) as agent:
            before = await agent.assign("before")
            server.stop()
            with pytest.raises(LogUnavailableError, match=r"dia:\*\*\*@") as caught:
                await agent.record("before", 1, 1)
            async with Agent(definition, url, timeout=1, on_unavailable="fallback") as started_down:
                assert not (await started_down.assign("during")).enrolled
                await asyncio.to_thread(server.start)
                assert await started_down.assign("before") == await agent.assign("before") == before
            assert (await agent.status()).enrolled == 1
    assert "Cannot write" in caplog.text and "hunter2" not in caplog.text + str(caught.value)


async def test_a_server_that_never_answers_gives_a_bounded_wait(caplog):
    caplog.set_level(logging.DEBUG, "dia_agent")
    port, peers = free_port(), []
    async with await asyncio.start_server(lambda _, peer: peers.append(peer), "127.0.0.1", port):
        with pytest.raises(LogUnavailableError, match=r"for 0\.3 s"):
            async with Agent(experiment(), f"postgresql://dia@127.0.0.1:{port}/db", timeout=0.3):
                pass
        for peer in peers:
            peer.close()
    assert peers


async def test_places_that_cannot_hold_a_log_are_named(tmp_path, postgres):
    (tmp_path / "notes.txt").write_text("not a database\n" * 99)
    latin = "CREATE DATABASE latin ENCODING LATIN1 LOCALE 'C' TEMPLATE template0"
    postgres.psql(postgres.url("postgres"), latin)
    for url, message in (
        (postgres.url("latin"), "is in LATIN1"),
        (postgres.url("postgres?colour=red"), "unrecognized configuration parameter"),
        (f"sqlite:///{tmp_path}/notes.txt", "file is not a database"),
        (f"sqlite:///{tmp_path}/no/log.db", "existing folder"),
        (postgres.url("absent"), "does not exist"),
    ):
        with pytest.raises(InputError, match=message):
            await Agent(experiment(), url).__aenter__()
    assert (tmp_path / "notes.txt").read_text() == "not a database\n" * 99
