"""The arguments that several commands take."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

if TYPE_CHECKING:
    from dia_agent._log.log import Log

T = TypeVar("T")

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


def with_log(
    which: str | None, database: str, work: Callable[[Log], Awaitable[T]], *, read_only: bool
) -> T:
    """Run `work` on an experiment that is already in the log."""
    import asyncio

    from dia_agent._log.log import Log

    from .._files.experiment_file import read_experiment

    is_file = which and (which.lower().endswith(".toml") or "/" in which or Path(which).is_file())
    wanted = read_experiment(Path(which)) if which and is_file else which

    async def run() -> T:
        async with Log.existing(database, wanted, read_only=read_only) as log:
            return await work(log)

    return asyncio.run(run())


def split(values: list[str] | None) -> list[str]:
    """The items of an option that may be repeated, or list them with commas."""
    return [part.strip() for value in values or [] for part in value.split(",") if part.strip()]
