"""The arguments that several commands take."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import dia_agent
from dia_agent import InputError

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
WholeFile = Annotated[str | None, typer.Argument(help="Not needed: all experiments are covered.")]
Database = Annotated[
    str,
    typer.Option(
        envvar="DIA_DATABASE", metavar="URL", help="sqlite:///log.db or postgresql://host/database"
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Level = Annotated[float, typer.Option(help="The intervals' confidence.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]
Encoding = Annotated[str | None, typer.Option(help="Of a text file, such as cp1251.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: . or ,")]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]
_ITEM = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)')\s*(?:,|$)|([^,]+)""")
_ASIDE = "Set data aside"
Only = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COVARIATE=VALUES",
        help="Keep these users, as in plan=pro,basic or spend=0..500",
        rich_help_panel=_ASIDE,
    ),
]
Without = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAMES", help="Nudges or covariates to leave out.", rich_help_panel=_ASIDE
    ),
]
Since = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Keep users assigned from then on.", rich_help_panel=_ASIDE),
]
Until = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Keep users assigned before then.", rich_help_panel=_ASIDE),
]
Cap = Annotated[
    float | None, typer.Option(help="The most that a value counts as.", rich_help_panel=_ASIDE)
]


def set_aside(only: Only, without: Without, since: Since, until: Until, cap: Cap) -> dict[str, Any]:
    """As the arguments of an estimate."""
    chosen: dict[str, Any] = {}
    for entry in only or ():
        name, _, values = (part.strip() for part in entry.partition("="))
        if not (name and values) or name in chosen:
            raise InputError(f"--only is {entry!r}: name each covariate once, as in plan=pro,basic")
        low, is_range, high = values.partition("..")
        ends = {end: value for end, value in (("min", low), ("max", high)) if value}
        chosen[name] = ends if is_range and values[0] not in "\"'" else split([values])
    return {"only": chosen, "without": split(without), "since": since, "until": until, "cap": cap}


def open_reader(
    database: str, which: str | None, progress: Callable[[float], None] | None = None
) -> dia_agent.Reader:
    """`which` is an experiment's name or its file."""
    is_file = which and (which.lower().endswith(".toml") or "/" in which or Path(which).is_file())
    wanted = dia_agent.Experiment.from_toml(which) if which and is_file else which
    return dia_agent.Reader(database, wanted, progress=progress)


def split(values: list[str] | None) -> list[str]:
    """The items of an option that may be repeated, or list them with commas.

    One in quotes may hold a comma.
    """
    parts = (part for value in values or [] for part in _ITEM.findall(value))
    return [item for part in parts if (item := "".join(part).strip())]
