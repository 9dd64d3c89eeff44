"""A load counts rightly, or fails with the remedy. Readers never trust half of one."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

from dia_agent import Agent, Experiment, Reader
from dia_agent._log.control import leases
from dia_agent._log.read import snapshot

from ..helpers import experiment
from .campaigns import WINDOW, saved

SEND = "--send-at", "2025-03-03T09:00Z"
THROUGH = "--through", "2025-03-20"


def codes(result):
    return [one.code for one in result.findings]


def test_empty_totals_without_a_window_must_be_explained(campaign):
    campaign.assign({"unit_id": range(4)})
    rows = {"unit_id": range(5), "treatment": 1, "outcome": [5, None, None, 7, None]}
    error = campaign.record(rows, "--totals", code=2)
    assert "empty for 2 enrolled users, first in row 3" in error and "--empty zero" in error
    assert "--empty zero" in campaign.record(rows, code=2) and not campaign.status().complete
    campaign.record(rows, "--totals", "--empty", "zero")
    assert campaign.by_user("outcome") == {"0": 5, "1": 0, "2": 0, "3": 7}
    campaign.record(rows, "--totals", "--empty", "unknown")
    assert campaign.by_user("outcome") == {"0": 5, "1": None, "2": None, "3": 7}
    assert campaign.status().complete == 2


def test_with_a_window_an_empty_total_is_the_default_and_takes_the_old_one_back(on_both):
    on_both.define(f"{WINDOW}\nmetrics.visits = {{}}")
    on_both.assign({"unit_id": range(3)}, *SEND)
    header = "unit_id,treatment,outcome,visits\n"
    on_both.record(header + "0,1,5,2\n1,1,6,3\n2,1,7,4", "--totals", *THROUGH)
    said = on_both.record(header + "0,,,\n1,1,,3\n1,,6,\n2,1,NULL,4", "--totals")
    assert (said["stored"], said["unchanged"]) == (2, 2)
    assert "they count as 0" in on_both.findings()["cells_empty"]
    assert [on_both.by_user(name)["0"] for name in ("treatment", "outcome", "visits")] == [0, 0, 0]
    assert on_both.by_user("outcome") == {"0": 0, "1": 6, "2": 0}


def test_a_restatement_with_a_refused_row_stores_nothing(campaign):
    campaign.assign({"unit_id": range(3)})
    campaign.record("unit_id,outcome\n0,1\n1,1\n2,much", "--totals", code=2)
    error = campaign.record("unit_id,outcome\n0,2\n1,much\n2,2", "--totals", code=2)
    assert "old and new totals would be mixed" in error
    assert campaign.by_user("outcome") == {"0": 1, "1": 1, "2": None}


@pytest.mark.parametrize(("rows", "options"), [(1, THROUGH), (30, ())])
def test_a_file_that_matches_nobody_fails_and_leaves_no_trace(campaign, rows, options):
    campaign.define(WINDOW)
    campaign.assign({"unit_id": range(50)}, *SEND)
    events = {"unit_id": [f"crm-{n}" for n in range(rows)], "outcome": 1, "at": "2025-03-04"}
    assert "no row is of an enrolled user" in campaign.record(events, *options, code=2)
    status = campaign.status()
    assert not any(status.events.values()) and not any(status.timeline.loaded_through.values())


def test_a_day_without_events_is_an_empty_file(campaign):
    campaign.define(WINDOW)
    campaign.assign({"unit_id": range(50)}, *SEND)
    (file := Path("day.jsonl")).touch()
    assert campaign.record(file)["stored"] == 0
    assert "name them with" in campaign.record(file, *THROUGH, code=2)
    campaign.record(file, "--outcome", "properties.revenue", "--at", "time", *THROUGH)
    assert campaign.status().timeline.loaded_through["outcome"].day == 20


@pytest.mark.parametrize("evening", ["2025-03-03", "3 Mar 2025 19:30"])
def test_local_times_that_would_be_lost_need_their_zone(campaign, evening):
    campaign.define(WINDOW)
    send = campaign.assign({"unit_id": range(2000)}, "--send-at", "2025-03-03T18:00-08:00")
    took = campaign.takers(send)
    joins = {"unit_id": [*send.unit_id[took], send.unit_id[~took].iloc[0]], "treatment": 1}
    joins["at"] = [evening] * took.sum() + ["2025-03-02"]
    assert "--zone America/Los_Angeles" in campaign.record(joins, *THROUGH, code=2)
    for zone, counted in (("America/Los_Angeles", "stored"), ("-08:00", "unchanged")):
        said = campaign.record(joins, f"--zone={zone}")
        assert (said[counted], said["outside_window"]) == (took.sum(), 1)


def test_events_from_just_before_the_nudge_are_no_alarm(campaign):
    campaign.define(WINDOW)
    send = campaign.assign({"unit_id": range(2000)}, *SEND)
    orders = {"unit_id": send.unit_id[::3], "outcome": 1, "at": "2025-03-03 07:00"}
    assert campaign.record(orders)["outside_window"] == 667
    assert [one["severity"] for one in campaign.said["findings"]] == ["note"]


async def test_the_audit_sees_local_dates_that_came_through_the_sdk(sqlite):
    rng, uptake = np.random.default_rng(0), {"none": 0.1, "banner": 0.3, "email": 0.5}
    definition = experiment(control="none", outcome_window="7d")
    async with Agent(definition, sqlite, worker=False) as agent:
        given = await agent.assign_wave("w", range(5000), send_at="2025-03-03T18:00-08:00")
        takers = [one.unit_id for one in given if rng.random() < uptake[one.instrument]]
        await agent.record_many(
            event
            for n, unit in enumerate(takers)
            for event in (
                {"unit_id": unit, "treatment": 1, "at": f"2025-03-0{3 + n % 2}"},
                {"unit_id": unit, "outcome": n % 5, "at": "2025-03-06"},
            )
        )
        assert "time zone is probably wrong" in (await agent.status()).verdict.reason


@pytest.mark.parametrize("is_declared", [True, False])
def test_a_short_sale_is_a_silent_feed_only_unless_its_load_is_complete(campaign, is_declared):
    campaign.define('outcome_window = "9d"')
    send = campaign.assign({"unit_id": range(4000)}, *SEND)
    took = campaign.takers(send)
    for name, who in (("treatment", took), ("outcome", campaign.rng.random(4000) < 0.2 + took / 4)):
        days = pd.to_timedelta(np.linspace(0, 4, who.sum()), "D").round("s")
        events = {"unit_id": send.unit_id[who], name: 1, "at": pd.Timestamp(SEND[1]) + days}
        campaign.record(events, *THROUGH * is_declared)
    assert ("feed_silent" in codes(campaign.status())) != is_declared


@pytest.mark.parametrize("has_treatments", [False, True])
def test_a_quiet_wave_is_no_fault_but_one_whose_outcomes_were_left_out_is(campaign, has_treatments):
    campaign.define(WINDOW)
    first = campaign.assign({"unit_id": range(1500)}, *SEND)
    second = campaign.assign({"unit_id": range(3000)}, "--send-at", "2025-03-10T09:00Z", name="2")
    send = pd.concat([first, second][: 1 + has_treatments])
    took = campaign.takers(send)
    outcome = np.where(send.unit_id.isin(first.unit_id), campaign.rng.normal(took), np.nan)
    totals = {"unit_id": send.unit_id, "treatment": 1 * took, "outcome": outcome}
    campaign.record(totals, "--totals", *THROUGH)
    assert ("feed_silent" in codes(campaign.status())) == has_treatments


def restatements(campaign, users=4500):
    send = campaign.assign({"unit_id": range(users)})
    took = 1 * campaign.takers(send)
    rows = pd.DataFrame({"unit_id": send.unit_id, "treatment": took})
    return [rows.assign(outcome=campaign.rng.normal(effect * took)) for effect in (3, -3)]


@pytest.mark.slow
def test_after_a_killed_load_the_verdict_waits_until_all_of_its_users_are_loaded(on_both):
    source = """
import os
from dia_agent._log.control import leases
from dia_agent._log.ingest import events
from dia_agent.adapters._cli import main
leases.SECONDS, record, calls = 0.01, events.record, []
async def fatal(*arguments, **options):
    calls.append(await record(*arguments, **options))
    return calls[-1] if len(calls) < 2 else os._exit(9)
events.record = fatal
main()
"""
    old, new = restatements(on_both)
    on_both.record(old, "--totals")
    command = "record", "e.toml", saved(new), "--totals", "--database", on_both.url
    assert subprocess.run([sys.executable, "-c", source, *command]).returncode == 9
    on_both.run("erase", "--unit-id", new.unit_id[0])
    for part, left in ((new[1:3000], "4,500"), (new[3000:], "1,501")):
        verdict = on_both.status().verdict
        assert verdict.kind == "do_not_trust" and f"{left} users" in verdict.reason
        assert "load_unfinished" in codes(Reader(on_both.url).estimate())
        on_both.record(part, "--totals")
    assert on_both.status().verdict.kind == "conclusive"
    assert Reader(on_both.url).estimate().effect == pytest.approx(-3, abs=0.3)


@pytest.mark.slow
def test_two_loads_at_once_take_turns_while_users_are_served(on_both):
    versions = restatements(on_both)

    async def run():
        async with Agent(Experiment.from_toml("e.toml"), on_both.url, worker=False) as agent:
            loads = asyncio.gather(
                agent.record_many(versions[0], totals=True),
                agent.record_many(versions[1][::-1], totals=True),
            )
            seen = set()
            while not loads.done():
                assert (await agent.assign(f"live-{len(seen)}")).enrolled
                seen |= set(codes((await snapshot.read_status(agent._open().log)).health))
            await loads
            return seen

    assert "load_unfinished" in asyncio.run(run())
    stored = on_both.by_user("outcome")
    assert [stored[unit] for unit in versions[0].unit_id] in [list(v.outcome) for v in versions]
    assert "load_unfinished" not in codes(on_both.status())


async def test_a_load_that_has_lost_its_turn_writes_no_more(sqlite, monkeypatch):
    monkeypatch.setattr(leases, "SECONDS", 1e-4)
    async with Agent(experiment(), sqlite, worker=False) as agent:
        await agent.assign_many(range(4500))
        loads = ([{"unit_id": n, "outcome": value} for n in range(4500)] for value in (1, 2))
        ends = await asyncio.gather(
            *(agent.record_many(rows, totals=True) for rows in loads), return_exceptions=True
        )
    assert sum("another has begun since" in str(one)[:99] for one in ends) == 1
    assert len(set(Reader(sqlite).samples()["outcome"])) == 1


def test_a_read_that_a_load_overtakes_sees_the_old_values_whole(campaign):
    old, new = restatements(campaign)
    campaign.record(old, "--totals")
    waiting = [new]

    def load_once(share):
        for rows in waiting[:] if share else ():
            waiting.clear()
            command = "record", "e.toml", saved(rows), "--totals", "--database", campaign.url
            subprocess.run([Path(sys.executable).with_name("dia"), *command], check=True)

    assert Reader(campaign.url, progress=load_once).samples()["outcome"] == list(old.outcome)
    assert Reader(campaign.url).samples()["outcome"] == list(new.outcome)


@pytest.mark.parametrize(
    ("cells", "amounts"),
    [
        (["$12.50", "$1,250.00", "-$5", "$ (5.25)", "$ -", "7"], [12.5, 1250, -5, -5.25, 0, 7]),
        (["$1,250", "$3"], [1250, 3]),
        (["1.250,00 €", "12,- €", "€ 3,5", "4,50-"], [1250, 12, 3.5, -4.5]),
        (["CHF 1'250.50", "3.00 CHF"], [1250.5, 3]),
        (["R$ 1.250,50"], [1250.5]),
        (["₹1,25,000.50"], [125000.5]),
    ],
)
def test_money_as_spreadsheets_show_it(campaign, cells, amounts):
    campaign.assign({"unit_id": range(len(cells))})
    campaign.record({"unit_id": range(len(cells)), "outcome": cells}, "--totals")
    assert [amount for _, amount in sorted(campaign.by_user("outcome").items())] == amounts


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€5"], "convert them to one"),
        (["1.250 €", "3 €"], "--decimal"),
        (["$1.2K", "$3"], "without units"),
        (["1e31", "3"], "within ±1e+30"),
    ],
)
def test_money_that_has_no_one_reading(campaign, cells, message):
    campaign.assign({"unit_id": range(2)})
    assert message in campaign.record({"unit_id": range(2), "outcome": cells}, "--totals", code=2)


@pytest.mark.parametrize("form", ["jsonl", "parquet", "csv"])
def test_nested_fields(campaign, form):
    campaign.assign({"unit_id": range(3)})
    rows = [{"user": {"id": n}, "properties": {"cart": {"revenue": n + 0.125}}} for n in range(3)]
    rows.append({"user": {"id": 0}, "properties": None})
    Path("rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    if form != "jsonl":
        columns = (
            "*" if form == "parquet" else "to_json(user) AS user, to_json(properties) AS properties"
        )
        duckdb.execute(f"COPY (SELECT {columns} FROM 'rows.jsonl') TO 'rows.{form}'")
    options = Path(f"rows.{form}"), "--totals", "--id", "user.id", "--outcome"
    assert "no row has a field 'total'" in campaign.record(*options, "properties.total", code=2)
    campaign.record(*options, "Properties.cart.Revenue")
    assert campaign.by_user("outcome") == {"0": 0.125, "1": 1.125, "2": 2.125}
