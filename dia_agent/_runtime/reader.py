"""Reading an experiment's log without changing it."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeVar

from .._base.errors import InputError, shown
from .._base.install import can_analyze, check_can_analyze
from .._base.threads import forks_unannounced, outlast_threads, run_aside, under_gevent
from .._base.values import Time, check_level
from .._data.selection import Selection
from .._decision.effect import EffectOn
from .._decision.evidence import Gather, too_early
from .._decision.judgement import Judgement, kept_status
from .._decision.look import Asked, look
from .._decision.questions import Question
from .._decision.verdict import with_verdict
from .._definition.experiment import Experiment
from .._inference.result.estimate import Estimate
from .._log.log import Log
from .._log.read.snapshot import Snapshot, snapshot
from .._output import export
from .._output.files import new_file
from .._output.report.page import Report, report_of
from .._results.status import Status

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
            return log.own

        return self._run(read)

    def status(self) -> Status:
        """Counts, state and the verdict. A running worker may have it ready."""
        status, kept, experiment = self._run(_status)
        if kept:
            return kept.applied(status)
        if evidence := too_early(status, experiment):
            return with_verdict(status, experiment, evidence)
        if not can_analyze():
            return status
        gather = Gather()
        data = self._look(lambda experiment: [gather])
        return with_verdict(data.status, data.experiment, gather.answer(data))

    def estimate(
        self,
        level: float = 0.95,
        *,
        metric: str | None = None,
        effect_modifiers: Sequence[str] | None = None,
        only: Mapping[str, Any] | None = None,
        without: Sequence[str] | None = None,
        since: Time | None = None,
        until: Time | None = None,
        cap: float | None = None,
    ) -> Estimate:
        """As `Agent.estimate`: at this `level`, for a `metric`, with these `effect_modifiers`.

        `only`, `without`, `since`, `until` and `cap` set data aside, as they do there.
        """
        selection = Selection.checked(only, without, since, until, cap)
        return self._answer(EffectOn.checked(level, metric, effect_modifiers, selection))

    def samples(self) -> dict[str, list[Any]]:
        """Every user, as the columns of an export. pandas, polars and `analyze` take them."""
        data = self._run(self._everything)
        return export.columns(data, slice(0, len(data.enrolled)))

    def export(
        self,
        file: str | os.PathLike[str] | IO[bytes],
        format: str | None = None,
        *,
        replace: bool = False,
    ) -> int:
        """Write every user to a `file`, which is a path or binary, and return their number.

        The `format` is "csv", "jsonl" or "parquet"; by default that of the path's suffix.
        An existing file is an error, unless `replace` is true.
        """
        if isinstance(file, str | os.PathLike):
            write = export.writer(format or Path(file).suffix[1:])
            target: Any = new_file(Path(file), replace=replace)
        else:
            write, target = export.writer(format or "csv"), nullcontext(file)

        def progress(share: float) -> None:
            self._progress(_READING_SHARE + (1 - _READING_SHARE) * share)

        with target as output:
            data = self._run(self._everything)
            write(output, export.column_types(data.experiment), export.pieces(data, progress))
        return len(data.enrolled)

    def report(
        self,
        level: float = 0.95,
        *,
        only: Mapping[str, Any] | None = None,
        without: Sequence[str] | None = None,
        since: Time | None = None,
        until: Time | None = None,
        cap: float | None = None,
    ) -> Report:
        """The result at this `level` as one HTML page. A notebook shows it; `save` writes it.

        `only`, `without`, `since`, `until` and `cap` set data aside, as in `Agent.estimate`. The
        verdict is then that of the rest. The cap is for the outcome alone.
        """
        check_can_analyze()
        selection = Selection.checked(only, without, since, until, cap)
        question = EffectOn(check_level(level), selection=selection)
        is_usual = question.level == EffectOn.level
        gather = Gather(replace(question, level=EffectOn.level, predicts=is_usual))
        further = replace(question, selection=replace(selection, cap=None))

        def of_metrics(experiment: Experiment) -> list[EffectOn]:
            names = (name for name, metric in experiment.metrics.items() if not metric.guardrail)
            return [replace(further, metric=name) for name in names]

        data = self._look(lambda experiment: [gather, *of_metrics(experiment)])
        status, experiment, evidence = data.status, data.experiment, gather.answer(data)
        estimate = evidence.estimate if is_usual else question.answer(data)
        status = with_verdict(status, experiment, too_early(status, experiment) or evidence)
        metrics = [one.answer(data) for one in of_metrics(experiment)]
        return report_of(status, estimate, metrics, data, selection)

    def _answer(self, question: Question[T]) -> T:
        check_can_analyze()
        return question.answer(self._look(lambda experiment: [question]))

    def _look(self, asked: Asked) -> Snapshot:
        return self._run(lambda log: look(log, asked, self._while_reading))

    async def _everything(self, log: Log) -> Snapshot:
        extra, progress = export.EXTRA_COLUMNS, self._while_reading
        return await snapshot(log, extra, progress, wanted=lambda experiment: experiment.metrics)

    def _while_reading(self, share: float) -> None:
        self._progress(_READING_SHARE * share)

    def _run(self, work: Callable[[Log], Awaitable[T]]) -> T:
        async def opened() -> T:
            async with Log.read_only(self._database, self._wanted) as log:
                return await work(log)

        try:
            if _in_event_loop() or under_gevent():  # As in a notebook, whose own loop is running.
                return run_aside(opened).result()
            return asyncio.run(opened())
        finally:
            if forks_unannounced():
                outlast_threads()


async def _status(log: Log) -> tuple[Status, Judgement | None, Experiment]:
    async def reads() -> tuple[Status, Judgement | None, Experiment]:
        return *await kept_status(log), log.experiment

    return await log.in_one_moment(reads)


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
