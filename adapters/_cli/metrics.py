"""Prometheus metrics for `dia serve`. The counts come from the log, so they cover all processes."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Any

from dia_agent import Agent, DiaError, Finding, InputError, Status
from dia_agent._runtime.link import CachedTask, Link

from ..mqtt import MqttBridge
from .listening import App


@asynccontextmanager
async def exporter(agent: Agent, bridge: MqttBridge | None) -> AsyncIterator[App]:
    try:
        from prometheus_client import CollectorRegistry, make_wsgi_app
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
    except ImportError:
        raise InputError("--metrics needs dia-agent's extra [metrics]: install it") from None
    link, name = Link(agent), agent.experiment.name
    now, log_up = await link.overview(), True
    analysis = CachedTask(link.findings)  # It reads every user. Other metrics show a failure.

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
                *([("broker_up", "1 if it is subscribed.", bridge.connected)] if bridge else ()),
            ):
                gauge = GaugeMetricFamily(f"dia_{metric}", meaning, labels=["experiment"])
                gauge.add_metric([name], value)
                yield gauge
            events = CounterMetricFamily("dia_events", "Events.", labels=["experiment", "status"])
            for status, count in now.events.items():
                if status != "held":
                    events.add_metric([name, status], count)
            yield events
            if analysis.latest:
                yield from _analyzed(*analysis.latest)

    async def watch_log() -> None:
        nonlocal now, log_up
        while True:
            if analysis.is_due:
                analysis.start()
            await asyncio.sleep(1)
            try:
                now, log_up = await link.overview(), True
            except DiaError:
                log_up = False

    registry = CollectorRegistry()
    registry.register(Collector())
    task = asyncio.create_task(watch_log())
    try:
        yield make_wsgi_app(registry)
    finally:
        task.cancel()
        analysis.close()


def _analyzed(status: Status, findings: set[Finding]) -> Iterator[Any]:
    from prometheus_client.core import GaugeMetricFamily

    meaning = "1 for each finding that the status or the estimate has now."
    found = GaugeMetricFamily("dia_finding", meaning, labels=["experiment", "code", "severity"])
    for code, severity in sorted({(one.code, one.severity) for one in findings}):
        found.add_metric([status.name, code, severity], 1)
    yield found
    yield from _feeds(status)
    if not status.guardrails:
        return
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


def _feeds(status: Status) -> Iterator[Any]:
    from prometheus_client.core import GaugeMetricFamily

    silent, last, lost = (
        GaugeMetricFamily(f"dia_feed_{name}", meaning, labels=["experiment", "value"])
        for name, meaning in (
            ("silent", "1 if this value is due and has stopped coming."),
            ("last_value_timestamp_seconds", "When its latest value happened."),
            ("lost_ratio", "The share of it that enrolled users sent and that does not count."),
        )
    )
    for feed in status.health.feeds:
        labels = [status.name, feed.name]
        silent.add_metric(labels, feed.silent_since is not None and feed.silent_until is None)
        lost.add_metric(labels, feed.lost)
        if feed.last_at:
            last.add_metric(labels, feed.last_at.timestamp())
    yield from (silent, last, lost)
