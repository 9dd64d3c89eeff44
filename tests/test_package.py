import shutil
import site
import subprocess
import sys
import tomllib
import zipfile
from importlib import import_module
from importlib.metadata import version

import pytest

import dia_agent
from dia_agent._base.install import LEFT_OUT

from .helpers import DIA, run, script
from .services import ROOT


def test_every_public_name_loads():
    names = [getattr(dia_agent, name).__name__ for name in dia_agent.__all__]
    assert [name.removeprefix("dia_agent.") for name in names] == dia_agent.__all__


def test_every_benchmark_loads():
    # The fuzzer needs a library that only it uses.
    names = {path.stem for path in (ROOT / "benchmarks").glob("*.py")} - {"fuzz", "__init__"}
    assert all(import_module(f"benchmarks.{name}").__doc__ for name in names)


def test_an_install_for_serving_has_the_same_ranges():
    ranges = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    _, *serving = (ROOT / "requirements-serving.txt").read_text().splitlines()
    assert serving and set(serving) < set(ranges)
    assert sorted(one.partition(">")[0] for one in set(ranges) - set(serving)) == [*LEFT_OUT]


@pytest.mark.slow
def test_an_install_for_serving_says_what_it_lacks(tmp_path):
    source = f"""
        import sys
        sys.modules.update(dict.fromkeys({LEFT_OUT}))
        import dia_agent
        from dia_agent.adapters._cli import main

        experiment = dia_agent.Experiment(name="e", instruments=["a", "b"], budget=999)
        with dia_agent.SyncAgent(experiment, "sqlite:///log.db") as agent:
            agent.assign_many(range(300))
            agent.record_many(dict(unit_id=n, treatment=n % 2, outcome=n) for n in range(300))
            print(len(agent.assign_wave("w", range(400))), agent.status().worker_error)
            for line in (
                "agent.estimate()",
                "dia_agent.analyze",
                "dia_agent.plan",
                "from dia_agent import simulate",
                "from dia_agent.results import Plan",
            ):
                try:
                    exec(line)
                except dia_agent.DiaError as error:
                    print("serving alone" in str(error) and isinstance(error, ImportError))
        sys.argv = ["dia", "worker", "e.toml", "--database", "sqlite:///log.db"]
        sys.stderr = sys.stdout
        open("e.toml", "w").close()
        try:
            main()
        except SystemExit:
            pass
        """
    wave, *refusals, worker = script(tmp_path, source).splitlines()
    assert (wave, refusals) == ("100 None", ["True"] * 5) and "serving alone" in worker


def test_the_version_is_the_installed_one():
    assert run(DIA, "--version").stdout == f"dia-agent {version('dia-agent')}\n"
    assert dia_agent.__version__ == version("dia-agent")


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_from_elsewhere(tmp_path, route):
    source = tmp_path / "source"
    for folder in ("dia_agent", "adapters", "migrations"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
        (wanted,) = (source / "dist").glob("*.whl")
        tops = {name.split("/")[0] for name in zipfile.ZipFile(wanted).namelist()}
        assert {top for top in tops if not top.endswith(".dist-info")} == {"dia_agent"}
    else:
        commit = "-c user.name=test -c user.email=test@example.invalid commit -qm source"
        for command in ("init -q", "add .", commit):
            subprocess.run(["git", *command.split()], cwd=source, check=True)
        wanted = f"git+{source.as_uri()}"

    # A new environment that borrows this one's libraries, but not its editable install.
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text("\n".join(site.getsitepackages()))
    python = tmp_path / "env/bin/python"
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed"]
    run(python, "-m", "pip", "install", *options, wanted, cwd=tmp_path)
    shutil.rmtree(source)
    where = run(
        python, "-c", "import dia_agent.adapters as a; print(a.__file__)", cwd=tmp_path
    ).stdout
    assert where.startswith(str(packages))
    if route == "wheel":
        source = """
from dia_agent import Experiment, Reader, SyncAgent
experiment = Experiment(name="e", instruments=["a", "b"], budget=999)
with SyncAgent(experiment, "sqlite:///log.db", worker=False) as agent:
    for user in range(200):
        taken = agent.assign(user).instrument == "b" and user % 3 > 0
        agent.record(user, taken, taken + user % 7)
    made = agent.reoptimize()
    print(made.samples_used, made.served, "</html>" in Reader("sqlite:///log.db").report().html)"""
        assert run(python, "-c", source, cwd=tmp_path).stdout == "200 True True\n"
    # Both routes install every file, so one run speaks for both.
    for folder, place in (
        ("dia_agent", ""),
        ("adapters", "adapters"),
        ("migrations", "migrations"),
    ):
        for file in (ROOT / folder).rglob("*.*"):
            installed = packages / "dia_agent" / place / file.relative_to(ROOT / folder)
            assert "__pycache__" in file.parts or installed.exists(), file
    assert "Wrote experiment.toml" in run(tmp_path / "env/bin/dia", "init", cwd=tmp_path).stdout
