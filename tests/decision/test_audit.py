"""Lost data turn the verdict red, ordinary traffic does not, and each remedy works."""

import asyncio
import sqlite3
import time
from contextlib import asynccontextmanager, closing

import numpy as np
import pytest

from benchmarks.senders import CASES, DAY, FAULTS, TWINS, Shop, play
from dia_agent import Agent, Experiment, Reader
from dia_agent._base import limits
from dia_agent._base.ids import Spelling
from dia_agent._runtime.link import Link

from ..helpers import experiment, sql

UPTAKE = {"none": 0.1, "banner": 0.4, "email": 0.6}


@asynccontextmanager
async def shop_with(case, url, kind="rate", **fields):
    shop = Shop(kind, seed=1, users=2500, layout=CASES[case][0], fields=fields)
    shop.is_quick, shop.severity = False, 0.5
    async with Agent(shop.experiment, url, worker=False, synchronous="normal") as agent:
        yield shop, agent, await play(shop, case, agent, url.removeprefix("sqlite:///"))


def codes(result, severity="distrust"):
    return {one.code for one in result.findings if one.severity == severity}


def behaviour(given, seed=0):
    """An event for each treatment and each purchase, without a time."""
    rng = np.random.default_rng(seed)
    taken = rng.random(len(given)) < [UPTAKE.get(one.instrument) for one in given]
    bought = rng.random(len(given)) < 0.2 + 0.4 * taken
    pairs = (("treatment", taken), ("outcome", bought))
    return [{"unit_id": given[i].unit_id, name: 1} for name, did in pairs for i in did.nonzero()[0]]


async def close_windows(url):
    await sql(url, "UPDATE dia__assignments SET closes_at = assigned_at")


@pytest.mark.parametrize("case", [name for name in FAULTS if "erased" not in name])
async def test_a_fault_is_distrusted_until_the_events_are_sent_as_they_should_be(sqlite, case):
    async with shop_with(case, sqlite) as (_, agent, events):
        status = await agent.status()
        assert status.verdict.kind == "do_not_trust" and not status.health.is_sound
        assert codes(status) & {"events_lost", "feed_silent"}
        assert ("treatment" if "treatment" in case else "outcome") in status.verdict.reason
        await agent.record_many(events)
        status = await agent.status()
    assert status.verdict.kind == "conclusive" and status.health.warnings == ()


@pytest.mark.parametrize("case", TWINS)
async def test_its_innocent_twin_is_no_alarm(sqlite, case):
    async with shop_with(case, sqlite) as (_, agent, _):
        status = await agent.status()
    assert status.verdict.kind != "do_not_trust" and status.health.feeds
    expected = {"page views": {"events_lost"}, "customers' orders": {"events_unmatched"}}
    assert codes(status.health, "warning") == next(
        (expected[k] for k in expected if k in case), set()
    )


async def test_a_dead_feed_is_named_with_its_time_and_can_be_left_out(sqlite):
    async with shop_with("outcomes stop", sqlite) as (shop, agent, _):
        treatment, outcome, _ = (await agent.status()).health.feeds
    assert treatment.silent_since is None and outcome.silent_until is None
    assert abs((outcome.silent_since - outcome.last_at).total_seconds()) < DAY / 4
    page = Reader(sqlite).report(until=outcome.silent_since.timestamp() - 7 * DAY)
    assert page.status.verdict.kind != "do_not_trust" and 0 < page.estimate.n < shop.users / 2
    assert abs(page.estimate.effect - 0.4) < 3 * page.estimate.std_error


async def test_a_true_silence_is_cleared_by_sending_the_default(sqlite):
    async with shop_with("a wave's outcomes are missing", sqlite) as (shop, agent, _):
        second = np.flatnonzero(shop.assigned_at == np.unique(shop.assigned_at)[1])[::4]
        times = shop.assigned_at[second] + np.linspace(0, 6.9 * DAY, len(second))
        zeros = zip(second.tolist(), times.tolist(), strict=True)
        await agent.record_many({"unit_id": user, "outcome": 0, "at": at} for user, at in zeros)
        assert "feed_silent" not in codes(await agent.status())


async def test_a_metric_s_loss_is_distrust_of_that_metric_alone(sqlite):
    async with shop_with("nothing is wrong", sqlite) as (shop, agent, _):
        link, times = Link(agent), enumerate(shop.assigned_at.tolist())
        views = [{"unit_id": u, "metrics": {"views": [2, "2,0"][u % 2]}, "at": t} for u, t in times]
        await link.record([link.event(event) for event in views[:2000]])
        status = await agent.status()
        assert status.verdict.kind == "conclusive" and "events_lost" in codes(status, "warning")
        assert status.health.feeds[2].lost == pytest.approx(0.5)
        assert "events_lost" in codes(await agent.estimate(metric="views"))
        assert (await agent.estimate()).health.warnings == ()


@pytest.mark.parametrize(
    ("case", "told", "kind"),
    [
        ("outcomes have anonymous ids", "strangers", "conclusive"),
        ("all customers' orders are sent", "ours", "do_not_trust"),
    ],
)
async def test_the_team_can_say_whose_unknown_ids_are(sqlite, case, told, kind):
    async with shop_with(case, sqlite) as (shop, agent, _):
        assert (await agent.status()).verdict.kind != kind
        amended = Experiment(**dict(shop.experiment) | {"unknown_users": told})
        async with Agent(amended, sqlite, worker=False, amend=True):
            assert (await agent.status()).verdict.kind == kind


@pytest.mark.parametrize("are_ours", [True, False])
async def test_namesakes_are_told_by_whether_they_fill_the_holes(database, are_ours):
    async with Agent(experiment(outcome_window="1h"), database, worker=False) as agent:
        given = await agent.assign_many(range(1500))
        events = behaviour(given)
        moved = events[::2] if are_ours else behaviour(given, seed=1)
        renamed = [one | {"unit_id": f"x-{one['unit_id']}"} for one in moved]
        await agent.record_many(renamed + (events[1::2] if are_ours else events))
        await close_windows(database)
        status = await agent.status()
        assert ("events_lost" in codes(status)) == are_ours
        await agent.record_many(one | {"at": time.time() - 100} for one in events)
        assert (await agent.status()).health.warnings == ()


async def test_a_backfill_past_every_limit_is_missed_and_then_cleared(database, monkeypatch):
    for name, limit in (("HELD_EVENTS", 100), ("KEPT_REJECTS", 50), ("KEPT_DOUBTS", 200)):
        monkeypatch.setattr(limits, name, limit)
    rng = np.random.default_rng(0)
    events = [{"unit_id": n, "treatment": n % 2, "outcome": rng.normal()} for n in range(3000)]
    async with Agent(experiment(outcome_window="1h"), database, worker=False) as agent:
        await agent.record_many(events)
        await agent.assign_many(range(3000))
        status = await agent.status()
        assert status.verdict.kind == "do_not_trust" and "too_many_held" in status.verdict.reason
        assert status.health.feeds[1].lost == pytest.approx(29 / 30, abs=0.02)
        assert len(await sql(database, "SELECT * FROM dia__doubts")) <= 400
        await agent.record_many(events[-1000:])
        assert (await agent.status()).health.feeds[1].lost == pytest.approx(19 / 30, abs=0.08)
        await agent.record_many(events)
        assert (await agent.status()).health.warnings == ()
    assert not await sql(database, "SELECT * FROM dia__doubts")


@pytest.mark.parametrize("remedy", [{"event_id": "new", "outcome": 9}, {"outcome": 5}])
async def test_a_conflict_ends_with_a_new_id_or_with_the_first_event(database, remedy):
    async with Agent(experiment(outcome_rule="sum", outcome_window="1h"), database) as agent:
        await agent.assign_many(range(30))
        first = {"unit_id": 0, "event_id": "e", "outcome": 5}
        await agent.record_many([first, first | {"outcome": 9}])
        assert (await agent.status()).health.feeds[1].lost == pytest.approx(4 / 9)
        await agent.record_many([first | remedy])
        assert (await agent.status()).health.feeds[1].lost == 0


async def test_what_does_not_belong_is_counted_and_neither_fills_nor_pushes(database, monkeypatch):
    monkeypatch.setattr(limits, "KEPT_REJECTS", 5)
    monkeypatch.setattr(limits, "KEPT_OUTSIDE", 10)
    async with Agent(experiment(outcome_window=0.01, fallback="none"), database) as agent:
        link = Link(agent)
        await agent.assign("u")
        await link.record([link.event({"unit_id": "u", "outcome": "much"})])
        await agent.pause()
        await agent.assign("newcomer")
        await asyncio.sleep(0.02)
        now = time.time()
        for _ in range(3):
            kinds = [("u", now), ("u", now - 9 * DAY), ("newcomer", now)] * 100
            receipts = await agent.record_many(
                {"unit_id": u, "outcome": 1, "at": t} for u, t in kinds
            )
        status = await agent.status()
        outside = ["late", "before_assignment", "fallback_user"]
        assert [one.code for one in receipts[:3]] == outside
        assert status.health.causes == dict.fromkeys(outside, 300) | {"bad_outcome": 1}
        assert "300 after the window" in " ".join(status.notes) and status.events["held"] == 0
        kept = [row["code"] for row in await sql(database, "SELECT code FROM dia_rejects")]
        assert len(kept) == 11 and "bad_outcome" in kept
        assert not await sql(database, "SELECT * FROM dia__events")
        assert await agent.erase("newcomer") and await agent.erase("u")
    for table in ("dia__fallbacks", "dia__doubts"):
        assert not await sql(database, f"SELECT * FROM {table}")


async def test_strangers_leave_room_for_an_event_that_races_its_user(database, monkeypatch):
    monkeypatch.setattr(limits, "HELD_EVENTS", 20)
    async with Agent(experiment(), database, worker=False) as agent:
        old = time.time() - 3600
        await agent.record_many({"unit_id": n, "outcome": 1, "at": old} for n in range(100))
        assert (await agent.record("next", 1, 1)).status == "held"


async def test_without_a_window_history_does_not_count_but_today_s_date_does(database):
    now = time.time()
    async with Agent(experiment(outcome_rule="sum"), database) as agent:
        await agent.assign("u")
        for amount, at in (
            (500, now - 365 * DAY),
            (50, now // DAY * DAY - 2 * DAY),
            (5, now // DAY * DAY),
        ):
            await agent.record("u", outcome=amount, event_id=amount, at=at)
    assert await sql(database, "SELECT outcome FROM dia_samples") == [{"outcome": 5}]


async def test_erasures_are_counted_by_nudge_and_their_imbalance_can_be_set_aside(sqlite):
    async with Agent(experiment(outcome_window="1h"), sqlite, worker=False) as agent:
        given = await agent.assign_many(range(1500))
        await agent.record_many(behaviour(given))
        await close_windows(sqlite)
        for one in [one for one in given if one.instrument == "email"][:60]:
            await agent.erase(one.unit_id)
        status = await agent.status()
    assert status.health.erased == {"email": 60} and "60 of 'email'" in str(status)
    assert "erasures_by_nudge" in codes(status) and "`without`" in status.verdict.reason
    assert Reader(sqlite).report(without=["email"]).status.verdict.kind != "do_not_trust"
    assert "erasures_by_nudge" not in codes(Reader(sqlite).estimate(since=time.time() + DAY))


async def test_the_losses_in_a_log_of_an_earlier_release_are_still_judged(sqlite, tmp_path):
    async with shop_with("outcomes are malformed", sqlite) as (_, agent, events):
        before = (await agent.status()).health.feeds[1].lost

        def as_it_was():
            with closing(sqlite3.connect(tmp_path / "log.db", timeout=30)) as db, db:
                db.execute("DELETE FROM dia__doubts")
                db.execute(
                    "UPDATE dia__experiments SET doubts = '{}', unsampled_rejects = last_reject"
                )

        await asyncio.to_thread(as_it_was)
        assert (await agent.estimate()).health.feeds[1].lost == pytest.approx(before)
        await agent.record_many({k: v for k, v in e.items() if k != "event_id"} for e in events)
        assert (await agent.status()).verdict.kind == "conclusive"


@pytest.mark.parametrize(
    ("enrolled", "sent"),
    [
        ("7", "007"),
        ("007", "7.0"),
        ("7.0", "7"),
        ("ann@example.org", " Ann@Example.org"),
        ("0f8fad5b-d9cb-469f-a165-70867728950e", "0F8FAD5BD9CB469FA16570867728950E"),
    ],
)
def test_an_id_is_recognized_in_another_spelling(enrolled, sent):
    spelling = Spelling([enrolled])
    assert enrolled in spelling.respellings(sent) and enrolled not in spelling.respellings("70")


async def test_neither_history_nor_another_feed_s_replay_clears_a_loss(sqlite):
    async with Agent(experiment(outcome_window="1h"), sqlite, worker=False) as agent:
        link, events = Link(agent), behaviour(await agent.assign_many(range(1500)))
        taken = [one | {"event_id": one["unit_id"]} for one in events if "treatment" in one]
        bought = [one for one in events if "outcome" in one]
        sent = [one | {"outcome": "$1"} for one in bought[::2]]
        sent += [one | {"event_id": one["unit_id"]} for one in bought[1::2]]
        await link.record([link.event(one) for one in taken + sent])
        before = (await agent.status()).health.feeds[1].lost
        await agent.record_many(taken + [one | {"at": time.time() - 30 * DAY} for one in bought])
        assert (await agent.status()).health.feeds[1].lost == before > 0.7


async def test_a_bad_copy_of_what_has_counted_is_no_loss(sqlite):
    async with Agent(experiment(outcome_window="1h", outcome_rule="sum"), sqlite) as agent:
        link, event = Link(agent), {"unit_id": 7, "outcome": 5, "event_id": "e"}
        await agent.assign_many(range(30))
        copies = [event, event | {"outcome": "$5"}, event | {"unit_id": "007"}]
        await link.record([link.event(one) for one in copies])
        assert (await agent.status()).health.feeds[1].lost == 0


async def test_a_subset_has_its_share_of_what_nobody_can_place(sqlite):
    async with shop_with("outcomes have anonymous ids", sqlite) as (_, agent, _):
        whole, part = await agent.estimate(), await agent.estimate(without=["mail", "push"])
    assert part.health.feeds[1].lost == pytest.approx(whole.health.feeds[1].lost, abs=0.05)


async def test_pausing_the_only_nudge_that_works_is_no_dead_feed(sqlite):
    async with Agent(experiment(outcome_window="1h"), sqlite, worker=False) as agent:
        given = await agent.assign_many(range(1000))
        await agent.pause_instrument("email")
        given += await agent.assign_many(range(1000, 2000))
        takers = [one.unit_id for one in given if one.instrument == "email"]
        await agent.record_many({"unit_id": user, "treatment": 1} for user in takers)
        await close_windows(sqlite)
        assert (await agent.status()).health.warnings == ()
