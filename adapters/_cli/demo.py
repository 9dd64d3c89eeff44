"""The demo: simulated users, and everything else real."""

from __future__ import annotations

import asyncio
import importlib.util
import logging
import socket
import sys
import tempfile
import uuid
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dia_agent import Agent, BrokerError, InputError, Reader, worlds
from dia_agent._runtime.link import Link

from ..mqtt import MqttBridge
from ..mqtt._broker import Broker
from ..mqtt._outbox import Outbox
from ..mqtt._session import Session
from .terminal import progress, say

Send = Callable[[list[dict[str, Any]]], Awaitable[object]]
# As in the automatic schedule: 1% of the users, then each time the sample has grown by this share.
_FIRST_USERS, _STEP = 50, 0.15


async def run_demo(
    database: str | None, broker: str | None, report: Path, instruments: int, seed: int
) -> tuple[dict[str, Any], str]:
    """The result as data, and as text."""
    world = worlds.iv(instruments)
    world.instruments = [*world.instruments[:-1], "none"]  # The last has the lowest uptake.
    async with AsyncExitStack() as stack:
        if database is None:
            database = f"sqlite:///{stack.enter_context(tempfile.TemporaryDirectory())}/demo.db"
        experiment = world.experiment(
            name=_unused_name(database), seed=seed, batch_size=None, control="none"
        )
        agent = await stack.enter_async_context(Agent(experiment, database, worker=False))
        if broker:
            route = f"over the MQTT broker at {Broker.parse(broker).name}"
        elif importlib.util.find_spec("amqtt"):
            broker = await stack.enter_async_context(_embedded_broker())
            route = "over an embedded MQTT broker (amqtt) on loopback"
        else:
            route = "by SDK calls (the extra [broker] adds an embedded MQTT broker)"
        send = (
            await stack.enter_async_context(_over(broker, agent)) if broker else agent.record_many
        )
        say(f"A control and {instruments - 1} nudges. Outcomes travel {route}.", sys.stderr)
        await _enrol(agent, world, send, np.random.default_rng(seed))
        page = await asyncio.to_thread(lambda: Reader(database, experiment).report())
    report, estimate = page.save(report), page.estimate

    truth, checks = world.effect({}), estimate.diagnostics
    text = (
        f"{estimate}\n\n"
        f"Estimate {estimate.effect:.4g}; the truth is {truth:g}. Outcomes travelled {route}.\n"
        f"Gain over a uniform split: {checks.gain:.2g} times the information, "
        f"so about {checks.users_saved:,.0f} users saved.\n"
        f"Over half for the control, analyzed at its best: {checks.gain_over_fixed:.2g} times.\n"
        f"The report is in {report}"
    )
    figures = estimate.to_dict()
    summary = {
        "experiment": agent.experiment.name,
        "truth": truth,
        "gain": figures["diagnostics"]["gain"],
    }
    return {**figures, **summary, "transport": route, "report": str(report)}, text


def _unused_name(database: str) -> str:
    """A name that no earlier demo in this database has used."""

    def is_used(name: str) -> bool:
        try:
            Reader(database, name)
        except InputError:  # No such experiment, or no log yet. The agent reports a bad URL.
            return False
        return True

    names = ("demo" if index == 1 else f"demo-{index}" for index in count(1))
    return next(name for name in names if not is_used(name))


async def _enrol(agent: Agent, world: worlds.World, send: Send, rng: np.random.Generator) -> None:
    experiment = agent.experiment
    with progress("Users", always=True) as done:
        end = 0
        while end < experiment.budget:
            start, end = end, min(end + max(int(_STEP * end), _FIRST_USERS), experiment.budget)
            given = await agent.assign_many(f"user-{n}" for n in range(start, end))
            chosen = np.array([experiment.instruments.index(one.instrument) for one in given])
            responses = zip(given, *world.respond({}, chosen, rng), strict=True)
            await send(
                [{"unit_id": g.unit_id, "treatment": a, "outcome": y} for g, a, y in responses]
            )
            done(end / experiment.budget)
            # Real users arrive slowly enough for the worker; these must wait for it.
            await _until_complete(agent, end)
            if end < experiment.budget:
                await agent.reoptimize()


async def _until_complete(agent: Agent, wanted: int) -> None:
    for _ in range(600):
        if (await Link(agent).overview()).complete >= wanted:
            return
        await asyncio.sleep(0.05)
    raise BrokerError("the outcomes did not arrive in 30 s: check the broker's access rules")


@asynccontextmanager
async def _over(url: str, agent: Agent) -> AsyncIterator[Send]:
    """The bridge, and a second client that publishes as another service would."""
    client_id = f"dia-demo-{uuid.uuid4().hex[:8]}"
    async with MqttBridge(agent, url, client_id=client_id, session_expiry=0) as bridge:
        if not bridge.connected:
            raise BrokerError(
                f"{Broker.parse(url).name} does not answer: start it, or drop --broker"
            )
        async with Session(Broker.parse(url), f"{client_id}-users", 0) as session:
            yield partial(Outbox(session).send, f"dia/{agent.experiment.name}/outcomes")


@asynccontextmanager
async def _embedded_broker() -> AsyncIterator[str]:
    from amqtt.broker import Broker as Amqtt

    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    config = {
        "listeners": {"default": {"type": "tcp", "bind": address}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    with warnings.catch_warnings(action="ignore"):
        broker = Amqtt(config)
    await broker.start()
    try:
        yield f"mqtt://{address}?protocol=3.1.1"
    finally:
        await broker.shutdown()
