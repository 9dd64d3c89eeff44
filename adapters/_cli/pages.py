"""What `dia serve` offers over HTTP. The metrics and the report may share a port."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing

from dia_agent import Agent
from dia_agent._runtime.link import Link

from ..mqtt import MqttBridge
from .listening import Address, App, address_of, listening
from .live import LivePage
from .metrics import exporter


@asynccontextmanager
async def pages(
    agent: Agent, bridge: MqttBridge | None, *, metrics: str | None, report: str | None
) -> AsyncIterator[None]:
    apps: dict[Address, dict[str, App]] = defaultdict(dict)
    async with AsyncExitStack() as stack:
        if metrics is not None:
            address = address_of(metrics, "--metrics")
            apps[address]["/metrics"] = await stack.enter_async_context(exporter(agent, bridge))
        if report is not None:
            address = address_of(report, "--report")
            render = stack.enter_context(Link(agent).reporter())
            apps[address]["/"] = stack.enter_context(closing(LivePage(render, host=address[0])))
        for address, own in apps.items():
            stack.enter_context(listening(address, own))
        yield
