"""The arguments that several commands take."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import dia_agent

ExperimentFile = Annotated[
    Path, typer.Argument(envvar="DIA_EXPERIMENT", help="The experiment's TOML file.")
]
Which = Annotated[
    str | None,
    typer.Argument(
        envvar="DIA_EXPERIMENT",
        help="The experiment's TOML file or its name. Not needed if the log holds only one.",
    ),
]
Database = Annotated[
    str,
    typer.Option(
        envvar="DIA_DATABASE", metavar="URL", help="sqlite:///log.db or postgresql://host/database"
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Level = Annotated[float, typer.Option(help="The intervals' confidence.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


def open_reader(
    database: str, which: str | None, progress: Callable[[float], None] | None = None
) -> dia_agent.Reader:
    """`which` is an experiment's name or its file."""
    is_file = which and (which.lower().endswith(".toml") or "/" in which or Path(which).is_file())
    wanted = dia_agent.Experiment.from_toml(which) if which and is_file else which
    return dia_agent.Reader(database, wanted, progress=progress)


def split(values: list[str] | None) -> list[str]:
    """The items of an option that may be repeated, or list them with commas."""
    return [part.strip() for value in values or [] for part in value.split(",") if part.strip()]
