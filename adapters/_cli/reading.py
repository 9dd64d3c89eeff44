"""Commands that read a log. None creates or changes a database."""

from __future__ import annotations

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dia_agent._errors import InputError

from .options import Database, Force, Json, Level, Which, with_log
from .terminal import estimate_text, new_file, progress, show, table

if TYPE_CHECKING:
    from dia_agent._log.log import Log
    from dia_agent._log.reader import Snapshot
    from dia_agent._records import Status
    from dia_agent._stats.estimate import Estimate


def status(database: Database, experiment: Which = None, as_json: Json = False) -> None:
    """Show the counts, the policy in service and the progress toward the target precision."""
    result = with_log(experiment, database, status_of, read_only=True)
    show(result, _status_text(result), as_json=as_json)


def estimate(
    database: Database, experiment: Which = None, level: Level = 0.95, as_json: Json = False
) -> None:
    """Estimate the effect from the log."""
    result = with_log(experiment, database, lambda log: _estimate(log, level), read_only=True)[0]
    show(result, estimate_text(result), as_json=as_json)


def report(
    database: Database,
    experiment: Which = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: dia-NAME.html")
    ] = None,
    level: Level = 0.95,
    as_json: Json = False,
) -> None:
    """Write the result as one HTML file that needs no network."""
    path, result = with_log(
        experiment, database, lambda log: write_report(log, output, level), read_only=True
    )
    show({"report": str(path), **result.to_dict()}, f"{result}\nWrote {path}", as_json=as_json)


def export(
    database: Database,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file, or - for stdout.")],
    experiment: Which = None,
    form: Annotated[
        str | None, typer.Option("--format", help="csv, jsonl or parquet. Default: by the suffix.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write every user, with all probabilities, to a file that `dia analyze` reads."""
    from dia_agent._log.reader import snapshot

    from .._files import export as exporting

    piped = str(output) == "-"
    chosen = (form or ("csv" if piped else output.suffix[1:])).lower().replace("ndjson", "jsonl")
    if chosen not in exporting.FORMATS:
        raise InputError(f"the format {chosen!r} is unknown: give --format csv, jsonl or parquet")

    async def work(log: Log) -> int:
        target = nullcontext(sys.stdout.buffer) if piped else new_file(output, replace=force)
        with target as file, progress("Exporting") as done:
            data = await snapshot(log, exporting.EXTRA_COLUMNS, lambda share: done(share / 2))
            exporting.export(data, log.experiment, file, chosen, lambda s: done(0.5 + s / 2))
        return len(data.everyone)

    rows = with_log(experiment, database, work, read_only=True)
    if not piped:
        show(
            {"file": str(output), "rows": rows},
            f"Wrote {rows:,} users to {output}",
            as_json=as_json,
        )


async def status_of(log: Log) -> Status:
    from dia_agent._log import operations

    result = await operations.status(log)
    if result.target_precision is None:
        return result
    return operations.with_precision(result, (await _estimate(log, 0.95))[0])


async def write_report(log: Log, path: Path | None, level: float) -> tuple[Path, Estimate]:
    from dia_agent._log import operations

    from .._report import render

    path = path or Path(f"dia-{log.experiment.name}.html")
    # A report is made to be refreshed, but it must not replace a file of another kind.
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} exists and is not HTML: choose a name that ends in .html")
    with new_file(path, replace=True) as file:
        result, data = await _estimate(log, level)
        current = operations.with_precision(await operations.status(log), result)
        file.write(render(current, result, data).encode())
    return path, result


async def _estimate(log: Log, level: float) -> tuple[Estimate, Snapshot]:
    from dia_agent._log.reader import snapshot
    from dia_agent._values import check_level
    from dia_agent._worker.jobs import estimate_from

    level = check_level(level)
    with progress("Estimating") as done:
        data = await snapshot(log, advance=lambda share: done(0.7 * share))
        return estimate_from(data, log.experiment, level), data


def _status_text(status: Status) -> str:
    from dia_agent._stats.estimate import number

    policy = status.policy
    lines = [
        f"{status.name} is {status.state}.",
        f"Users: {status.enrolled:,} enrolled of {status.budget:,}; {status.complete:,} complete.",
        f"Events: {', '.join(f'{count:,} {name}' for name, count in status.events.items())}.",
    ]
    if status.target_precision is not None:
        verdict = "We cannot say yet how many more users it needs."
        if status.precision_reached:
            verdict = "It is reached."
        elif status.users_needed:
            verdict = f"It needs about {status.users_needed:,} more complete samples."
        now, target = number(status.precision or 0, 3), number(status.target_precision)
        lines.append(f"Precision: {now} now, and the target is {target}. {verdict}")
    if status.paused_instruments:
        lines.append(f"Paused instruments: {', '.join(map(repr, status.paused_instruments))}.")
    if status.worker_error:
        lines.append(f"The latest re-optimization failed: {status.worker_error}")
    pinned = ", pinned by a rollback" if status.pinned else ""
    lines.append(f"Policy {policy.version}{pinned}: {policy.reason}.")
    shares = sorted(policy.mean_probabilities.items(), key=lambda pair: -pair[1])
    rows = [(name, f"{share:.1%}") for name, share in shares[:12]]
    if rest := shares[12:]:
        rows.append((f"{len(rest)} more", f"{sum(share for _, share in rest):.1%}"))
    return "\n".join([*lines, table(rows)])
