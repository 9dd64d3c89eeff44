"""Reading an experiment's log without changing it."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, TypeVar

from . import _export as export
from ._errors import InputError, shown
from ._experiment import Experiment
from ._files.output import new_file
from ._inference.estimate import Estimate
from ._log.log import Log
from ._log.snapshot import Snapshot, snapshot
from ._log.status import read_status, with_precision
from ._records import Status
from ._report import Report
from ._values import check_level
from ._worker.jobs import estimate_from

T = TypeVar("T")
# Reading the rows is about this much of the time of an estimate, and of an export.
_READING_SHARE = 0.6


class Reader:
    """An experiment in a log, for reading only. It never creates or changes a database.

    Each call blocks, and sees the log as it is at that moment. There is nothing to close.

    Args:
        database: `sqlite:///path` or `postgresql://...`.
        experiment: its name, or its definition. It can be left out if the log holds only one.
        progress: called with the share that is done, during a call that reads every user.
    """

    def __init__(
        self,
        database: str,
        experiment: str | Experiment | None = None,
        *,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        if not isinstance(experiment, str | Experiment | None):
            raise InputError(f"experiment is {shown(experiment)}: give a name or an Experiment")
        self._database, self._wanted = database, experiment
        self._progress = progress or (lambda share: None)
        name = self.experiment.name  # A wrong URL or name fails here, not at the first use.
        self._wanted = experiment or name

    @property
    def experiment(self) -> Experiment:
        """The definition that was given, or else the stored one, which can open an `Agent`."""

        async def read(log: Log) -> Experiment:
            return log.experiment

        return self._run(read)

    def status(self) -> Status:
        """Counts and state. With a `target_precision` it also estimates, which takes longer."""
        status = self._run(read_status)
        if status.target_precision is None:
            return status
        return with_precision(status, self.estimate())

    def estimate(self, level: float = 0.95) -> Estimate:
        """The effect, from all complete samples."""
        level = check_level(level)
        experiment, data = self._snapshot()
        return estimate_from(data, experiment, level)

    def samples(self) -> dict[str, list[Any]]:
        """Every user, as the columns of an export. pandas, polars and `analyze` take them."""
        experiment, data = self._snapshot(*export.EXTRA_COLUMNS)
        return export.columns(data, experiment, slice(0, len(data.enrolled)))

    def export(
        self,
        file: str | os.PathLike[str] | IO[bytes],
        format: str | None = None,
        *,
        replace: bool = False,
    ) -> int:
        """Write every user to a path or a binary file, and return their number.

        The format is "csv", "jsonl" or "parquet"; by default that of the path's suffix.
        """
        if isinstance(file, str | os.PathLike):
            write = export.writer(format or Path(file).suffix[1:])
            target: Any = new_file(Path(file), replace=replace)
        else:
            write, target = export.writer(format or "csv"), nullcontext(file)

        def progress(share: float) -> None:
            self._progress(_READING_SHARE + (1 - _READING_SHARE) * share)

        with target as output:
            experiment, data = self._snapshot(*export.EXTRA_COLUMNS)
            write(
                output, export.column_types(experiment), export.pieces(data, experiment, progress)
            )
        return len(data.enrolled)

    def report(self, level: float = 0.95) -> Report:
        """The result as one HTML page. A notebook shows it, and its `save` writes it."""
        level = check_level(level)
        experiment, data = self._snapshot()
        estimate = estimate_from(data, experiment, level)
        status = with_precision(self._run(read_status), estimate)
        return Report.of(status, estimate, data)

    def _snapshot(self, *extra: str) -> tuple[Experiment, Snapshot]:
        async def read(log: Log) -> tuple[Experiment, Snapshot]:
            data = await snapshot(log, extra, lambda share: self._progress(_READING_SHARE * share))
            return log.experiment, data

        return self._run(read)

    def _run(self, work: Callable[[Log], Awaitable[T]]) -> T:
        async def opened() -> T:
            async with Log.read_only(self._database, self._wanted) as log:
                return await work(log)

        if not _in_event_loop():
            return asyncio.run(opened())
        with ThreadPoolExecutor(1) as thread:  # As in a notebook, whose own loop is running.
            return thread.submit(asyncio.run, opened()).result()


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
