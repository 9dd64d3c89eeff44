"""Commands that change a running experiment. Every process sees the change at its next commit."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated

import typer

from dia_agent._errors import InputError

from .options import Database, Json, Which, with_log
from .terminal import show

if TYPE_CHECKING:
    from dia_agent._log.log import Log
    from dia_agent._records import Status

Fallback = Annotated[
    str | None, typer.Option(help="What new users get. Default: the experiment's fallback.")
]
Instrument = Annotated[str | None, typer.Option(help="Only this instrument, not the experiment.")]


def pause(
    database: Database,
    experiment: Which = None,
    instrument: Instrument = None,
    fallback: Fallback = None,
    as_json: Json = False,
) -> None:
    """Stop enrolling new users, or stop giving them one instrument."""
    from dia_agent._log.operations import set_paused, set_phase

    if instrument is None:
        done = "Paused: new users get the fallback."
        _operate(
            experiment, database, lambda log: set_phase(log, "paused", fallback), done, as_json
        )
    elif fallback is None:
        done = f"Paused {instrument!r} for new users."
        _operate(
            experiment, database, lambda g: set_paused(g, instrument, paused=True), done, as_json
        )
    else:
        raise InputError("--fallback is for pausing the whole experiment: drop it or --instrument")


def resume(
    database: Database,
    experiment: Which = None,
    instrument: Instrument = None,
    as_json: Json = False,
) -> None:
    """Undo a pause."""
    from dia_agent._log.operations import set_paused, set_phase

    def change(log: Log) -> Awaitable[None]:
        if instrument is None:
            return set_phase(log, "running")
        return set_paused(log, instrument, paused=False)

    _operate(experiment, database, change, "Resumed.", as_json)


def stop(
    database: Database, experiment: Which = None, fallback: Fallback = None, as_json: Json = False
) -> None:
    """Stop enrolling for good. Outcomes are still recorded."""
    from dia_agent._log.operations import set_phase

    done = "Stopped: new users get the fallback."
    _operate(experiment, database, lambda log: set_phase(log, "stopped", fallback), done, as_json)


def rollback(
    database: Database,
    version: Annotated[int, typer.Option("--to", help="The policy's version; 0 is uniform.")],
    experiment: Which = None,
    as_json: Json = False,
) -> None:
    """Serve an earlier policy, and keep it until `dia worker --once`."""
    from dia_agent._log.policies import roll_back

    def change(log: Log) -> Awaitable[object]:
        return log.write(lambda tx, state: roll_back(tx, state, version))

    done = f"Policy {version} is in service, and stays until `dia worker --once`."
    _operate(experiment, database, change, done, as_json)


def erase(
    database: Database,
    unit_id: Annotated[str, typer.Option(help="The user.")],
    experiment: Which = None,
    as_json: Json = False,
) -> None:
    """Delete one user's data from the log."""
    from dia_agent._log import operations

    found = with_log(experiment, database, lambda g: operations.erase(g, unit_id), read_only=False)
    text = f"Erased {unit_id!r}." if found else f"The log holds nothing on {unit_id!r}."
    show({"unit_id": unit_id, "erased": found}, text, as_json=as_json)


def _operate(
    experiment: str | None,
    database: str,
    change: Callable[[Log], Awaitable[object]],
    done: str,
    as_json: bool,
) -> None:
    from dia_agent._log import operations

    async def work(log: Log) -> Status:
        await change(log)
        return await operations.status(log)

    show(with_log(experiment, database, work, read_only=False), done, as_json=as_json)
