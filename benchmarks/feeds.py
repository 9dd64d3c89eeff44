"""The verdict on data that are lost, and on data that only look so. It is part of `verdict`."""

from __future__ import annotations

import asyncio
import tempfile
import time
from typing import Any

import numpy as np

from dia_agent import Agent, Finding, analyze

from .common import Runner, header, row
from .senders import CASES, FAULTS, OUTCOMES, TWINS, UPTAKE, WINDOW, Event, Shop, play

_CODES = ("events_lost", "events_unmatched", "feed_silent", "erasures_by_nudge")


def _is_about_the_result(finding: Finding) -> bool:
    return finding.code in _CODES and "'views'" not in finding.message


def sound_effect(shop: Shop, events: list[Event]) -> float:
    """The estimate from all that the users did."""
    data = {name: np.zeros(shop.users) for name in ("treatment", "outcome")}
    for event in events:
        for name in data.keys() & event.keys():
            data[name][event["unit_id"]] = event[name]
    data |= {"instrument": shop.given, "arrival": np.arange(shop.users)}
    data |= {f"p_{z}": np.full(shop.users, 1 / 2 if z == "none" else 1 / 6) for z in UPTAKE}
    is_closed = shop.assigned_at + WINDOW <= time.time()
    data = {name: column[is_closed] for name, column in data.items()}
    return analyze(data, probabilities="p_", control="none", order="arrival").effect


def sent(case: str, seed: int) -> dict[str, Any]:
    shop = Shop([*OUTCOMES][seed % len(OUTCOMES)], seed, layout=CASES[case][0])

    async def run(path: str) -> dict[str, Any]:
        url = f"sqlite:///{path}"
        async with Agent(shop.experiment, url, worker=False, synchronous="normal") as agent:
            events = await play(shop, case, agent, path)
            status = await agent.status()
            result = agent._open().standing.latest.estimate
        severities = {one.severity for one in status.findings if _is_about_the_result(one)}
        moved = abs(result.effect - sound_effect(shop, events)) if case in FAULTS else 0
        return {
            "moved": moved / result.std_error,
            "distrusted": status.verdict.kind == "do_not_trust",
            "warned": bool(severities - {"note"}),
        }

    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(run(f"{folder}/log.db"))


def tables(run: Runner, runs: int) -> None:
    header("fault", "runs that it moved", "of those, distrusted", "of all, warned or distrusted")
    for case in FAULTS:
        found = run(sent, case, runs=runs)
        caught = found["distrusted"][found["moved"] >= 2]
        row(
            [
                case,
                len(caught),
                f"{caught.mean():.0%}" if len(caught) else "",
                f"{found['warned'].mean():.0%}",
            ]
        )
    header("innocent twin", "distrusted", "warned")
    for case in TWINS:
        found = run(sent, case, runs=runs)
        row([case, *(f"{found[name].mean():.1%}" for name in ("distrusted", "warned"))])
