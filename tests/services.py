"""Mosquitto and PostgreSQL on free loopback ports, for the tests and the benchmarks."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def missing(what, package):
    """Skip, except under CI, where a skip would hide that nothing was tested."""
    message = f"{what} was not found: install the package {package}"
    if os.environ.get("CI"):
        pytest.fail(message)
    pytest.skip(message)


def binary(name, package, *folders):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin", *map(str, folders)])
    return shutil.which(name, path=path) or missing(name, package)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port, process, seconds=30):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and process.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    raise RuntimeError(f"{process.args} does not listen on port {port}")


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.folder, self.process = Path(folder), None
        self.binary = binary("mosquitto", "mosquitto")
        self.configure(
            f"listener {self.port} 127.0.0.1\npersistence true\n"
            f"persistence_location {folder}/\nmax_queued_messages 0\n{settings}"
        )

    def configure(self, text):
        (self.folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\n{text}\n")

    def start(self):
        with (self.folder / "mosquitto.log").open("a") as log:
            command = [self.binary, "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for_port(self.port, self.process)
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(30)

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class Postgres:
    def __init__(self):
        versions = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self.tools = Path(binary("initdb", "postgresql", *versions)).resolve().parent
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="dia-postgres-"))
        self.user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
        if self.user:
            shutil.chown(self.folder, self.user)
        self._run("initdb", "-D", "data", "-U", "dia", "-A", "trust", "-E", "UTF8", "--no-sync")

    def _run(self, tool, *arguments):
        command = [self.tools / tool, *arguments]
        done = subprocess.run(
            command, cwd=self.folder, user=self.user, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self):
        settings = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._run("pg_ctl", "-D", "data", "-l", "log", "-o", settings, "-w", "start")
        return self

    def stop(self):
        """Without a checkpoint, as in a crash."""
        self._run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")

    def url(self, name):
        return f"postgresql://dia@127.0.0.1:{self.port}/{name}"

    def psql(self, url, sql):
        return self._run("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-c", sql, url)

    def new_database(self):
        name = f"t{uuid.uuid4().hex}"
        self.psql(self.url("postgres"), f"CREATE DATABASE {name}")
        return self.url(name)

    __enter__ = start

    def __exit__(self, *_):
        if (self.folder / "data/postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self.folder)
