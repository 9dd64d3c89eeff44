"""Keeps a large log's verdict in the log, so that no other process has to read every user."""

from __future__ import annotations

import asyncio
import logging
import time
import uuid
from contextlib import suppress
from functools import partial

from ..._base import limits
from ..._base.errors import DiaError, LogUnavailableError
from ..._decision.evidence import Evidence
from ..._decision.judgement import Judgement
from ..._decision.progress import Progress
from ..._log.control import leases, verdicts
from ..._log.db.drivers import Transaction
from ..._log.log import Log
from ..._log.read.status import read_status
from ..._log.state import State
from ..standing import Counts, Standing, counts_of, is_near

# Seconds. A round is a few queries, and gets a longer rest where counting the users is slow.
_ROUND, _REST = 1.0, 10
# The verdict of a worker that was killed is served for this long. Each renewal is a write.
_LEASE = 30.0
_AFTER_A_FAILURE = 60.0
_logger = logging.getLogger("dia_agent")


class Analyst:
    """One of the agents that have a worker holds the role, and the others stand by."""

    def __init__(self, log: Log, standing: Standing) -> None:
        self._log, self._standing, self._name = log, standing, uuid.uuid4().hex
        self._renewed_at: float | None = None
        self._before: Counts = ()
        """Those of the round before."""
        self._work: tuple[asyncio.Task[Evidence], Progress] | None = None
        self._latest: tuple[Evidence, Progress] | None = None
        """Each with where the experiment stood when it began."""
        self._saved = ""

    async def run(self) -> None:
        """Until it is cancelled."""
        pause = _ROUND
        try:
            while True:
                await asyncio.sleep(pause)
                began = time.monotonic()
                try:
                    await self._round()
                    pause = min(max(_ROUND, _REST * (time.monotonic() - began)), _LEASE / 3)
                except LogUnavailableError:  # The writer reports it.
                    pause = _ROUND
                except Exception as error:
                    _logger.warning("No verdict is kept for other processes: %s", error)
                    await self._resign()
                    pause = _AFTER_A_FAILURE
        finally:
            with suppress(TimeoutError):  # Closing does not wait out an outage for this.
                await asyncio.wait_for(self._resign(), _ROUND)

    async def _round(self) -> None:
        log = self._log
        if self._renewed_at is None and not await log.read(_is_vacant):
            return
        status = await read_status(log)
        progress = Progress(status, log.experiment, status.enrolled)
        if self._renewed_at is None or time.monotonic() - self._renewed_at > _LEASE / 3:
            is_held = await log.write(partial(self._hold, progress))
            self._renewed_at = time.monotonic() if is_held else None
            if not is_held:
                return
        self._gather(progress)
        if self._latest and (text := self._judgement(*self._latest, progress)) != self._saved:
            await log.write(partial(self._save, progress, text))
            self._saved = text

    def _gather(self, progress: Progress) -> None:
        if self._work and self._work[0].done():
            (task, began), self._work = self._work, None
            self._latest = task.result(), began
        # In the midst of an import, an analysis would be out of date at once, and delay a redesign.
        if not self._work and is_near(self._before, progress):
            self._work = self._standing.refresh(progress, may_lag=True), self._standing.began
        self._before = counts_of(progress)

    def _judgement(self, evidence: Evidence, began: Progress, now: Progress) -> str:
        """A pause shows at once. But evidence from mid-run must not be judged as the final one."""
        counts = counts_of(began)
        judged = now if is_near(counts, now) else began
        return Judgement.of(judged, evidence, counts, now.status).to_json()

    async def _hold(self, progress: Progress, tx: Transaction, state: State) -> bool:
        if await leases.acquire(tx, state, verdicts.ANALYST, self._name, _LEASE) is None:
            return False
        if self._renewed_at is None:  # What an earlier holder has left may be from long ago.
            self._saved, self._latest, self._work = "", None, None
            left = Judgement.parsed(await verdicts.current(tx, state))
            if left and not is_near(left.counts, progress):
                await verdicts.save(tx, state, "")
        return True

    async def _save(self, progress: Progress, text: str, tx: Transaction, state: State) -> None:
        if await self._hold(progress, tx, state):
            await verdicts.save(tx, state, text)

    async def _resign(self) -> None:
        was_held, self._renewed_at, self._work = self._renewed_at is not None, None, None
        with suppress(DiaError):  # The lease then runs out by itself.
            if was_held:
                await self._log.write(
                    lambda tx, state: leases.release(tx, state, verdicts.ANALYST, self._name)
                )


async def _is_vacant(tx: Transaction, state: State) -> bool:
    is_large = state.enrolled > limits.LARGE_LOG
    return is_large and not await leases.is_held(tx, state, verdicts.ANALYST)
