"""Run by an install for serving alone: it is small, it serves, and it says what it cannot do."""

import subprocess
import sys
import sysconfig
import tempfile
from functools import partial
from pathlib import Path

from dia_agent import DiaError, Experiment, Reader, SyncAgent
from dia_agent.adapters.mqtt import MqttBridge  # noqa: F401

COMMANDS = (
    "status",
    "pause --fallback a --json",
    "resume",
    "erase --unit-id 1",
    "vacuum",
    "backup -o copy.db",
    "export -o users.csv",
)

files = Path(sysconfig.get_path("purelib")).rglob("*")
megabytes = sum(file.stat().st_size for file in files if file.is_file()) / 1e6
print(f"The install for serving alone takes {megabytes:.0f} MB.")
assert megabytes < 200

experiment = Experiment(name="e", instruments=["a", "b"], budget=999, covariates={"age": "number"})
with tempfile.TemporaryDirectory() as folder:
    url = f"sqlite:///{folder}/log.db"
    with SyncAgent(experiment, url) as agent:
        for user in range(300):
            agent.assign(user, {"age": user})
            agent.record(user, user % 2, user % 7)
        assert agent.erase(0) and agent.status().complete == 299
        export = partial(Reader(url).export, Path(folder, "users.parquet"))
        for analysis in (agent.estimate, agent.reoptimize, Reader(url).report, export):
            try:
                analysis()
                raise AssertionError("it has more than serving needs")
            except DiaError as error:
                assert "serving alone" in str(error)
    assert Reader(url).status().complete == 299
    dia = Path(sys.executable).with_name("dia")
    for command in COMMANDS:
        arguments = [dia, *command.split(), "--database", url]
        subprocess.run(arguments, cwd=folder, check=True, stdout=subprocess.DEVNULL)
