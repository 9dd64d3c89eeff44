"""Brokers, PostgreSQL and PgBouncer on free loopback ports, for the tests and the benchmarks."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import suppress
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
    def __init__(self, settings=""):
        self.settings = settings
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
        self._run(
            "pg_ctl", "-D", "data", "-l", "log", "-o", f"{settings} {self.settings}", "-w", "start"
        )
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


class Server:
    """A program in a scratch folder and a process group of its own."""

    user, environment, seconds = None, {}, 30

    def __enter__(self):
        self.port, self.folder = free_port(), Path(tempfile.mkdtemp(prefix="dia-server-"))
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.processes = []
        try:
            self.launch()
            wait_for_port(self.port, self.processes[-1], self.seconds)
        except BaseException:
            self.__exit__()
            raise
        return self

    def spawn(self, *command):
        if self.user:
            shutil.chown(self.folder, self.user)
        with (self.folder / "log").open("a") as log:
            options = {"cwd": self.folder, "user": self.user, "env": os.environ | self.environment}
            self.processes.append(
                subprocess.Popen(command, stdout=log, stderr=log, process_group=0, **options)
            )

    def __exit__(self, *_):
        for process in self.processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)


class PgBouncer(Server):
    def __init__(self, postgres, mode):
        self.postgres, self.mode, self.user = postgres, mode, postgres.user

    def launch(self):
        # In transaction mode, few server connections taken in turn: clients must swap them.
        (self.folder / "users").write_text('"dia" ""\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            f"auth_type = trust\nauth_file = users\npool_mode = {self.mode}\n"
            f"default_pool_size = {50 if self.mode == 'session' else 4}\n"
            "server_round_robin = 1\nserver_login_retry = 0.2\n"
        )
        self.spawn(binary("pgbouncer", "pgbouncer"), "pgbouncer.ini")

    def through(self, url):
        return url.replace(f":{self.postgres.port}/", f":{self.port}/")


class Nats(Server):
    def launch(self):
        (self.folder / "nats.conf").write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\n'
            f'jetstream {{ store_dir: "{self.folder}" }}\n'
            f'mqtt {{ listen: "127.0.0.1:{self.port}" }}\n'
        )
        self.spawn(binary("nats-server", "nats-server"), "-c", "nats.conf")


class RabbitMq(Server):
    seconds = 150

    def launch(self):
        (self.folder / "plugins").write_text("[rabbitmq_mqtt].\n")
        (self.folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            "distribution.listener.interface = 127.0.0.1\n"
        )
        names = str(free_port())
        self.environment = {
            "HOME": str(self.folder),
            "ERL_EPMD_PORT": names,
            "RABBITMQ_NODENAME": f"test{self.port}@localhost",
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_CONF_ENV_FILE": f"{self.folder}/absent",
            "RABBITMQ_CONFIG_FILE": f"{self.folder}/rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": f"{self.folder}/plugins",
            "RABBITMQ_MNESIA_BASE": f"{self.folder}/data",
            "RABBITMQ_LOG_BASE": f"{self.folder}/logs",
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "+S 1 +sbwt none -start_epmd false",
        }
        self.spawn(binary("epmd", "rabbitmq-server"), "-port", names, "-address", "127.0.0.1")
        # Debian's wrapper on the PATH would switch to the system's own user and folders.
        unwrapped = shutil.which("rabbitmq-server", path="/usr/lib/rabbitmq/bin")
        self.spawn(unwrapped or binary("rabbitmq-server", "rabbitmq-server"))
