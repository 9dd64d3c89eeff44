"""A look at a log: the snapshot that some questions need, at the cost of what is new in it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import DiaError
from .._definition.experiment import Experiment
from .._inference.blocks import layout
from .._log.blocks import records
from .._log.blocks.shelf import Shelf
from .._log.log import Log
from .._log.read.columns import Progress, ResponseColumns, Responses, read_responses
from .._log.read.snapshot import Snapshot, described, snapshot, undescribed
from .questions import Question
from .reduction import digest, reduce_stored

Asked = Callable[[Experiment], Sequence[Question[Any]]]
"""The questions, given the definition that is in force."""
_RESPONSES = "responses"
# The shares of a first look that are done once the responses are read, and the blocks reduced.
_READ, _REDUCED = 0.2, 0.95


async def look(log: Log, asked: Asked, progress: Progress = lambda share: None) -> Snapshot:
    """As of one moment. Unless the log is read only, the blocks that it computes are saved."""
    if not log.database.read_only and (await log.state()).last_seq > layout.FIRST_BLOCK:
        with suppress(DiaError):  # The blocks of new users are then not saved.
            await log.write(records.announce)
    return await log.in_one_moment(partial(_look, log, asked, progress))


async def _look(log: Log, asked: Asked, progress: Progress) -> Snapshot:
    def between(start: float, end: float) -> Progress:
        return lambda share: progress(start + (end - start) * share)

    questions = asked(log.experiment)
    names = [*dict.fromkeys(name for one in questions for name in one.metrics(log.experiment))]
    if (await log.state()).enrolled <= layout.FIRST_BLOCK:
        return await snapshot(log, progress=progress, wanted=lambda experiment: names)
    shelf = await Shelf.of(log)
    data = await undescribed(log, await _responses(log, shelf, between(0, _READ)), names)
    needs = [question.reductions(data) for question in questions]
    if any(some is None for some in needs):
        await shelf.save()
        return await described(log, data, progress=between(_READ, 1))
    reductions = {one.name: one for some in needs for one in some or ()}
    await reduce_stored(log, shelf, data, [*reductions.values()], between(_READ, _REDUCED))
    await shelf.save()
    tracks = {name: one.track for name, one in reductions.items()}
    rate = max((track.rate() for track in tracks.values()), default=0)
    sample = np.flatnonzero(layout.rank(data.arrival) < rate)
    return await described(log, replace(data, tracks=tracks), sample, progress=between(_REDUCED, 1))


async def _responses(log: Log, shelf: Shelf, progress: Progress) -> Responses:
    """With all metrics. They come from the records, but for the blocks that have been touched."""
    state, names = await log.state(), list(log.experiment.metrics)
    own, gathered = digest(log.experiment.instruments, names), ResponseColumns(state.enrolled)
    for span in layout.spans(state.last_seq):
        name, block = layout.block_name(span), None
        label = shelf.labels.get((_RESPONSES, name))
        if label and (label.digest, label.arrivals) == (own, span) and shelf.is_untouched(label):
            [(_, block)] = [one async for one in shelf.taken([label])]
        if block is None:
            block = await read_responses(log, span, names)
            await shelf.put(_RESPONSES, name, own, span, block)
        gathered.add(block)
        progress(span[-1] / state.last_seq)
    return gathered.columns()
