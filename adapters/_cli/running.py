"""Commands that start things: a new experiment file, the service, a worker and the demo."""

from __future__ import annotations

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

import dia_agent
from dia_agent import InputError

from .options import Database, ExperimentFile, Force, Json
from .terminal import show

Amend = Annotated[bool, typer.Option("--amend", help="Do what `dia amend` does, at the start.")]
WorkerTimeout = Annotated[
    float, typer.Option(envvar="DIA_WORKER_TIMEOUT", help="Seconds until a silent worker is ended.")
]
LogLevel = Annotated[str, typer.Option(envvar="DIA_LOG_LEVEL", help="debug, info or warning.")]


def init(
    file: Annotated[Path, typer.Argument(help="Where to write it.")] = Path("experiment.toml"),
    name: Annotated[str, typer.Option(help="The experiment's name.")] = "membership",
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a commented experiment file."""
    from importlib.resources import files

    from pydantic import ValidationError

    try:
        dia_agent.Experiment(name=name, instruments=["a", "b"], budget=1)
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
    if file.exists() and not force:
        raise InputError(f"{file} exists: choose another name, or replace it with --force")
    if file.is_dir() or not file.parent.is_dir():
        raise InputError(f"{file} is not a file in an existing folder: mend the path")
    if file.is_file():
        with file.open("rb") as old:
            if old.read(6) == b"SQLite":
                raise InputError(f"{file} is a database: choose another name")
    template = (files("dia_agent.adapters._cli") / "experiment.toml").read_text("utf-8")
    file.write_bytes(template.format(name=name, file=re.sub(r"[^\w. -]", "?", file.name)).encode())
    show(
        {"file": str(file)},
        f"Wrote {file}. Edit it, then run `dia serve`, or `dia assign` for a list.",
        as_json=as_json,
    )


def serve(
    experiment: ExperimentFile,
    database: Database,
    broker: Annotated[
        str | None,
        typer.Option(envvar="DIA_BROKER", metavar="URL", help="mqtt://host or mqtts://host"),
    ] = None,
    prefix: Annotated[str, typer.Option(envvar="DIA_PREFIX", help="Of the topics.")] = "dia",
    client_id: Annotated[
        str | None, typer.Option(envvar="DIA_CLIENT_ID", help="Names the broker's session.")
    ] = None,
    share: Annotated[
        str | None, typer.Option(envvar="DIA_SHARE", help="A group that divides the messages.")
    ] = None,
    session_expiry: Annotated[
        int, typer.Option(help="Seconds for which the broker keeps messages after a stop.")
    ] = 7 * 86400,
    worker: Annotated[bool, typer.Option(envvar="DIA_WORKER", help="Re-optimize here.")] = True,
    metrics: Annotated[
        str | None,
        typer.Option(envvar="DIA_METRICS", metavar="[HOST:]PORT", help="Serve Prometheus metrics."),
    ] = None,
    report: Annotated[
        str | None,
        typer.Option(envvar="DIA_REPORT", metavar="[HOST:]PORT", help="Serve the report, live."),
    ] = None,
    worker_timeout: WorkerTimeout = 300,
    amend: Amend = False,
    log_level: LogLevel = "info",
) -> None:
    """Run the agent, the MQTT bridge and the worker until SIGTERM or Ctrl-C."""
    from .service import run_service

    if not (broker or report or metrics):
        raise InputError("there is nothing to serve: give --broker, --report or --metrics")

    async def work() -> None:
        import asyncio

        from ..mqtt import MqttBridge
        from .pages import pages

        agent = dia_agent.Agent(
            dia_agent.Experiment.from_toml(experiment),
            database,
            worker=worker,
            worker_timeout=worker_timeout,
            amend=amend,
        )
        bridge = (
            None
            if not broker
            else MqttBridge(
                agent,
                broker,
                prefix=prefix,
                client_id=client_id,
                share=share,
                session_expiry=session_expiry,
            )
        )
        async with (
            agent,
            bridge or nullcontext(),
            pages(agent, bridge, metrics=metrics, report=report),
        ):
            await asyncio.Future()

    run_service(work, log_level)


def worker(
    experiment: ExperimentFile,
    database: Database,
    once: Annotated[bool, typer.Option("--once", help="Re-optimize now, and exit.")] = False,
    worker_timeout: WorkerTimeout = 300,
    amend: Amend = False,
    log_level: LogLevel = "info",
    as_json: Json = False,
) -> None:
    """Re-optimize whenever it is due, on a host of its own."""
    from dia_agent._runtime.link import check_can_analyze

    from .service import run_service
    from .terminal import progress

    if as_json and not once:
        raise InputError("only one re-optimization has a result for --json: add --once")
    check_can_analyze()

    async def work() -> None:
        import asyncio

        async with dia_agent.Agent(
            dia_agent.Experiment.from_toml(experiment),
            database,
            worker=not once,
            worker_timeout=worker_timeout,
            amend=amend,
        ) as agent:
            if not once:
                await asyncio.Future()
            with progress("Re-optimizing", known=False):
                record = await agent.reoptimize()
        verdict = f"Policy {record.version} is in service" if record.served else "Nothing changed"
        show(record.to_dict(), f"{verdict}: {record.reason}.", as_json=as_json)

    run_service(work, "warning" if once else log_level)


def demo(
    database: Annotated[
        str | None, typer.Option(metavar="URL", help="Default: a temporary SQLite file.")
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Default: an embedded one, if installed.")
    ] = None,
    report: Annotated[Path, typer.Option(help="Where to write it.")] = Path("dia-demo.html"),
    instruments: Annotated[
        int, typer.Option(min=2, max=1000, help="How many, with the control.")
    ] = 6,
    seed: Annotated[int, typer.Option(min=0, help="Of the simulation.")] = 0,
    as_json: Json = False,
) -> None:
    """Send a shop's simulated customers through the real agent, log and worker."""
    from .demo import run_demo
    from .service import run

    result, text = run(run_demo(database, broker, report, instruments, seed))
    show(result, text, as_json=as_json)
