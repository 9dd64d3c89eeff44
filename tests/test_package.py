import ast
import shutil
import site
import subprocess
import sys
import zipfile

import pytest

import dia_agent

from .helpers import run
from .services import ROOT

LAYERS = [
    ("adapters",),
    ("_agent", "_sync", "_analyze", "_simulate", "_plan"),
    ("_worker",),
    ("_log",),
    ("_stats", "_search"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.removeprefix("dia_agent.").split(".")[0]


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS[1:], 1):
        above = {name for upper in LAYERS[:depth] for name in upper}
        if "_stats" in layer:
            above |= {"asyncio", "sqlalchemy", "sqlite3", "aiomqtt", "time", "datetime"}
        for name in layer:
            paths = [
                *(ROOT / "dia_agent").glob(f"{name}.py"),
                *(ROOT / "dia_agent").glob(f"{name}/*.py"),
            ]
            assert paths
            for path in paths:
                assert not above & set(imports(path)), path


def test_every_public_name_loads():
    assert [getattr(dia_agent, name).__name__ for name in dia_agent.__all__] == dia_agent.__all__


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_from_elsewhere(tmp_path, route):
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
    output = run(tmp_path / "env/bin/dia", "demo", cwd=tmp_path).stdout
    assert "embedded MQTT broker" in output and "the truth is 2" in output
    assert "Wrote experiment.toml" in run(tmp_path / "env/bin/dia", "init", cwd=tmp_path).stdout
