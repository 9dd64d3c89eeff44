"""The commands of a campaign: a list goes out as a wave, and results come back from a warehouse."""

from __future__ import annotations

import gc
import sys
from collections.abc import Coroutine
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

import dia_agent
from dia_agent import InputError

from .options import Database, Decimal, Encoding, ExperimentFile, Json, Sheet, split
from .terminal import progress, say, show

T = TypeVar("T")
# New objects between two searches for cycles.
_RARELY = 1_000_000
File = Annotated[Path, typer.Argument(help="CSV, xlsx, JSON Lines or Parquet, or - for stdin.")]
IdColumn = Annotated[str, typer.Option("--id", metavar="COLUMN", help="The users' ids.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Say what it would do, and change nothing.")
]
Column = str | None


def assign(
    experiment: ExperimentFile,
    file: File,
    database: Database,
    wave: Annotated[str, typer.Option(help="Its name. The same name gives the same send list.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The send list: csv, jsonl, parquet or -.")
    ] = Path("-"),
    id_column: IdColumn = "unit_id",
    size: Annotated[int | None, typer.Option(help="Default: what is left of the budget.")] = None,
    send_at: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the windows start. Default: now.")
    ] = None,
    eligible: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NUDGE=]COLUMN", help="Who can get a nudge, or a column that lists theirs."
        ),
    ] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUES", help="Only these values allow a nudge. * is any filled cell."
        ),
    ] = None,
    dry_run: DryRun = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
) -> None:
    """Enrol a random part of a list as a wave, and write who is to get what."""
    from dia_agent._runtime import campaign

    definition = dia_agent.Experiment.from_toml(experiment)
    order, is_piped = campaign.Order.checked(wave, size, send_at), str(output) == "-"
    if output.exists() and any(one.exists() and output.samefile(one) for one in (file, experiment)):
        raise InputError(f"{output} is an input too: choose another name for the send list")
    target: Any = nullcontext(sys.stdout.buffer)
    if not (is_piped or dry_run):
        target = campaign.new_file(output, replace=True)
    pairs = [entry.rpartition("=") for entry in split(eligible)]
    with target as opened, progress("Assigning") as done:
        job = campaign.assign_file(
            definition,
            database,
            file=dia_agent.DataFile(file, encoding=encoding, decimal=decimal, sheet=sheet),
            id_column=id_column,
            eligible=[(nudge or None, column) for nudge, _, column in pairs],
            allowed=_allowed(allow),
            order=order,
            output=None if dry_run else (opened, output.suffix[1:] or "csv"),
            progress=done,
        )
        sent = _run(job)
    written = "" if is_piped or dry_run else f"\nWrote {output}"
    _tell(sent, dry_run, written, as_json=as_json, aside=is_piped and not dry_run)


def record(
    experiment: ExperimentFile,
    file: File,
    database: Database,
    id_column: IdColumn = "unit_id",
    treatment: Annotated[Column, typer.Option(metavar="COLUMN", help="What the user did.")] = None,
    outcome: Annotated[Column, typer.Option(metavar="COLUMN", help="What came of it.")] = None,
    metric: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=COLUMN]", help="A further metric.")
    ] = None,
    at: Annotated[Column, typer.Option(metavar="COLUMN", help="When each event happened.")] = None,
    event_id: Annotated[Column, typer.Option(metavar="COLUMN", help="Each event's id.")] = None,
    totals: Annotated[
        bool, typer.Option("--totals", help="Each row is a user's whole value so far.")
    ] = False,
    through: Annotated[
        str | None, typer.Option(metavar="TIME", help="These values are complete up to then.")
    ] = None,
    empty: Annotated[
        str | None, typer.Option(metavar="zero|unknown", help="What an empty cell means.")
    ] = None,
    zone: Annotated[
        str | None, typer.Option(help="Of times that name none, such as Europe/Berlin or -08:00.")
    ] = None,
    dry_run: DryRun = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
) -> None:
    """Load a file of events or of totals into the log."""
    from dia_agent._runtime import campaign

    named = {"treatment": treatment, "outcome": outcome}
    named |= {one.partition("=")[0]: one.rpartition("=")[2] for one in split(metric)}
    values = {name: column for name, column in named.items() if column}
    with progress("Recording") as done:
        job = campaign.record_file(
            dia_agent.Experiment.from_toml(experiment),
            database,
            file=dia_agent.DataFile(file, encoding=encoding, decimal=decimal, sheet=sheet),
            columns=campaign.Columns(id_column, values, at, event_id, totals),
            through=through,
            empty=empty,
            zone=zone,
            dry=dry_run,
            progress=done,
        )
        summary = _run(job)
    _tell(summary, dry_run, as_json=as_json)
    if summary.failure:
        stays = ", so the loaded time stays where it was" * bool(through)
        remedy = "Check the file and its ids. If nothing happened, say so with `dia loaded`."
        if summary.problems:
            remedy = f"The first: {summary.problems[0]}\nMend or delete them, and load it again."
        raise InputError(f"{summary.failure}{stays}. {remedy}")


def loaded(
    experiment: ExperimentFile,
    database: Database,
    through: Annotated[str, typer.Option(metavar="TIME", help="Results are complete up to then.")],
    values: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Such as treatment. Default: all.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Say how far results are loaded, for values that do not come through `dia record`."""
    definition, names = dia_agent.Experiment.from_toml(experiment), split(values) or None
    with dia_agent.SyncAgent(definition, database, worker=False) as agent:
        agent.loaded_through(through, names)
    show(
        {"through": through, "values": names},
        f"Loaded through {through} at least.",
        as_json=as_json,
    )


def _allowed(entries: list[str] | None) -> dict[str, list[str]]:
    """No value at all stands for an empty cell."""
    allowed: dict[str, list[str]] = {}
    for entry in entries or ():
        column, has_values, values = entry.partition("=")
        if not (column and has_values):
            raise InputError(f"--allow is {entry!r}: give a column's values, as in sms=yes,active")
        allowed.setdefault(column, []).extend(split([values]) or [""])
    return allowed


def _run(job: Coroutine[Any, Any, T]) -> T:
    """Python's search for cycles would take a third of the time, and rows have none."""
    from .service import run

    usual = gc.get_threshold()
    gc.set_threshold(_RARELY)
    try:
        return run(job)
    finally:
        gc.set_threshold(*usual)


def _tell(result: Any, dry: bool, more: str = "", *, as_json: bool, aside: bool = False) -> None:
    """`aside` is on standard error, since the output has standard output."""
    text = "A dry run: nothing was changed.\n" * dry + str(result) + more
    fields = result.to_dict() | {"dry_run": dry}
    show(fields, text, as_json=as_json, stream=sys.stderr if aside else None)
    for finding in result.findings:
        kind = "Note" if finding.severity == "note" else "Warning"
        say(f"{kind}: {finding.message}", sys.stderr)
