"""What every open agent does in the background: expire held events, and watch the data's health."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from contextlib import suppress
from functools import partial

from ..._base.errors import DiaError
from ..._log.ingest import events
from ..._log.log import Log
from ..._log.quality.health import read_health

# Seconds. A round reads one row unless events were lost since the last.
_SHORTEST_ROUND, _LONGEST_ROUND = 0.2, 2.0
# A broken sender sends thousands of events, and the log of the service gets one line this often.
_BETWEEN_WARNINGS = 60.0
_logger = logging.getLogger("dia_agent")


async def keep_up(log: Log) -> None:
    """Runs until it is cancelled."""
    judged, warned_at = (0, 0), -math.inf
    while True:
        pause = log.experiment.hold_period / 2
        await asyncio.sleep(min(max(pause, _SHORTEST_ROUND), _LONGEST_ROUND))
        with suppress(DiaError):  # The writer reports an outage.
            state = await log.state()
            experiment = log.experiment
            if state.held:
                await log.write(partial(events.expire_held, experiment))
            lost = state.last_reject, state.held + state.unknown
            if lost != judged and time.monotonic() - warned_at >= _BETWEEN_WARNINGS:
                judged = lost
                for warning in (await log.read(partial(read_health, experiment))).warnings:
                    _logger.warning("Experiment %r: %s", experiment.name, warning)
                    warned_at = time.monotonic()
