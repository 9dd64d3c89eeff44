"""The async agent: the one object that a backend talks to."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self, TypeVar
from uuid import UUID

from .._base import limits
from .._base.errors import DiaError, InputError, LogUnavailableError, shown
from .._base.install import can_analyze, check_can_analyze
from .._base.tasks import shielded
from .._base.values import Time, check_positive
from .._data.audience import Given
from .._data.frames import as_entries
from .._data.selection import Selection
from .._decision.effect import EffectOn
from .._decision.evidence import Gather
from .._decision.judgement import kept_status
from .._decision.progress import Progress
from .._decision.questions import Question
from .._definition.experiment import EVENT_FIELDS, Experiment
from .._definition.requests import REQUEST_FIELDS, Request, Validator
from .._inference.result.estimate import Estimate
from .._log.control import operations
from .._log.db.database import Database
from .._log.db.urls import SqliteFile, parse_url
from .._log.ingest import loads
from .._log.ingest.assignments import not_enrolled
from .._log.ingest.group_commit import ITEMS_A_COMMIT
from .._log.ingest.totals import load_totals
from .._log.ingest.writer import Answer, Writer, in_commits
from .._log.log import Log
from .._log.quality import erasing
from .._log.read.snapshot import snapshot
from .._log.read.status import read_status
from .._results.findings import Finding
from .._results.records import UNAVAILABLE, Assignment, PolicyRecord, Receipt
from .._results.status import Status
from .standing import Standing, is_near
from .waves import Enrolment, Order
from .worker import jobs
from .worker.analyst import Analyst
from .worker.process import WorkerProcess
from .worker.scheduler import Scheduler

T = TypeVar("T")
Id = str | int | UUID
# So many users at once are a job's, which can wait for a redesign, and not a request's.
_A_BATCH = 100
_logger = logging.getLogger("dia_agent")


@dataclass(frozen=True)
class Parts:
    """What an open agent consists of."""

    log: Log
    writer: Writer
    process: WorkerProcess
    scheduler: Scheduler
    standing: Standing
    loop: asyncio.AbstractEventLoop


@dataclass
class _Amendment:
    """Shared by an agent's copies: to open again must not undo what others have amended since."""

    is_due: bool


class Agent:
    """Assigns instruments, records what users did, redesigns the policy and estimates the effect.

    Open it with `async with`, and use it from that event loop. Any number of agents, in any number
    of processes, may share an experiment.

    Args:
        experiment: its definition.
        database: `sqlite:///path` or `postgresql://...`.
        worker: whether it redesigns by itself, and keeps a large log's verdict up to date.
        timeout: seconds to wait for a database that is down, locked or full. Long work goes on.
        on_unavailable: after that wait, `assign` raises or gives the experiment's fallback.
        worker_timeout: seconds after which a silent worker is ended.
        synchronous: SQLite's setting. "normal" is faster, and can lose commits in a power cut.
        amend: on the first opening, store this definition's settings and all that it adds.
    """

    def __init__(
        self,
        experiment: Experiment,
        database: str,
        *,
        worker: bool = True,
        timeout: float = 10.0,
        on_unavailable: Literal["raise", "fallback"] = "raise",
        worker_timeout: float = 300.0,
        synchronous: Literal["full", "normal"] = "full",
        amend: bool = False,
    ) -> None:
        if not isinstance(experiment, Experiment):
            raise InputError(f"experiment is {shown(experiment)}: give a dia_agent.Experiment")
        if on_unavailable not in ("raise", "fallback"):
            raise InputError(
                f'on_unavailable is {shown(on_unavailable)}: give "raise" or "fallback"'
            )
        if on_unavailable == "fallback" and experiment.fallback is None:
            raise InputError('on_unavailable="fallback" needs one: set the experiment\'s fallback')
        if synchronous not in ("full", "normal"):
            raise InputError(f'synchronous is {shown(synchronous)}: give "full" or "normal"')
        # Its lists could be changed behind our back, so keep a copy.
        self._experiment = Experiment.model_validate(dict(experiment))
        self._place, self._timeout = parse_url(database), check_positive(timeout, "timeout")
        self._synchronous, self._is_sqlite = synchronous, isinstance(self._place, SqliteFile)
        self._worker_timeout = check_positive(worker_timeout, "worker_timeout")
        self._worker = worker and can_analyze()
        self._amendment = _Amendment(is_due=amend)
        self._falls_back = on_unavailable == "fallback"
        self._parts: Parts | None = None
        self._is_hurried = False
        """Whether it must close at once, as before a fork."""

    @property
    def experiment(self) -> Experiment:
        """This agent's own definition. The settings of a later version in the log override it."""
        return self._experiment

    async def __aenter__(self) -> Self:
        if self._parts:
            raise DiaError("the agent is open already: enter it once, and share it")
        database = Database(self._place.url, timeout=self._timeout, synchronous=self._synchronous)
        log = Log(database, self._experiment, amend=self._amendment.is_due)
        try:
            await log.state()  # Migrates the log, and checks the definition.
        except BaseException as error:
            if not (self._falls_back and isinstance(error, LogUnavailableError)):
                await log.database.close()
                raise
            _logger.warning("Starting without the log: %s", error)
        self._amendment.is_due &= log.opened is None
        process = WorkerProcess(self._worker_timeout)
        scheduler = Scheduler(log, process, automatic=self._worker)
        standing = Standing(partial(self._answer, Gather()))
        if self._worker:
            scheduler.also_run(Analyst(log, standing).run())
        loop = asyncio.get_running_loop()
        self._parts = Parts(
            log=log,
            writer=Writer(log),
            process=process,
            scheduler=scheduler,
            standing=standing,
            loop=loop,
        )
        return self

    async def __aexit__(self, *raised: object) -> None:
        parts, self._parts = self._parts, None
        if parts:
            self._amendment.is_due &= parts.log.opened is None
            try:
                if not (any(raised) or self._is_hurried):
                    await parts.scheduler.catch_up_if_young()
            finally:
                await shielded(_close(parts))

    async def assign(
        self,
        unit_id: Id,
        covariates: Mapping[str, Any] | None = None,
        *,
        eligible: Iterable[str] | None = None,
    ) -> Assignment:
        """The user's instrument, once it is committed. A user keeps the first one for good.

        Args:
            unit_id: the user's id.
            covariates: what is known of them, by the experiment's names.
            eligible: the instruments that they can get; by default, all.
        """
        parts = self._open()
        request = parts.log.validator.request(unit_id, covariates, eligible)
        (answer,) = await parts.writer.assign((request,))
        return answer if isinstance(answer, Assignment) else self._instead(answer, request)

    async def assign_many(self, users: Iterable[Id | Mapping[str, Any]]) -> list[Assignment]:
        """`assign` for `users`: ids, dicts of its arguments or a frame. A bad one refuses all."""
        parts = self._open()
        outage: LogUnavailableError | None = None

        async def store(requests: Sequence[Request]) -> list[Answer]:
            nonlocal outage
            answers = await parts.writer.assign(requests, outage)
            errors = (one for one in answers if isinstance(one, LogUnavailableError))
            if outage is None and (outage := next(errors, None)):
                self._note_outage(outage)
            return answers

        users = as_entries(users, REQUEST_FIELDS, "covariates", parts.log.experiment.covariates)
        requests = _checked(users, parts.log.validator.request_of)
        if len(requests) >= _A_BATCH:
            await parts.scheduler.catch_up_if_young()
        answers = zip(await in_commits(store, requests), requests, strict=True)
        return [
            answer if isinstance(answer, Assignment) else self._instead(answer, asked, quiet=True)
            for answer, asked in answers
        ]

    async def assign_wave(
        self,
        name: str,
        audience: Iterable[Id | Mapping[str, Any]],
        size: int | None = None,
        *,
        send_at: Time | None = None,
    ) -> list[Assignment]:
        """Enrol a random part of a list's users who are not enrolled yet, after any due redesign.

        Args:
            name: the wave's. The same name gives the same users and instruments again, but for
                those whose instrument the list now rules out.
            audience: the list, in any form that `assign_many` takes.
            size: how many users; by default, what is left of the budget.
            send_at: when the nudges go out, and so when the windows start; by default, now.
        """
        parts, order = self._open(), Order.checked(name, size, send_at)
        await parts.log.state()  # An agent that has started in an outage lacks the log's key.
        listed = await asyncio.to_thread(Given, audience, parts.log.experiment)
        enrolment = Enrolment(parts.log, order, listed, lambda share: None)
        await enrolment.run(parts.scheduler.catch_up)
        given = await enrolment.assignments()
        for finding in (*enrolment.findings, *enrolment.on_withdrawals()):
            _logger.warning("Wave %r: %s", name, finding.message)
        return given

    async def record(
        self,
        unit_id: Id,
        treatment: float | None = None,
        outcome: float | None = None,
        *,
        metrics: Mapping[str, float] | None = None,
        event_id: Id | None = None,
        at: Time | None = None,
    ) -> Receipt:
        """Store a user's `treatment`, their `outcome`, further `metrics`, or several of these.

        Args:
            unit_id: the user's id.
            event_id: makes it safe to send the event again.
            at: when it happened; by default, now.
        """
        parts = self._open()
        event = parts.log.validator.event(unit_id, treatment, outcome, event_id, at, metrics)
        return (await parts.writer.record([event]))[0]

    async def record_many(
        self, events: Iterable[Mapping[str, Any]], *, totals: bool = False
    ) -> list[Receipt]:
        """`record` for `events`: dicts of its arguments, or a frame. A bad one refuses all.

        With `totals`, each is a user's whole value for their window so far, which it replaces.
        """
        parts = self._open()
        entries = as_entries(events, EVENT_FIELDS, "metrics", parts.log.experiment.metrics)
        checked = _checked(entries, partial(parts.log.validator.event_from, is_total=totals))
        if totals and entries is not events and len({(*one.values(),) for one in checked}) > 1:
            _logger.warning(
                "The frame of totals has empty cells, which change nothing. If they stand for 0, "
                "as after a left join, fill them in: or only the others may count."
            )
        if totals and len(checked) > ITEMS_A_COMMIT:
            return await load_totals(parts.log, checked)
        return await in_commits(parts.writer.record, checked)

    async def loaded_through(self, time: Time, values: Sequence[str] | None = None) -> None:
        """Say that all results up to this `time` are recorded, for these `values` or else for all.

        With `wait_for_loads`, windows close only that far. The time never moves back.
        """
        await loads.move(self._open().log, time, values)

    async def reoptimize(self) -> PolicyRecord:
        """Redesign the policy now. Returns once the result is in service, or known not to be."""
        check_can_analyze()
        return await self._open().scheduler.reoptimize()

    async def estimate(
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
        """The effect on the outcome or on a further `metric`, with intervals at this `level`.

        Args:
            effect_modifiers: replace the experiment's for this call.
            only: keeps the users with these values of covariates, as in `{"plan": ["pro"]}`.
            without: nudges or covariates to leave out.
            since: keeps the users who were assigned from this time on.
            until: keeps those who were assigned before it.
            cap: the most that a user's value counts as, in place of the experiment's own cap.
        """
        selection = Selection.checked(only, without, since, until, cap)
        return await self._answer(EffectOn.checked(level, metric, effect_modifiers, selection))

    async def status(self) -> Status:
        """Counts, state and the verdict. On a large log, that is the one that a worker keeps."""
        return (await self._judged())[0]

    async def pause(self, fallback: str | None = None) -> None:
        """Enrol nobody until `resume`. New users get the `fallback`; events still count."""
        await operations.set_phase(self._open().log, "paused", fallback)

    async def resume(self) -> None:
        """Enrol new users again."""
        await operations.set_phase(self._open().log, "running")

    async def stop(self, fallback: str | None = None) -> None:
        """Enrol nobody ever again. New users get the `fallback`; events still count."""
        await operations.set_phase(self._open().log, "stopped", fallback)

    async def pause_instrument(self, instrument: str) -> None:
        """Give this `instrument` to no new user. Those who have it keep it."""
        await operations.set_paused(self._open().log, instrument, paused=True)

    async def resume_instrument(self, instrument: str) -> None:
        """Give a paused `instrument` to new users again."""
        await operations.set_paused(self._open().log, instrument, paused=False)

    async def rollback(self, version: int) -> PolicyRecord:
        """Serve the policy of an earlier `version` (0 is the first) until the next `reoptimize`."""
        return await operations.roll_back(self._open().log, version)

    async def erase(self, unit_id: Id, *, suppress: bool = False) -> bool:
        """Delete all that the log holds of this `unit_id`. False if there was none.

        With `suppress`, they are never enrolled again. The log knows them only by a keyed hash.
        """
        return await erasing.erase(self._open().log, unit_id, suppress=suppress)

    async def _judged(self) -> tuple[Status, tuple[Finding, ...]]:
        """The status, and the findings of the estimate behind its verdict."""
        parts = self._open()
        status, kept = await kept_status(parts.log)
        experiment = parts.log.experiment
        progress = Progress(status, experiment, status.enrolled)
        # A job that has just loaded many users waits for its own worker.
        if kept and (not self._worker or is_near(kept.counts, progress)):
            return kept.applied(status), kept.findings
        if kept:
            progress = replace(progress, status=await read_status(parts.log))
        return await parts.standing.judged(progress, self._timeout)

    async def _answer(self, question: Question[T]) -> T:
        check_can_analyze()
        parts = self._open()
        enrolled, experiment = (await parts.log.state()).enrolled, parts.log.experiment
        needs_trees = experiment.covariates and enrolled >= limits.LEAST_FOR_TREES
        question.metrics(experiment)  # Bad input is refused here, and not as the worker's failure.
        if not (enrolled > limits.LARGE_LOG or needs_trees or question.needs_torch(experiment)):
            data = await snapshot(parts.log, wanted=question.metrics)
            return await asyncio.to_thread(question.answer, data)
        job = partial(jobs.answer, parts.log.database.url, experiment, question)
        return await parts.process.share(question, job)

    def _open(self) -> Parts:
        parts = self._parts
        if parts is None:
            raise DiaError("the agent is not open: use it inside `async with Agent(...) as agent`")
        if parts.loop is not asyncio.get_running_loop():  # A fork's child never has its parent's.
            raise DiaError(
                "the agent was opened in another event loop, or before a fork: open one in each "
                "process and loop, or use SyncAgent"
            )
        return parts

    def _unanswered(
        self,
        error: LogUnavailableError,
        /,
        unit_id: object,
        covariates: object = None,
        *,
        eligible: object = None,
    ) -> Assignment:
        """What `assign` gives in an outage. It needs no event loop."""
        validator = Validator(self._experiment, self._experiment)
        return self._instead(error, validator.request(unit_id, covariates, eligible))

    def _instead(self, error: DiaError, request: Request, *, quiet: bool = False) -> Assignment:
        """The fallback, if the error is an outage and the agent is to give one."""
        if not isinstance(error, LogUnavailableError):
            raise error
        if not quiet:
            self._note_outage(error)
        answer = not_enrolled(self._experiment, request, self._experiment.fallback, UNAVAILABLE)
        if isinstance(answer, InputError):
            raise answer
        return answer

    def _note_outage(self, error: LogUnavailableError) -> None:
        if not self._falls_back:
            raise error
        _logger.warning("Giving the fallback instrument: %s", error)


async def _close(parts: Parts) -> None:
    await parts.scheduler.close()
    parts.standing.close()
    parts.process.close()
    await parts.writer.close()
    await parts.log.database.close()


def _checked(entries: Iterable[object], check: Callable[[object], T]) -> list[T]:
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise InputError(f"{shown(entries)} is not a list of entries: wrap it in a list")
    checked = []
    for index, entry in enumerate(entries):
        try:
            checked.append(check(entry))
        except InputError as error:
            raise InputError(
                f"nothing was stored; in the entry at index {index}, {error}", error.code
            ) from None
    return checked
