"""The `dia` command. Commands import what they need when they run, so that `--help` is quick."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dia_agent import DiaError, InputError, __version__

from . import analysis, campaign, operating, reading, running
from .terminal import complain, say

app = typer.Typer(
    help="Adaptive experiments for treatments that users can only be nudged into.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PANELS: dict[str, list[Callable[..., None]]] = {
    "Start": [running.demo, analysis.plan, running.init],
    "Run": [running.serve, running.worker],
    "Run a campaign": [campaign.assign, campaign.record, campaign.loaded],
    "Read": [reading.status, reading.estimate, reading.report, reading.export, analysis.analyze],
    "Operate": [
        operating.amend,
        operating.pause,
        operating.resume,
        operating.stop,
        operating.rollback,
        operating.erase,
        operating.vacuum,
        reading.backup,
    ],
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)

_LIST_OPTIONS = (
    "--instrument",
    "--numeric",
    "--covariates",
    "--effect-modifiers",
    "--categorical",
    "--uptake",
    "--costs",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"dia-agent {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        app(_spread_lists(sys.argv[1:]), prog_name="dia")
    except Exception as error:
        if os.environ.get("DIA_DEBUG"):
            raise
        if isinstance(error, ModuleNotFoundError) and not isinstance(error, DiaError):
            error = DiaError(f"{error}: install dia-agent with all its dependencies")
        expected = isinstance(error, DiaError | OSError)
        complain(str(error) if expected else f"{error!r}. Set DIA_DEBUG=1 for the traceback.")
        sys.exit(2 if isinstance(error, InputError) else 1)


def _spread_lists(arguments: list[str]) -> list[str]:
    """Lets `--covariates a b` stand for `--covariates a --covariates b`."""
    spread: list[str] = []
    for argument in arguments:
        if len(spread) > 1 and spread[-2] in _LIST_OPTIONS and not argument.startswith("-"):
            is_the_file = Path(argument).suffix and os.path.isfile(argument)
            spread += [] if is_the_file else [spread[-2]]
        spread.append(argument)
    return spread
