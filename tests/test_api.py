"""The API explains itself: its types can be named, and `help()` describes all of it."""

import dataclasses
import inspect
import re
import subprocess
import sys
import typing

import pydantic
import pytest
import torch

import dia_agent
from dia_agent import Agent, SyncAgent
from dia_agent.adapters.mqtt import MqttBridge

MODULES = dia_agent, dia_agent.results, dia_agent.worlds
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: one for name, one in PUBLIC.items() if not inspect.ismodule(one)}
PUBLIC["MqttBridge"] = MqttBridge


def is_ours(one):
    return (getattr(one, "__module__", "") or "").startswith("dia_agent")


def methods(cls):
    members = inspect.getmembers(cls)
    members = ((name, one.fget if isinstance(one, property) else one) for name, one in members)
    return [one for name, one in members if name[0] != "_" and callable(one) and is_ours(one)]


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def hints(one):
    found = typing.get_type_hints(one, localns={"Tensor": torch.Tensor})
    return [hint for name, hint in found.items() if name[0] != "_"]


def types_in(hint):
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    own = [hint] if inspect.isclass(hint) and is_ours(hint) else []
    return own + [one for part in parts for one in types_in(part)]


def undescribed(one):
    """The arguments or fields that its docstring does not name."""
    text = inspect.getdoc(one) or ""
    if inspect.isclass(one) and issubclass(one, pydantic.BaseModel):
        names = [name for name in one.model_fields if one.model_fields[name].description]
        assert names == list(one.model_fields)
    elif inspect.isclass(one) and not (is_ours(one.__init__) or hasattr(one, "_fields")):
        names = []
    else:
        names = [name for name in arguments(one) if name[0] != "_"]
    lacking = [name for name in names if not re.search(rf"(?m)`{name}`|^ +{name}: \S", text)]
    return lacking if text and not text.startswith(f"{one.__name__}(") else ["everything"]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_field_is_described(name):
    parts = [PUBLIC[name], *(methods(PUBLIC[name]) if inspect.isclass(PUBLIC[name]) else ())]
    assert not {part.__name__: undescribed(part) for part in parts if undescribed(part)}


def test_a_missing_description_is_seen():
    @dataclasses.dataclass
    class Half:
        """Only `first` is named."""

        first: int
        second: int

    Half.__init__.__module__ = "dia_agent"
    assert undescribed(Half) == ["second"]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_type_that_it_takes_or_gives_is_public(name):
    one = PUBLIC[name]
    parts = [one, *methods(one)] if inspect.isclass(one) else [one]
    if inspect.isclass(one) and is_ours(one.__init__) and not dataclasses.is_dataclass(one):
        parts.append(one.__init__)
    used = {found for part in parts for hint in hints(part) for found in types_in(hint)}
    assert used <= set(PUBLIC.values())


def test_both_agents_take_and_describe_the_same_arguments():
    assert inspect.signature(SyncAgent) == inspect.signature(Agent)
    assert SyncAgent.__doc__.partition("Args:")[2] == Agent.__doc__.partition("Args:")[2]


def test_the_submodules_are_attributes_and_load_no_torch():
    source = (
        "import sys, dia_agent; dia_agent.worlds.flu(), dia_agent.results.Plan; "
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", source]).returncode == 0
