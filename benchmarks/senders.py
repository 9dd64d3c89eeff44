"""Senders of events as real systems are: each fault, and the innocent traffic that looks like it.

A shop enrols users for four weeks, with a window of one. Every case starts from what its users
truly did, and goes through a real log whose assignments were moved into the past.
"""

from __future__ import annotations

import asyncio
import sqlite3
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dia_agent import Agent, Experiment
from dia_agent._runtime.link import Link

DAY, WINDOW, DAYS = 86_400.0, 7 * 86_400.0, 28
UPTAKE = {"none": 0.1, "mail": 0.3, "push": 0.4, "call": 0.5}
# The outcome's mean without the treatment, and the effect.
OUTCOMES = {"rare": (0.005, 0.1), "rate": (0.2, 0.4), "revenue": (0.03, 0.2), "normal": (1, 1)}
Event = dict[str, Any]


@dataclass
class Shop:
    """Treatments are sent only when they happen, and so are all outcomes but the normal one."""

    kind: str
    seed: int
    users: int = 8_000
    layout: str = "stream"
    """Or "waves", "one-wave", "weekdays", "paused" or "sorted"."""
    fields: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rng = rng = np.random.default_rng([self.seed, 1])
        self.now = time.time()
        self.start = self.now - (DAYS + rng.uniform(0, 8)) * DAY
        self.severity = rng.uniform(0.2, 0.6)
        self.is_quick = bool(rng.integers(2))
        days = np.sort(rng.uniform(0, DAYS, self.users))
        if self.layout in ("waves", "one-wave"):
            days = days // 9.4 * 9.4 * (self.layout == "waves")
        if self.layout == "paused":
            days = np.where(days < 10, days, 10 + 8 + (days - 10) * 10 / 18)
        self.assigned_at = np.sort(self._when_open(self.start + days * DAY))
        self.past = np.ones(self.users)
        if self.layout == "sorted":  # Two fifths have spent nothing, and seldom will.
            past = rng.lognormal(0, 0.8, self.users).clip(max=3) * (rng.random(self.users) > 0.4)
            self.past = (np.sort(past) / 2 + 0.02)[:: rng.choice([1, -1])]

    @property
    def experiment(self) -> Experiment:
        usual = {
            "name": "shop",
            "instruments": [*UPTAKE],
            "control": "none",
            "fallback": "none",
            "budget": self.users,
            "seed": self.seed,
            "outcome_window": WINDOW,
            "outcome_rule": "sum" if self.kind == "revenue" else "last",
            "metrics": {"views": {"rule": "max"}},
        }
        return Experiment(**usual | self.fields)

    async def enrol(self, agent: Agent, path: str) -> list[Event]:
        """Returns the events of the users' windows so far."""
        self.given = np.array(
            [one.instrument for one in await agent.assign_many(range(self.users))]
        )
        times = zip(self.assigned_at.tolist(), range(1, self.users + 1), strict=True)

        update = f"dia__assignments SET assigned_at = ?1, closes_at = ?1 + {WINDOW}"
        await _updated(path, f"{update} WHERE experiment_id = 1 AND seq = ?2", times)
        uptake = np.array([UPTAKE[name] for name in self.given])
        return self.events(np.arange(self.users), self.assigned_at, uptake, "own")

    def events(self, ids: np.ndarray, starts: np.ndarray, uptake: Any, tag: str) -> list[Event]:
        """What these users do in the week from their start, up to now."""
        rng, count, (base, effect) = self.rng, len(ids), OUTCOMES[self.kind]
        taken = rng.random(count) < uptake
        mean = (base + effect * taken) * (self.past if tag == "own" else 1)
        outcome = 1.0 * (rng.random(count) < mean)
        if self.kind == "revenue":
            outcome *= rng.lognormal(3, 1, count).round(2)
        if self.kind == "normal":
            outcome = rng.normal(mean)
        soon = rng.exponential(0.25 * DAY, (2, count)).clip(max=WINDOW / 2)
        delays = soon[0], soon[1] if self.is_quick else rng.uniform(0, 0.99 * WINDOW, count)
        events = []
        for name, values, delay in zip(
            ("treatment", "outcome"), (taken, outcome), delays, strict=True
        ):
            at = self._when_open(starts + delay)
            for row in np.flatnonzero((values != 0) & (at < self.now)).tolist():
                user = int(ids[row])
                event = {"unit_id": user, name: float(values[row]), "at": float(at[row])}
                events.append(event | {"event_id": f"{tag}-{name}-{user}"})
        return sorted(events, key=lambda event: event["at"])

    def others(self, count: int) -> list[Event]:
        """Of customers who were never enrolled."""
        starts = self.rng.uniform(self.start - WINDOW, self.now, count)
        return self.events(self.users + np.arange(count), starts, UPTAKE["none"], "other")

    def in_week(self, week: int) -> list[Event]:
        """What the users did so many weeks from their assignment, which no nudge has changed."""
        starts = (
            self.assigned_at + week * WINDOW + 3 * DAY * (week > 0 and self.layout == "weekdays")
        )
        return self.events(np.arange(self.users), starts, UPTAKE["none"], f"week{week}")

    def _when_open(self, times: np.ndarray) -> np.ndarray:
        """A shop that has only weekdays does on Monday what would have happened at the weekend."""
        days = (times / DAY - 4) % 7
        is_closed = (days >= 5) & (self.layout == "weekdays")
        return np.where(is_closed, times + (7 - days + (days - 5) / 2) * DAY, times)


async def _updated(path: str, change: str, rows: Iterable[tuple[Any, ...]]) -> None:
    def update() -> None:
        with closing(sqlite3.connect(path, timeout=30)) as db, db:
            db.executemany(f"UPDATE {change}", rows)

    await asyncio.to_thread(update)


Sender = Callable[[Shop, list[Event]], list[Event]]


def _changed(value: str, change: Callable[[Event], Event]) -> Sender:
    """A share of the events with this value is changed."""

    def send(shop: Shop, events: list[Event]) -> list[Event]:
        is_hit = shop.rng.random(len(events)) < shop.severity
        return [
            change(e) if hit and value in e else e for e, hit in zip(events, is_hit, strict=True)
        ]

    return send


def _down(value: str, start: float | None, stray: float = 0.0) -> Sender:
    """The value is not sent for a share of the time: from that share on, or else up to the end."""

    def send(shop: Shop, events: list[Event]) -> list[Event]:
        times = [event["at"] for event in events if value in event]
        first, span = times[0], times[-1] - times[0]
        low = first + span * (1 - shop.severity if start is None else start)
        high = np.inf if start is None else low + span * shop.severity
        is_up = (value not in event or not low <= event["at"] < high for event in events)
        return [e for e, up in zip(events, is_up, strict=True) if up or shop.rng.random() < stray]

    return send


def _anonymous(event: Event) -> Event:
    return event | {"unit_id": str(uuid.uuid5(uuid.NAMESPACE_OID, str(event["unit_id"])))}


def _undated(event: Event) -> Event:
    return {name: value for name, value in event.items() if name != "at"}


def _with_comma(event: Event) -> Event:
    return event | {"outcome": f"{event['outcome']:.2f}".replace(".", ",")}


def _among_views(send: Sender) -> Sender:
    def with_views(shop: Shop, events: list[Event]) -> list[Event]:
        times = enumerate(shop.assigned_at.tolist())
        return send(shop, events) + [
            {"unit_id": u, "metrics": {"views": 1}, "at": t} for u, t in times
        ]

    return with_views


def _one_nudge_malformed(shop: Shop, events: list[Event]) -> list[Event]:
    is_hit = ("outcome" in e and shop.given[e["unit_id"]] == "call" for e in events)
    return [_with_comma(e) if hit else e for e, hit in zip(events, is_hit, strict=True)]


def _second_wave_missing(shop: Shop, events: list[Event]) -> list[Event]:
    second = np.unique(shop.assigned_at)[1]
    return [e for e in events if "outcome" not in e or shop.assigned_at[e["unit_id"]] != second]


def _only(value: str, events: list[Event]) -> list[Event]:
    return [event for event in events if value in event]


def _as_it_is(shop: Shop, events: list[Event]) -> list[Event]:
    return events


FAULTS: dict[str, tuple[str, Sender]] = {
    "outcomes stop": ("stream", _down("outcome", None)),
    "treatments stop": ("stream", _down("treatment", None)),
    "outcomes stop, but for 1%": ("stream", _down("outcome", None, stray=0.01)),
    "outcomes have a gap": ("stream", _down("outcome", 0.2)),
    "treatments start late": ("stream", _down("treatment", 0)),
    "outcomes stop, on a sorted list": ("sorted", _down("outcome", None)),
    "outcomes stop, in a single wave": ("one-wave", _down("outcome", None)),
    "a wave's outcomes are missing": ("waves", _second_wave_missing),
    "treatments have anonymous ids": ("stream", _among_views(_changed("treatment", _anonymous))),
    "outcomes have anonymous ids": ("stream", _changed("outcome", _anonymous)),
    "ids have leading zeros": (
        "stream",
        _changed("outcome", lambda e: e | {"unit_id": f"{e['unit_id']:07}"}),
    ),
    "outcomes are malformed": ("stream", _changed("outcome", _with_comma)),
    "one nudge's outcomes are malformed": ("stream", _one_nudge_malformed),
    "event ids are reused": ("stream", _changed("outcome", lambda e: e | {"event_id": "1"})),
    "outcomes are delayed, without a time": ("one-wave", _changed("outcome", _undated)),
    "treatments have the wrong time zone": (
        "stream",
        lambda shop, events: [e | {"at": e["at"] - 5 * 3600 * ("treatment" in e)} for e in events],
    ),
    "nudged users without an outcome are erased": ("stream", _as_it_is),
}
TWINS: dict[str, tuple[str, Sender]] = {
    "nothing is wrong": ("stream", _as_it_is),
    "the outcome has a rate of 0.5%": (
        "stream",
        lambda shop, events: [
            e
            for e in events
            if "outcome" not in e or shop.rng.random() < 0.005 * shop.users / len(events)
        ],
    ),
    "weekends are quiet": ("weekdays", _as_it_is),
    "the list is sorted by spend": ("sorted", _as_it_is),
    "users come in waves": ("waves", _as_it_is),
    "users come in a single wave": ("one-wave", _as_it_is),
    "enrolment pauses for a week": ("paused", _as_it_is),
    "loads are a day behind": (
        "stream",
        lambda shop, events: [e for e in events if e["at"] < shop.now - DAY],
    ),
    "the weeks before and after are sent": (
        "stream",
        lambda shop, events: shop.in_week(-1) + events + shop.in_week(1),
    ),
    "later orders have no time": (
        "stream",
        lambda shop, events: events + _only("outcome", shop.in_week(1)),
    ),
    "all customers' events are sent": (
        "stream",
        lambda shop, events: events + shop.others(int(3 * shop.severity * shop.users)),
    ),
    "all customers' orders are sent": (
        "stream",
        lambda shop, events: (
            events + _only("outcome", shop.others(int(3 * shop.severity * shop.users)))
        ),
    ),
    "newcomers get the fallback": (
        "stream",
        lambda shop, events: events + shop.others(shop.users // 2),
    ),
    "page views are malformed": (
        "stream",
        lambda shop, events: (
            events + [{"unit_id": u, "metrics": {"views": "?"}} for u in range(3000)]
        ),
    ),
    "users are erased whatever their nudge": ("stream", _as_it_is),
}
CASES = FAULTS | TWINS


async def play(shop: Shop, case: str, agent: Agent, path: str) -> list[Event]:
    """Fill the agent's log, which is at this path. Returns what a sound sender would have sent."""
    events, link = await shop.enrol(agent, path), Link(agent)
    if "fallback" in case:
        await agent.stop()
        await agent.assign_many(range(shop.users, 2 * shop.users))
    sent = CASES[case][1](shop, events)
    live = [e for e in sent if "no time" in case and e["event_id"].startswith("week")]
    sent = [link.event(event) for event in (*sent[: len(sent) - len(live)], *map(_undated, live))]
    for start in range(0, len(sent), link.MOST_AT_ONCE):
        await link.record(sent[start : start + link.MOST_AT_ONCE])
    # These arrived as they happened.
    times = ((event["at"], event["event_id"]) for event in live)
    await _updated(path, "dia__doubts SET happened_at = ? WHERE event_id = ?", times)
    if "erased" in case:
        chance = np.full(shop.users, 0.02)
        if case in FAULTS:
            chance = 0.4 * shop.severity * (shop.given != "none")
            chance[[e["unit_id"] for e in events if e.get("outcome", 0) > 0.5]] = 0
        for user in np.flatnonzero(shop.rng.random(shop.users) < chance).tolist():
            await agent.erase(user)
    return events
