"""What users have stored must open in every later release."""

import asyncio
import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
from alembic.script import ScriptDirectory

from dia_agent import Agent, Experiment, InputError
from dia_agent._log.schema.revisions import REVISIONS

from ..helpers import NAMES, experiment, run, sql
from ..services import ROOT, binary

DATA = ROOT / "tests/data"


def schema(url):
    return sql(url, "SELECT type, name, sql FROM sqlite_master ORDER BY name")


def test_the_listed_revisions_are_those_shipped_and_import_no_live_code():
    scripts = list(ScriptDirectory(str(ROOT / "migrations")).walk_revisions())
    assert tuple(script.revision for script in reversed(scripts)) == REVISIONS
    assert not any("dia_agent" in Path(script.path).read_text() for script in scripts)


@pytest.mark.parametrize("revision", REVISIONS)
async def test_a_stored_log_opens_whole_and_goes_on(tmp_path, sqlite, revision):
    with closing(sqlite3.connect(tmp_path / "log.db")) as db:
        db.executescript((DATA / f"format_{revision}.sql").read_text())
    expected = json.loads((DATA / f"format_{revision}.json").read_text())
    async with Agent(Experiment(**expected["experiment"]), sqlite, worker=False) as agent:
        given = await agent.assign_many(expected["probabilities"].keys())
        for one, chances in zip(given, expected["probabilities"].values(), strict=True):
            assert list(one.probabilities.values()) == pytest.approx(chances, abs=1e-12)
        status = await agent.status()
        assert (status.complete, status.events) == (expected["complete"], expected["events"])
        assert (await agent.estimate()).textbook.effect == pytest.approx(expected["textbook"])
        assert (await agent.record(0, 1, 1, event_id="e0")).status == "conflict"
        assert (await agent.assign("awaited")).policy_version == status.policy.version
        assert (await agent.status()).events["held"] == 0
        assert (await agent.reoptimize()).version == status.policy.version + 1
    async with Agent(experiment(), fresh := f"sqlite:///{tmp_path}/fresh.db"):
        assert await schema(sqlite) == await schema(fresh)


async def test_a_log_from_a_newer_release_is_refused_untouched(database):
    async with Agent(experiment(), database):
        await sql(database, "UPDATE dia_alembic_version SET version_num = '9999'")
    path = Path(database.removeprefix("sqlite:///"))
    if database.startswith("sqlite"):
        await sql(database, "PRAGMA journal_mode = DELETE")
    before = path.is_file() and path.read_bytes()
    with pytest.raises(InputError, match=r"'9999', from a newer release.*upgrade dia-agent"):
        await Agent(experiment(name="new"), database).__aenter__()
    assert (path.is_file() and path.read_bytes()) == before
    assert len(await sql(database, "SELECT * FROM dia_policies")) == 1


async def test_a_contradicting_definition_is_refused_with_the_difference(database):
    async with Agent(experiment(), database) as agent:
        await agent.assign("u")
    for fields, amend, message in (
        (
            {"instruments": NAMES[:2]},
            True,
            r"instruments: stored \['none', 'banner', 'email'\], given",
        ),
        ({"budget": 9000}, False, r"budget: stored 5000, given 9000\n.*amend=True"),
    ):
        with pytest.raises(InputError, match=message):
            await Agent(experiment(**fields), database, amend=amend).__aenter__()
    for amend in (True, False):
        async with Agent(experiment(budget=9000), database, amend=amend) as agent:
            assert (await agent.status()).enrolled == 1


async def test_the_log_lives_beside_a_product_s_tables_and_reads_from_a_prompt(database, request):
    await sql(database, "CREATE TABLE alembic_version (version_num text)")
    async with Agent(experiment(covariates={"os": ["ios"]}), database) as agent:
        await agent.assign("u", {"os": "ios"})
    query = "SELECT unit_id, covariates ->> 'os' FROM dia_samples WHERE NOT complete"
    if database.startswith("sqlite"):
        names = "SELECT name FROM sqlite_master WHERE name NOT LIKE 'sqlite_%'"
        shown = run(binary("sqlite3", "sqlite3"), database.removeprefix("sqlite:///"), query).stdout
        assert await sql(database, "PRAGMA journal_mode") == [{"journal_mode": "wal"}]
    else:
        names = "SELECT relname AS name FROM pg_class WHERE relnamespace = 'public'::regnamespace"
        shown = request.getfixturevalue("postgres").psql(database, query)
    assert shown == "u|ios\n"
    foreign = [
        row["name"] for row in await sql(database, names) if not row["name"].startswith("dia_")
    ]
    assert foreign == ["alembic_version"]


async def test_commits_are_fully_synchronous_by_default(sqlite):
    async with Agent(experiment(), sqlite) as agent:
        rows = await agent._parts.log.read(lambda tx, _: tx.run("PRAGMA synchronous"))
    assert rows[0][0] == 2


async def test_processes_create_the_log_at_once_and_agree_on_every_user(database):
    source = f"""
import asyncio, json, sys
from dia_agent import Agent, Experiment
import alembic.command
async def main():
    names = {NAMES!r}
    experiment = Experiment(name="e", instruments=names, budget=999, batch_size=999)
    print(flush=True)
    input()
    async with Agent(experiment, {database!r}, timeout=60) as agent:
        eligible = names[int(sys.argv[1]) % 2 :]
        given = [await agent.assign(n, eligible=eligible) for n in range(150)]
        print(json.dumps([one.instrument for one in given]))
asyncio.run(main())
"""
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    processes = [
        await asyncio.create_subprocess_exec(sys.executable, "-c", source, str(n), **pipes)
        for n in range(4)
    ]
    for process in processes:
        await process.stdout.readline()
    outputs = await asyncio.gather(*(process.communicate(b"\n") for process in processes))
    rows = await sql(database, "SELECT * FROM dia_samples ORDER BY arrival")
    assert [row["arrival"] for row in rows] == list(range(1, 151))
    for output, _ in outputs:
        assert json.loads(output) == [row["instrument"] for row in rows]
