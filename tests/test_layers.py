"""The docs' table of layers. Imports inside functions and for type checking count too."""

import ast
import graphlib
import re

import pytest

import dia_agent
from dia_agent._runtime import link

from .services import ROOT


def stated_layers():
    """From the top: the parts in each row of the page's table."""
    page = (ROOT / "docs/explanation/architecture.md").read_text()
    table = page.partition("## Layers")[2].partition("\n## ")[0]
    return [re.findall(r"`(\w+)", cell) for cell in re.findall(r"(?m)^\| (`.*?) \|", table)]


DEPTH = {part: depth for depth, layer in enumerate(stated_layers()) for part in layer}
FOLDERS = {"dia_agent": "dia_agent", "adapters": "dia_agent.adapters"}
SOURCES = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path.read_text()
    for folder, package in FOLDERS.items()
    for path in (ROOT / folder).rglob("*.py")
}
SEAM = "dia_agent._runtime.link"


def imported_names(module, source):
    """The full name of all that a module imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            for alias in node.names:
                yield ".".join([*base, *filter(None, [node.module]), alias.name])


def module_of(name, sources):
    while name:
        for module in (name, f"{name}.__init__"):
            if module in sources:
                return module
        name = name.rpartition(".")[0]
    return None


def part_of(module):
    return module.split(".")[1]


def check_layers(sources):
    modules, parts = {}, {}
    for module, source in sources.items():
        targets = {module_of(name, sources) for name in imported_names(module, source)}
        modules[module] = targets - {None}
        own = part_of(module)
        parts.setdefault(own, set()).update({part_of(one) for one in modules[module]} - {own})
    for graph in (modules, parts):
        graphlib.TopologicalSorter(graph).prepare()
    for part, targets in parts.items():
        assert all(DEPTH[target] > DEPTH[part] for target in targets), (part, targets)


def test_imports_point_down_and_make_no_circle():
    assert {part_of(module) for module in SOURCES} == set(DEPTH)
    check_layers(SOURCES)


def test_the_top_level_is_packages_and_the_tests_mirror_them():
    loose = {path.stem for path in (ROOT / "dia_agent").glob("*.py")}
    assert loose <= {"__init__", *dia_agent.__all__}
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == {part.lstrip("_") for part in set(DEPTH) - loose}


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("_models.data.samples", "from ..policy.policy import Policy"),
        ("_models.policy.policy", "from ..._design import criterion"),
        ("_inference.infer", "from .._design.criterion import summary"),
        ("_log.state", "from .._decision import verdict"),
    ],
)
def test_a_lazy_import_that_breaks_the_layers_is_seen(module, line):
    name = f"dia_agent.{module}"
    with pytest.raises((AssertionError, graphlib.CycleError)):
        check_layers(SOURCES | {name: f"{SOURCES[name]}\ndef lazily():\n    {line}\n"})


def test_the_statistics_know_no_database_broker_event_loop_or_clock():
    foreign = {"asyncio", "sqlalchemy", "sqlite3", "aiomqtt", "time", "datetime"}
    for module, source in SOURCES.items():
        if part_of(module) in ("_design", "_inference", "_models"):
            libraries = {name.split(".")[0] for name in imported_names(module, source)}
            assert not libraries & foreign, module


def test_the_adapters_use_only_the_public_api_and_the_seam():

    public = {f"dia_agent.{name}" for name in (*dia_agent.__all__, "__version__")}
    public |= {f"dia_agent.results.{name}" for name in dia_agent.results.__all__}
    allowed = {"dia_agent", *public, *(f"{SEAM}.{name}" for name in link.__all__)}
    allowed |= {"dia_agent._runtime", "dia_agent._runtime.campaign"}
    for module, source in SOURCES.items():
        if part_of(module) != "adapters":
            continue
        ours = {name for name in imported_names(module, source) if name.startswith("dia_agent")}
        assert not {name for name in ours - allowed if part_of(name) != "adapters"}, module
        borrowed = [
            ast.unparse(node)
            for node in ast.walk(ast.parse(source))
            if isinstance(node, ast.Attribute)
            and node.attr.startswith("_")
            and not node.attr.endswith("__")
            and node.attr != "_replace"  # Public, of a named tuple.
            and ast.unparse(node.value) not in ("self", "os")
        ]
        if module.endswith("mqtt._session"):  # It reaches into aiomqtt and paho, not into us.
            theirs = ("self._client.", "self._paho.", "message.")
            borrowed = [name for name in borrowed if not name.startswith(theirs)]
        assert not borrowed, module
