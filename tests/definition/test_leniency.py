"""What has only one reading is taken as people send it."""

import pytest

from dia_agent import Agent, InputError, Reader
from dia_agent._definition.requests import Validator

from ..helpers import experiment, sql

DEFINITION = experiment(covariates={"visits": "number"}, metrics={"revenue": {}})
CHECK = Validator(DEFINITION, DEFINITION)
NOON = 1_769_860_800


@pytest.mark.parametrize(
    "at",
    [NOON, NOON * 10**3, NOON * 10**6, NOON * 10**9, f"{NOON}", f"{NOON}000", "20260131T12"],
)
def test_a_time_in_any_usual_unit(at):
    assert CHECK.event("u", 1, at=at).at == NOON


@pytest.mark.parametrize("at", [NOON * 100, NOON * 10**4, -1, "soon", True])
def test_a_time_in_no_usual_unit_is_refused(at):
    with pytest.raises(InputError, match="at is"):
        CHECK.event("u", 1, at=at)


@pytest.mark.parametrize(
    ("text", "number"), [("4.99", 4.99), (" -1e3 ", -1000), (".5", 0.5), ("007", 7), ("True", 1)]
)
def test_a_number_as_text(text, number):
    event = CHECK.event("u", "1", text, metrics={"revenue": text})
    assert (event.treatment, event.outcome, event.metrics) == (1, number, {"revenue": number})
    assert CHECK.request("u", {"visits": text}).covariates == {"visits": number}


@pytest.mark.parametrize("text", ["1,234", "4,99", "$5", "5%", "", "nan", "1e999", "1_000", "0x10"])
def test_text_with_another_reading_or_none_is_refused(text):
    with pytest.raises(InputError, match="outcome is"):
        CHECK.event("u", outcome=text)


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("outcom", "write outcome"),
        ("Outcome", "write outcome"),
        ("eventId", "write event_id"),
        ("tretament", "write treatment"),
        ("metric", "write metrics"),
        ("AT", "write at"),
        ("revenue", 'inside "metrics"'),
    ],
)
def test_a_field_that_was_meant_for_us_is_refused(name, remedy):
    with pytest.raises(InputError, match=remedy):
        CHECK.event_from({"unit_id": "u", "treatment": 1, name: 1})


@pytest.mark.parametrize("name", ["visits", "covariate", "eligable", "outcome"])
def test_so_is_one_in_a_request(name):
    with pytest.raises(InputError, match=f"{name!r} is unknown"):
        CHECK.request_from({"unit_id": "u", name: 1})


async def test_further_fields_are_ignored_and_counted(database):
    usual = dict.fromkeys(["user_id", "event", "income", "id", "app", "timestamp", "ts\0"], "x")
    async with Agent(DEFINITION, database) as agent:
        await agent.assign_many([{"unit_id": "u", "app": "ios"}])
        await agent.record_many([{"unit_id": "u", "outcome": 1, **usual}] * 2)
        assert "ignored: app (3), user_id (2)" in str(await agent.status())
        await agent.record_many({"unit_id": "u", "outcome": 1, n: 1} for n in range(100))
    counts = Reader(database).status().health.ignored_fields
    assert (len(counts), counts["ts?"], sum(counts.values())) == (51, 2, 115)
    assert await sql(database, "SELECT outcome FROM dia_samples") == [{"outcome": 1}]
