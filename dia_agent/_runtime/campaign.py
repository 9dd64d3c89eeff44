"""A campaign's two jobs on files: from a list to a send list, and from results into the log.

Like `link`, it is a seam for the commands. It is apart from that because it loads pyarrow.
"""

from __future__ import annotations

import asyncio
import re
import tempfile
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from datetime import datetime, tzinfo
from typing import IO
from zoneinfo import ZoneInfo

from .._base.display import moment
from .._base.errors import InputError, shown
from .._data.files.consent import Rules
from .._data.files.data_file import DataFile
from .._data.files.listed import Listed
from .._data.files.results import Columns, Results
from .._data.files.times import Times
from .._definition.experiment import Experiment
from .._log.ingest import loads
from .._log.log import Log
from .._output.files import new_file
from .._output.send_list import SendList
from .._results.campaign import Loaded, Sent
from .._results.findings import warning
from .agent import Agent
from .file_load import FileLoad, Terms, in_zone
from .waves import Enrolment, Order, Progress

__all__ = ["Columns", "Order", "assign_file", "new_file", "record_file"]
# Seconds. A job can wait longer for the log than a caller in a request can.
_TIMEOUT = 60
_MEANINGS = {"zero": "zero", "0": "zero", "unknown": "unknown"}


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
    eligible: Rules,
    allowed: Mapping[str, Sequence[str]],
    order: Order,
    output: tuple[IO[bytes], str] | None,
    progress: Progress,
) -> Sent:
    """The `output` is a file and its format. Without one, it is a dry run."""
    audience = Listed(file, experiment, id_column, eligible, allowed)
    send_list = output and SendList(audience.table, id_column, *output)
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
            to_send = enrolment.to_send(members.instrument, places)
            counts.update(name or "" for name in to_send)
            unlisted += int((places < 0).sum())
            if send_list:
                send_list.add(members.unit_id, to_send, places)
    if send_list:
        send_list.write()
    text = (
        f"{unlisted:,} of the wave's users are no longer in the list. They are to be sent nothing, "
        "and their columns are empty."
    )
    new, start = enrolment.new_users if agent else len(rows), (enrolment.wave or order).send_at
    return Sent(
        wave=order.name,
        listed=len(audience.rows),
        users=counts.total() + new * (agent is None),
        new=new,
        withheld=enrolment.withheld,
        send_at=None if start is None else moment(start),
        instruments={name: count for name, count in counts.most_common() if name},
        findings=[
            *audience.findings,
            *enrolment.findings,
            *enrolment.on_withdrawals(),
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
    empty: str | None,
    zone: str | None,
    dry: bool,
    progress: Progress,
) -> Loaded:
    if empty is not None and empty.lower() not in _MEANINGS:
        raise InputError(f"--empty is {shown(empty)}: give zero or unknown")
    local = None if zone is None else _zone(zone)
    async with _opened(experiment, database, dry=dry) as (log, _):
        time = None
        if through is not None:
            written, lacks_zone = Times([through]).read(through)
            time = in_zone(written, local) if lacks_zone else written
            time = loads.checked_time(time, (await log.state()).now)
        results = await asyncio.to_thread(Results, file, columns, log.experiment, log.validator)
        if time is not None and not results.values:
            raise InputError(
                f"{file.path} has no row, so nothing says which values are complete: name them "
                "with --treatment, --outcome or --metric"
            )
        progress(0.2)
        terms = Terms(time, empty and _MEANINGS[empty.lower()], local, dry)
        return await FileLoad(log, results, terms, progress).run()


def _zone(name: str) -> tzinfo | None:
    try:
        if offset := re.fullmatch(r"(?i)z|utc|gmt|(?:utc|gmt)?([-+]\d\d(?::?\d\d)?)", name):
            return datetime.fromisoformat(f"2000-01-01 00:00{offset[1] or 'Z'}").tzinfo
        return ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        raise InputError(
            f"--zone is {shown(name)}, which this system does not know: give a name such as "
            "Europe/Berlin, or an offset such as +01:00"
        ) from None
