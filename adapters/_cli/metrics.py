"""Prometheus metrics for `dia serve`. The counts come from the log, so they cover all processes."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from dia_agent import Agent, DiaError, InputError, Status
from dia_agent._runtime.link import Link

from ..mqtt import MqttBridge
from .listening import App

# Guardrails read every user, so after each check comes a rest of this many times its length.
_REST = 20


@asynccontextmanager
async def exporter(agent: Agent, bridge: MqttBridge) -> AsyncIterator[App]:
    try:
        from prometheus_client import CollectorRegistry, make_wsgi_app
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
    except ImportError:
        raise InputError("--metrics needs dia-agent's extra [metrics]: install it") from None
    link, name = Link(agent), agent.experiment.name
    now, log_up = await link.overview(), True
    guarded: Status | None = None

    class Collector:
        def collect(self) -> Iterator[Any]:
            for metric, meaning, value in (
                ("enrolled", "Users enrolled.", now.enrolled),
                ("complete", "Complete samples.", now.complete),
                ("held_events", "Events that wait for their user.", now.events["held"]),
                ("spent", "The cost of the instruments given.", now.spent),
                ("policy_version", "The policy in service.", now.policy_version),
                ("definition_version", "The definition in force.", now.definition_version),
                ("running", "1 unless paused or stopped.", now.state == "running"),
                ("worker_failing", "1 if the latest run failed.", now.worker_failing),
                ("log_up", "1 if the database answers.", log_up),
                ("broker_up", "1 if the bridge is subscribed.", bridge.connected),
            ):
                gauge = GaugeMetricFamily(f"dia_{metric}", meaning, labels=["experiment"])
                gauge.add_metric([name], value)
                yield gauge
            events = CounterMetricFamily("dia_events", "Events.", labels=["experiment", "status"])
            for status, count in now.events.items():
                if status != "held":
                    events.add_metric([name, status], count)
            yield events
            if guarded is not None:
                yield from _guardrails(guarded)

    async def watch_guardrails() -> None:
        nonlocal guarded
        while True:
            began = time.monotonic()
            with suppress(DiaError):  # The latest result stays, and other metrics show the failure.
                guarded = await agent.status() if now.has_guardrails else None
            await asyncio.sleep(max(1, _REST * (time.monotonic() - began)))

    async def watch_log() -> None:
        nonlocal now, log_up
        while True:
            await asyncio.sleep(1)
            try:
                now, log_up = await link.overview(), True
            except DiaError:
                log_up = False

    registry = CollectorRegistry()
    registry.register(Collector())
    tasks = [asyncio.create_task(watch()) for watch in (watch_log, watch_guardrails)]
    try:
        yield make_wsgi_app(registry)
    finally:
        for task in tasks:
            task.cancel()


def _guardrails(status: Status) -> Iterator[Any]:
    from prometheus_client.core import GaugeMetricFamily

    meaning = "Guardrails of nudges that do clear harm and are not paused: see `dia status`."
    alarms = GaugeMetricFamily("dia_guardrail_alarms", meaning, labels=["experiment"])
    alarms.add_metric([status.name], len(status.alarms))
    yield alarms
    meaning = "1 if the harm is clear. Stop it with `dia pause EXPERIMENT --instrument INSTRUMENT`."
    labels = ["experiment", "metric", "instrument"]
    harm = GaugeMetricFamily("dia_guardrail_harm", meaning, labels=labels)
    for one in status.guardrails:
        harm.add_metric([status.name, one.metric, one.nudge], one.harms)
    yield harm
