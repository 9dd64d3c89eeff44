"""Commands that change a running experiment. Every process sees the change at its next commit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

import dia_agent
from dia_agent import InputError

from .options import Database, ExperimentFile, Json, Which, WholeFile, open_reader
from .terminal import show

Fallback = Annotated[
    str | None, typer.Option(help="What new users get. Default: the experiment's fallback.")
]
Instrument = Annotated[str | None, typer.Option(help="Only this instrument, not the experiment.")]


def amend(experiment: ExperimentFile, database: Database, as_json: Json = False) -> None:
    """Store the file's settings and all that it adds. A deploy runs this once, before it starts."""
    import asyncio

    from dia_agent._runtime.link import Link

    definition = dia_agent.Experiment.from_toml(experiment)

    async def work() -> tuple[int, tuple[str, ...]]:
        async with dia_agent.Agent(definition, database, worker=False, amend=True) as agent:
            link = Link(agent)
            return (await link.overview()).definition_version, link.amended

    version, changes = asyncio.run(work())
    text = f"Version {version} of {definition.name!r} is in force"
    text += "".join([":", *(f"\n  {line}" for line in changes)]) if changes else ", unchanged."
    show({"version": version, "changes": list(changes)}, text, as_json=as_json)


def pause(
    database: Database,
    experiment: Which = None,
    instrument: Instrument = None,
    fallback: Fallback = None,
    as_json: Json = False,
) -> None:
    """Stop enrolling new users, or stop giving them one instrument."""
    if instrument is not None and fallback is not None:
        raise InputError("--fallback is for pausing the whole experiment: drop it or --instrument")
    with _opened(database, experiment) as (agent, new_fallback):
        if instrument is None:
            agent.pause(fallback or new_fallback)
            _done(agent, "Paused: new users get the fallback.", as_json)
        else:
            agent.pause_instrument(instrument)
            _done(agent, f"Paused {instrument!r} for new users.", as_json)


def resume(
    database: Database,
    experiment: Which = None,
    instrument: Instrument = None,
    as_json: Json = False,
) -> None:
    """Undo a pause."""
    with _opened(database, experiment) as (agent, _):
        if instrument is None:
            agent.resume()
        else:
            agent.resume_instrument(instrument)
        _done(agent, "Resumed.", as_json)


def stop(
    database: Database, experiment: Which = None, fallback: Fallback = None, as_json: Json = False
) -> None:
    """Stop enrolling for good. Outcomes are still recorded."""
    with _opened(database, experiment) as (agent, new_fallback):
        agent.stop(fallback or new_fallback)
        _done(agent, "Stopped: new users get the fallback.", as_json)


def rollback(
    database: Database,
    version: Annotated[int, typer.Option("--to", help="The policy's version; 0 is the first.")],
    experiment: Which = None,
    as_json: Json = False,
) -> None:
    """Serve an earlier policy, and keep it until `dia worker --once`."""
    with _opened(database, experiment) as (agent, _):
        agent.rollback(version)
        text = f"Policy {version} is in service, and stays until `dia worker --once`."
        _done(agent, text, as_json)


def erase(
    database: Database,
    unit_id: Annotated[str, typer.Option(help="The user.")],
    experiment: Which = None,
    suppress: Annotated[
        bool, typer.Option("--suppress", help="Never enrol them again. No id is stored for that.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Delete one user's data from the log."""
    with _opened(database, experiment) as (agent, _):
        found = agent.erase(unit_id, suppress=suppress)
    text = f"Erased {unit_id!r}." if found else f"The log holds nothing on {unit_id!r}."
    text += " They will not be enrolled again." * suppress
    show({"unit_id": unit_id, "erased": found}, text, as_json=as_json)


def vacuum(database: Database, experiment: WholeFile = None, as_json: Json = False) -> None:
    """Write an SQLite file anew, so that no byte of an erased user is left. Writers wait."""
    from dia_agent._runtime.link import vacuum

    vacuum(database)
    show({"vacuumed": True}, "The file holds no trace of deleted rows.", as_json=as_json)


@contextmanager
def _opened(database: str, which: str | None) -> Iterator[tuple[dia_agent.SyncAgent, str | None]]:
    """An agent with the stored definition, and the fallback of a file that names another."""
    given = open_reader(database, which).experiment
    stored = dia_agent.Reader(database, given.name).experiment
    with dia_agent.SyncAgent(stored, database, worker=False) as agent:
        yield agent, None if given.fallback == stored.fallback else given.fallback


def _done(agent: dia_agent.SyncAgent, text: str, as_json: bool) -> None:
    from dia_agent._runtime.link import Link, linked

    status = (linked(agent, Link.large_status) or agent.status()).to_dict() if as_json else {}
    show(status, text, as_json=as_json)
