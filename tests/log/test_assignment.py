import asyncio
import json
import math
import uuid
from enum import Enum

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

from dia_agent import Agent, DiaError, InputError, LogUnavailableError
from dia_agent._base import limits

from ..helpers import NAMES, chances, experiment, sql

KINDS = {"visits": "number", "os": ["ios", "web"]}


async def test_an_assignment_is_committed_sticky_and_survives_reopening(database):
    async with Agent(experiment(covariates=KINDS), database) as agent:
        given = await agent.assign("user-42", {"visits": np.int64(3), "os": "ios"})
        (row,) = await sql(database, "SELECT * FROM dia_samples")
        assert await agent.assign("user-42", {"visits": 9}, eligible=["none"]) == given
    async with Agent(experiment(covariates=KINDS), database) as agent:
        assert await agent.assign("user-42") == given
    assert given.probabilities == pytest.approx(dict.fromkeys(NAMES, 1 / 3))
    assert json.loads(row["covariates"]) == {"visits": 3, "os": "ios"}
    logged = [row[name] for name in ("experiment", "instrument", "probability", "policy_version")]
    assert logged == ["trial", given.instrument, given.probability, 0]
    assert row["outcome"] is None and not row["complete"]


async def test_concurrent_first_calls_get_one_answer_and_1_is_the_same_user_as_text(database):
    async with Agent(experiment(), database) as one, Agent(experiment(), database) as other:
        calls = [
            agent.assign(unit, eligible=NAMES[turn % 3 :])
            for turn in range(30)
            for agent, unit in ((one, 1), (other, "1"))
        ]
        given = await asyncio.gather(*calls)
        key = uuid.uuid4()
        assert await one.assign(key) == await other.assign(str(key))
    assert all(answer == given[0] for answer in given)
    assert len(await sql(database, "SELECT * FROM dia_samples")) == 2


async def test_concurrent_calls_share_commits_and_a_cancelled_one_harms_none(database):
    async with Agent(experiment(), database) as agent:
        for turn in range(8):
            tasks = [asyncio.create_task(agent.assign(f"{turn}-{n}")) for n in range(100)]
            await asyncio.sleep(turn / 2000)
            for task in tasks[::2]:
                task.cancel()
            kept = await asyncio.gather(*tasks[1::2])
            rows = await sql(database, "SELECT * FROM dia_samples")
            assert {one.unit_id for one in kept} <= {row["unit_id"] for row in rows}
        assert len({row["assigned_at"] for row in rows}) <= 16
        assert (await agent.assign("after")).enrolled


async def test_draws_follow_the_seed_and_differ_between_similar_names(tmp_path):
    async def arms(file, order=1, **fields):
        async with Agent(experiment(**fields), f"sqlite:///{tmp_path}/{file}") as agent:
            given = await agent.assign_many(range(3000)[::order])
        return np.array([NAMES.index(one.instrument) for one in given[::order]])

    first = await arms("a")
    # Pinned: an upgrade must not change whom a seeded experiment gives what.
    assert first[:12].tolist() == [2, 1, 1, 2, 1, 2, 0, 2, 1, 2, 0, 1]
    assert stats.chisquare(np.bincount(first)).pvalue > 0.001
    assert np.array_equal(first, await arms("b", order=-1))
    for other in (await arms("a", name="trial1"), await arms("c", seed=2)):
        assert np.mean(first == other) == pytest.approx(1 / 3, abs=0.04)
    assert np.mean(await arms("d", seed=None) == await arms("e", seed=None)) < 0.4


async def test_eligibility_and_pauses_reach_the_logged_probabilities(database):
    async with Agent(experiment(), database) as agent, Agent(experiment(), database) as other:
        some = await agent.assign_many({"unit_id": n, "eligible": NAMES[1:]} for n in range(200))
        await other.pause_instrument("email")
        paused = await agent.assign_many(range(200, 400))
        only = await agent.assign("only", eligible=["banner", "email"])
        with pytest.raises(InputError, match="eligible instruments are paused"):
            await agent.assign("stranded", eligible=["email"])
        assert (await agent.status()).paused_instruments == ("email",)
        await other.pause_instrument("none")
        with pytest.raises(InputError, match="last instrument"):
            await other.pause_instrument("banner")
        await other.resume_instrument("email")
        assert await agent.assign_many(range(400)) == some + paused
    assert (chances(some) == [0, 0.5, 0.5]).all() and (chances(paused) == [0.5, 0.5, 0]).all()
    assert {one.instrument for one in some} == {"banner", "email"}
    assert {one.instrument for one in paused} == {"none", "banner"}
    assert (only.instrument, only.probability) == ("banner", 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"unit_id": ""}, "not blank"),
        ({"unit_id": None}, "unit_id is None"),
        ({"unit_id": True}, "unit_id is True"),
        ({"unit_id": 1.5}, "unit_id is 1.5"),
        ({"unit_id": "x" * 257}, "limit is 256"),
        ({"unit_id": "a\0"}, "NUL"),
        ({"unit_id": "\ud800"}, "surrogate"),
        ({"covariates": {"vists": 1}}, "'vists' is not declared"),
        ({"covariates": {"visits": "many"}}, "'visits' is 'many'"),
        ({"covariates": {"visits": math.nan}}, "finite"),
        ({"covariates": {"visits": 10**400}}, "finite"),
        ({"covariates": {"os": ["ios"]}}, "name of a category"),
        ({"covariates": [1]}, "mapping"),
        ({"eligible": []}, "eligible is empty"),
        ({"eligible": "none"}, "give a list"),
        ({"eligible": ["sms"]}, "'sms' is no instrument"),
    ],
    ids=lambda value: ascii(value)[:30],
)
async def test_bad_input_is_refused_and_nothing_is_stored(sqlite, arguments, message):
    async with Agent(experiment(covariates=KINDS), sqlite) as agent:
        with pytest.raises(InputError, match=message):
            await agent.assign(**{"unit_id": "u"} | arguments)
        with pytest.raises(InputError, match=f"index 1, .*{message}"):
            await agent.assign_many(["fine", {"unit_id": "u"} | arguments])
        assert (await agent.status()).enrolled == 0


async def test_odd_text_is_stored_as_it_is(database):
    odd = ["'; DROP TABLE x; --", 'a"b\\', "ü😀", "?$1 IN ?", " 1", "01"]
    async with Agent(experiment(covariates=KINDS), database) as agent:
        given = await agent.assign_many({"unit_id": u, "covariates": {"os": u}} for u in odd)
        assert await agent.assign_many(odd) == given
    rows = await sql(database, "SELECT * FROM dia_samples ORDER BY arrival")
    assert [(row["unit_id"], json.loads(row["covariates"])["os"]) for row in rows] == [
        (u, u) for u in odd
    ]


async def test_members_of_enums_are_stored_by_their_value(sqlite):
    text, number = Enum("Text", {"IOS": "ios"}, type=str), Enum("Number", {"ONE": 1}, type=int)
    async with Agent(experiment(covariates=KINDS), sqlite) as agent:
        await agent.assign(number.ONE, {"os": text.IOS})
    rows = await sql(sqlite, "SELECT unit_id, covariates FROM dia_samples")
    assert rows == [{"unit_id": "1", "covariates": '{"os":"ios"}'}]


async def test_the_queue_is_bounded(sqlite, monkeypatch):
    monkeypatch.setattr(limits, "QUEUED_WRITES", 50)
    async with Agent(experiment(), sqlite) as agent:
        answers = await asyncio.gather(*map(agent.assign, range(80)), return_exceptions=True)
        assert sum(isinstance(answer, LogUnavailableError) for answer in answers) == 30
        assert (await agent.status()).enrolled == 50


async def test_closing_finishes_the_calls_in_progress_and_refuses_later_ones(sqlite):
    async with Agent(experiment(), sqlite) as agent:
        calls = [asyncio.create_task(agent.assign(n)) for n in range(50)]
        await asyncio.sleep(0)
        with pytest.raises(DiaError, match="another event loop"):
            await asyncio.to_thread(asyncio.run, agent.assign("elsewhere"))
    assert len(await asyncio.gather(*calls)) == len(await sql(sqlite, "SELECT * FROM dia_samples"))
    with pytest.raises(DiaError, match="not open"):
        await agent.assign("late")


@pytest.mark.parametrize(
    "convert", [lambda frame: frame, pa.Table.from_pandas, lambda f: pl.from_pandas(f).lazy()]
)
async def test_a_frame_s_rows_are_enrolled_and_recorded(sqlite, convert):
    users = pd.DataFrame({"unit_id": [7, 8], "visits": [1, None], "os": [None, "ios"]})
    times = pd.to_datetime(["2126-01-31 12:00", None])
    events = pd.DataFrame({"unit_id": [7, 8], "outcome": [None, 2], "treatment": 1, "at": times})
    async with Agent(experiment(covariates=KINDS), sqlite) as agent:
        with pytest.raises(InputError, match=r"has the columns \['vists'\]: select only among"):
            await agent.assign_many(convert(users.rename(columns={"visits": "vists"})))
        await agent.assign_many(convert(users))
        await agent.record_many(convert(events))
        await agent.record(7, outcome=3, at=np.datetime64("2126-02-01T00:00:00.000000001"))
        with pytest.raises(InputError, match="at is NaT: leave it out"):
            await agent.record(7, outcome=3, at=pd.NaT)
    rows = await sql(sqlite, "SELECT unit_id, covariates, outcome FROM dia_samples")
    assert [tuple(row.values()) for row in rows] == [
        ("7", '{"visits":1.0}', 3),
        ("8", '{"os":"ios"}', 2),
    ]


async def test_one_and_true_are_the_category_that_was_declared(sqlite):
    kinds = {"member": ["true", "false"], "paid": ["0", "1"]}
    async with Agent(experiment(covariates=kinds), sqlite) as agent:
        await agent.assign("u", {"member": 1, "paid": False})
    (row,) = await sql(sqlite, "SELECT covariates FROM dia_samples")
    assert json.loads(row["covariates"]) == {"member": "true", "paid": "0"}
