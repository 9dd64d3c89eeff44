"""A campaign's two jobs on files: from a list to a send list, and from results into the log.

Like `link`, it is a seam for the commands. It is apart from that because it loads pyarrow.
"""

from __future__ import annotations

import asyncio
import re
import tempfile
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from copy import copy
from functools import partial
from typing import IO

import numpy as np

from .._base.display import moment, when
from .._base.errors import InputError
from .._data.audience import Listed
from .._data.files.data_file import DataFile
from .._data.files.listing import Listing
from .._data.files.results import Columns, Results, read_results
from .._definition.experiment import Experiment
from .._definition.requests import Event, Reject
from .._log import assignments, events, loads
from .._log.batches import ITEMS_A_COMMIT
from .._log.drivers import Transaction
from .._log.log import Log
from .._log.state import State
from .._models.samples import Array, spaced
from .._output.files import new_file
from .._output.send_list import SendList
from .._results.campaign import Loaded, Sent
from .._results.findings import Finding, warning
from .._results.records import Receipt
from .agent import Agent
from .waves import GIVE_WAY, RESPELT, Enrolment, Order, Progress, mixed_up

__all__ = ["Columns", "Order", "assign_file", "new_file", "record_file"]
# Seconds. A job can wait longer for the log than a caller in a request can.
_TIMEOUT = 60
_A_READ, _NAMED_ROWS = 20_000, 20
# To read this many users in their order takes about as long as to look one up by their id.
_IN_ORDER = 3
_OUTSIDE = ("late", "before_assignment")


@asynccontextmanager
async def _opened(
    experiment: Experiment, database: str, *, dry: bool
) -> AsyncIterator[tuple[Log, Agent | None]]:
    """A dry run has no agent. It goes by an empty log if the experiment is yet to be created."""
    if not dry:
        async with Agent(experiment, database, worker=False, timeout=_TIMEOUT) as agent:
            yield agent._open().log, agent
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            async with Log.read_only(database, experiment.name):
                pass
        except InputError as error:
            if error.code != "no_log":
                raise
            async with Agent(experiment, database := f"sqlite:///{folder}/log.db", worker=False):
                pass
        async with Log.read_only(database, experiment) as log:
            yield log, None


async def assign_file(
    experiment: Experiment,
    database: str,
    *,
    file: DataFile,
    id_column: str,
    eligible: Sequence[tuple[str | None, str]],
    order: Order,
    output: tuple[IO[bytes], str] | None,
    progress: Progress,
) -> Sent:
    """The `output` is a file and its format. Without one, it is a dry run."""
    listing = Listing(file, [id_column, *(column for _, column in eligible)])
    audience = Listed(listing, experiment, id_column, eligible)
    send_list = output and SendList(listing, id_column, *output)
    async with _opened(experiment, database, dry=output is None) as (log, agent):
        enrolment = Enrolment(log, order, audience, lambda share: progress(0.2 + 0.7 * share))
        if agent:
            await enrolment.run(agent._open().scheduler.catch_up)
        else:
            rows, _ = await enrolment.choose()
            await enrolment.review(rows)
        counts, unlisted = Counter[str](), 0
        async for members in enrolment.members():
            places = enrolment.rows_of(list(members.unit_id))
            counts.update(members.instrument)
            unlisted += int((places < 0).sum())
            if send_list:
                send_list.add(members.unit_id, members.instrument, places)
    if send_list:
        send_list.write()
    text = (
        f"{unlisted:,} of the wave's users are no longer in the list, so their columns are empty."
    )
    new, start = enrolment.new_users if agent else len(rows), (enrolment.wave or order).send_at
    return Sent(
        wave=order.name,
        listed=len(audience.rows),
        users=counts.total() + new * (agent is None),
        new=new,
        send_at=None if start is None else moment(start),
        instruments=dict(counts.most_common()),
        findings=[
            *audience.findings,
            *enrolment.findings,
            *[warning("wave_unlisted", text)] * bool(unlisted),
        ],
    )


async def record_file(
    experiment: Experiment,
    database: str,
    *,
    file: DataFile,
    columns: Columns,
    through: str | None,
    dry: bool,
    progress: Progress,
) -> Loaded:
    """Good rows are stored even beside bad ones, but only a load without any moves the time."""
    async with _opened(experiment, database, dry=dry) as (log, _):
        state = await log.state()
        time = None if through is None else loads.checked_time(through, state.now)
        results = await asyncio.to_thread(
            read_results, file, columns, log.experiment, log.validator
        )
        summary = Loaded(values=results.values, findings=results.findings)
        summary.not_enrolled, summary.without_value = results.without_id, results.without_value
        progress(0.2)
        arrivals = await _arrivals(log, results, state.last_seq)
        unknown = np.flatnonzero(arrivals == 0)
        ids = {results.entries[index].unit_id for index in unknown[spaced(len(unknown), RESPELT)]}
        suspect = await mixed_up(log, [*filter(None, ids)], "Their rows do not count.")
        summary.findings += suspect
        # A stranger's bad row is no loss, and must not push the others out of the rejects.
        is_moot = np.zeros(len(arrivals), bool)
        is_moot[unknown] = [_is_a_stranger_s_reject(results.entries[index]) for index in unknown]
        summary.not_enrolled += int(is_moot.sum())

        async def store(places: list[int], tx: Transaction, state: State) -> list[Receipt]:
            some, span = [results.entries[index] for index in places], arrivals[places]
            among = range(span[0], span[-1] + 1) if span[0] else range(0)
            among = among if len(among) <= _IN_ORDER * len(some) else range(0)
            state = copy(state) if dry else state
            return await events.record(log, tx, state, some, dry=dry, among=among)

        # In the log's own order, each commit rewrites a few pages and not thousands.
        order, problems = np.argsort(arrivals, kind="stable"), []
        order = order[~is_moot[order]]
        for start in range(0, len(order), ITEMS_A_COMMIT):
            places = order[start : start + ITEMS_A_COMMIT].tolist()
            work = partial(store, places)
            receipts = await (log.read(work) if dry else log.write(work))
            are_enrolled = (arrivals[places] > 0).tolist()
            for index, receipt, is_enrolled in zip(places, receipts, are_enrolled, strict=True):
                if _count(summary, results.entries[index], receipt, is_enrolled):
                    problems.append((results.lines[index], receipt.reason or ""))
            progress(0.3 + 0.7 * start / len(order))
            await asyncio.sleep(GIVE_WAY)
        summary.problems = [*dict.fromkeys(map(_by_line, sorted(problems)[:_NAMED_ROWS]))]
        misses_everybody = state.last_seq > 0 and not arrivals.any()
        if summary.refused:
            summary.failure = f"{summary.refused:,} of the rows were refused"
        elif time is not None and misses_everybody and (columns.are_totals or suspect):
            summary.failure = "no row is of an enrolled user"
        elif time is not None:
            latest, findings = await log.read(partial(_on_the_time, log, results.values, time))
            summary.loaded_through, summary.findings = moment(latest), summary.findings + findings
            if not dry:
                await loads.move(log, time, results.values)
    return summary


async def _arrivals(log: Log, results: Results, last: int) -> Array:
    """Of each entry's user, or 0. `last` is the latest of all."""
    found = dict.fromkeys((entry.unit_id or "" for entry in results.entries), 0)
    if last <= _IN_ORDER * len(found):
        pages = (range(low, low + _A_READ) for low in range(1, last + 1, _A_READ))
        reads = [partial(assignments.arrivals_among, page) for page in pages]
    else:
        ids = [*found]
        lists = (ids[start : start + _A_READ] for start in range(0, len(ids), _A_READ))
        reads = [partial(assignments.arrivals, some) for some in lists]
    for read in reads:
        found.update((unit, seq) for unit, seq in (await log.read(read)).items() if unit in found)
    return np.array([found[entry.unit_id or ""] for entry in results.entries], int)


def _is_a_stranger_s_reject(entry: Event | Reject) -> bool:
    return isinstance(entry, Reject) and entry.code != "bad_unit_id"


def _count(summary: Loaded, entry: Event | Reject, receipt: Receipt, is_enrolled: bool) -> bool:
    """True if it was refused."""
    if isinstance(entry, Reject) or (is_enrolled and receipt.status == "conflict"):
        summary.refused += 1
        summary.reasons[receipt.code or ""] += 1
        return True
    if not is_enrolled:
        summary.not_enrolled += 1
    elif receipt.code in _OUTSIDE:
        summary.outside_window += 1
    elif receipt.status == "duplicate":
        summary.unchanged += 1
    else:
        summary.stored += 1
    return False


def _by_line(problem: tuple[int, str]) -> str:
    line, reason = problem
    return reason if re.match(r"rows? \d", reason) else f"row {line}: {reason}"


async def _on_the_time(
    log: Log, values: list[str], time: float, tx: Transaction, state: State
) -> tuple[float, list[Finding]]:
    """How far these values will then be loaded, and what to know of that."""
    if not state.waits_for_loads:
        text = "Windows close by the clock, whatever is loaded: set wait_for_loads = true."
        return time, [warning("loads_ignored", text)]
    loaded = await loads.loaded(log.experiment, tx, state)
    latest = min(loaded.get(name, 0) for name in values)
    text = (
        f"Results were loaded through {when(moment(latest))} already, and that time stays. If this "
        "file has older totals, they have replaced the newer ones: load those again."
    )
    return max(latest, time), [warning("load_older", text)] * (latest > time)
