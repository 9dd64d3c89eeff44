import inspect
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import nbformat
import pytest
from nbclient import NotebookClient

from dia_agent import Agent, InputError, SyncAgent

from ..helpers import experiment, script, sql
from ..services import free_port, wait_for_port

DEFINITION = 'Experiment(name="e", instruments=["a", "b"], budget=999, batch_size=999)'


def test_the_twin_has_every_method_with_the_same_signature():
    for name, method in inspect.getmembers(Agent, inspect.iscoroutinefunction):
        if not name.startswith("_"):
            assert inspect.signature(getattr(SyncAgent, name)) == inspect.signature(method)


def test_threads_share_one_agent_and_get_its_errors(database):
    agent = SyncAgent(experiment(), database)
    with ThreadPoolExecutor(16) as threads:
        given = list(threads.map(agent.assign, [n % 100 for n in range(400)]))
    assert given[:100] * 4 == given
    with pytest.raises(InputError, match="binary"):
        agent.record(1, treatment=3)
    agent.close()
    with agent:
        assert agent.status().enrolled == 100
    with pytest.raises(InputError, match="contradicts"):
        SyncAgent(experiment(budget=1), database).status()


def test_an_agent_that_is_never_closed_does_not_keep_the_interpreter_alive(tmp_path):
    output = script(
        tmp_path,
        f"""
        import asyncio
        from dia_agent import Agent, Experiment, SyncAgent

        print(SyncAgent({DEFINITION}, "sqlite:///log.db").assign(1).enrolled)
        forgotten = Agent({DEFINITION}, "sqlite:///log.db")
        asyncio.run(forgotten.__aenter__())
        """,
    )
    assert output == "True\n"


@pytest.mark.slow
async def test_gunicorn_with_preload(tmp_path, database):
    (tmp_path / "app.py").write_text(f"""
import os
from flask import Flask
from dia_agent import Experiment, SyncAgent

app = Flask(__name__)
agent = SyncAgent({DEFINITION}, {database!r})
agent.assign("before the fork")

@app.get("/<user>")
def nudge(user):
    return {{"instrument": agent.assign(user).instrument, "pid": os.getpid()}}
""")
    port = free_port()
    options = f"--preload --workers 3 --bind 127.0.0.1:{port} app:app"
    server = subprocess.Popen([sys.executable, "-m", "gunicorn", *options.split()], cwd=tmp_path)
    try:
        wait_for_port(port, server)
        with ThreadPoolExecutor(8) as threads, httpx.Client(trust_env=False, timeout=60) as client:
            urls = [f"http://127.0.0.1:{port}/{n % 100}" for n in range(300)]
            answers = [response.json() for response in threads.map(client.get, urls)]
    finally:
        server.terminate()
        assert server.wait(60) == 0
    logged = {
        row["unit_id"]: row["instrument"]
        for row in await sql(database, "SELECT * FROM dia_samples")
    }
    assert [answer["instrument"] for answer in answers] == [
        logged[str(n % 100)] for n in range(300)
    ]
    assert len(logged) == 101 and len({answer["pid"] for answer in answers}) > 1


@pytest.mark.slow
def test_a_notebook_can_await_or_block_and_shows_an_estimate(tmp_path):
    cells = [
        f"from dia_agent import *\nagent = SyncAgent({DEFINITION}, 'sqlite:///log.db')",
        "for given in agent.assign_many(range(200)):\n"
        "    took = given.instrument == 'b'\n"
        "    agent.record(given.unit_id, took, took + int(given.unit_id) % 5 / 5)\n"
        "agent.reoptimize().version",
        "async with Agent(agent.experiment, 'sqlite:///log.db') as other:\n"
        "    result = await other.estimate()\n"
        "result",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    assert notebook.cells[1].outputs[-1].data["text/plain"] == "1"
    assert "<b>The treatment raises" in notebook.cells[2].outputs[-1].data["text/html"]
