"""What the command line does, done from Python."""

import io
import json

import pandas as pd
import polars as pl
import pytest

import dia_agent
from dia_agent import Agent, DataFile, InputError, Reader, SyncAgent, WorkerError, analyze, worlds

from ..helpers import experiment, feed

WORLD = worlds.segments(4)


@pytest.fixture
async def expected(database):
    definition = WORLD.experiment(seed=0, target_precision=0.1, effect_modifiers=["noise"])
    async with Agent(definition, database, worker=False) as agent:
        await feed(agent, WORLD, 0, 600)
        await agent.assign("pending")
        return await agent.status(), await agent.estimate()


@pytest.mark.slow
def test_a_reader_gives_the_agent_s_results(database, expected, tmp_path):
    status, estimate = expected
    shares = []
    reader = Reader(database, "simulation", progress=shares.append)
    assert reader.status() == status and reader.estimate().to_dict() == estimate.to_dict()
    assert reader.export(tmp_path / "users.parquet") == 601 and shares[-1] == 1
    assert analyze(tmp_path / "users.parquet", "instrument", "treatment", "outcome").interval == (
        pytest.approx(estimate.interval)
    )
    assert pl.DataFrame(reader.samples()).equals(pl.read_parquet(tmp_path / "users.parquet"))
    reader.export(lines := io.BytesIO(), "jsonl")
    assert json.loads(lines.getvalue().splitlines()[-1])["unit_id"] == "pending"
    with pytest.raises(InputError, match="replace=True"):
        reader.export(tmp_path / "users.parquet")
    page = reader.report()
    assert page.save(tmp_path / "page.html").read_text() == page.html
    assert "The treatment raises" in page.html and "<style>" not in page._repr_html_()


async def test_a_reader_works_inside_a_running_loop_and_names_what_is_there(sqlite):
    async with Agent(experiment(), sqlite):
        assert Reader(sqlite).experiment == experiment()
        assert pd.DataFrame(Reader(sqlite).samples()).shape == (0, 13)
    with pytest.raises(InputError, match=r"no experiment 'other': it holds \['trial'\]"):
        Reader(sqlite, "other")


@pytest.mark.slow
def test_a_stored_definition_operates_an_experiment_whose_estimator_it_lacks(sqlite):
    from examples.custom_estimator import Multiplicative

    with SyncAgent(experiment(estimator=Multiplicative()), sqlite, worker=False) as agent:
        for n, given in enumerate(agent.assign_many(range(100))):
            agent.record(n, given.instrument == "email", n % 7)
    with SyncAgent(Reader(sqlite).experiment, sqlite, worker=False) as agent:
        agent.pause_instrument("banner")
        with pytest.raises(WorkerError, match="the log holds no code"):
            agent.reoptimize()
    assert Reader(sqlite).status().paused_instruments == ("banner",)
    assert Reader(sqlite).estimate().n == 100


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_tables_are_rows_that_data_frames_take(expected, frame):
    status, estimate = expected
    segments = frame(estimate.rows("segments"))
    assert list(segments["interval_low"]) == [one.interval[0] for one in estimate.segments]
    assert frame(estimate.rows())["effect"][0] == estimate.effect
    assert list(frame(estimate.rows("instruments"))["name"]) == WORLD.instruments
    assert frame(estimate.rows("history"))["n"][99] == 600
    assert list(frame(estimate.rows("modifiers"))["name"]) == ["noise"]
    assert list(frame(status.rows())["share"]) == [0.25] * 4
    assert "&lt; noise" in estimate.rows("segments")._repr_html_()
    assert "<td>nudge-1</td><td>25.0%</td>" in status._repr_html_()
    with pytest.raises(InputError, match="no table 'arms': name one of effect, instruments"):
        estimate.rows("arms")


@pytest.mark.slow
def test_a_plan_from_a_frame_is_the_plan_from_its_file(tmp_path):
    pilot = pd.DataFrame(dia_agent.simulate(worlds.iv(3), allocation="uniform")[0].data)
    pilot.to_csv(tmp_path / "pilot.csv", sep=";", decimal=",")
    plans = [
        dia_agent.plan(precision=0.3, pilot=data, runs=3)
        for data in (pilot, DataFile(tmp_path / "pilot.csv", decimal=","))
    ]
    assert plans[0] == plans[1] and plans[0].notes == ("Using 5,000 of the pilot's 5,000 rows.",)
    assert list(pd.DataFrame(plans[0].rows()).users)[-1] == plans[0].ideal_users
    assert "<td>uniform split</td>" in plans[0]._repr_html_()


@pytest.mark.slow
def test_a_pilot_may_hardly_have_tried_some_nudges():
    pilot = pd.DataFrame(dia_agent.simulate(worlds.iv(3), allocation="uniform")[0].data)
    pilot = pilot[["instrument", "treatment", "outcome"]]
    once = pd.DataFrame({"instrument": ["rare"], "treatment": [1.0], "outcome": [1.0]})
    without, with_it = (
        dia_agent.plan(precision=0.3, pilot=data, runs=1).ideal_users
        for data in (pilot, pd.concat([pilot, once]))
    )
    assert with_it == pytest.approx(without, rel=0.1)
