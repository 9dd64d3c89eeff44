import pytest
from openfeature import api
from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import ErrorCode
from openfeature.track import TrackingEventDetails

from dia_agent import InputError, SyncAgent
from dia_agent.adapters.openfeature import DiaProvider

from ..helpers import experiment, sql


@pytest.fixture
def agent(sqlite):
    fields = {"covariates": {"visits": "number"}, "metrics": {"left": {}, "revenue": {}}}
    agent = SyncAgent(experiment(**fields, fallback="none"), sqlite)
    api.set_provider_and_wait(DiaProvider(agent, treatment_event="joined"))
    yield agent
    api.clear_providers()
    agent.close()


async def test_evaluating_assigns_and_tracking_records(agent, sqlite):
    client = api.get_client()
    user = EvaluationContext(
        "u", {"visits": 3, "email": "not a covariate", "eligible": ["banner", "email"]}
    )
    details = client.get_string_details("trial", "default", user)
    assert (
        details.value
        == agent.assign("u").instrument
        == await client.get_string_value_async("trial", "", user)
    )
    assert details.flag_metadata == {"probability": 0.5, "policy_version": 0}
    client.track("joined", user)
    client.track("page view", user, TrackingEventDetails(99))
    for value in (0.0, 5.0):
        client.track("outcome", user, TrackingEventDetails(value, {"event_id": "once"}))
    rows = await sql(sqlite, "SELECT covariates, treatment, outcome FROM dia_samples")
    assert rows == [{"covariates": '{"visits":3.0}', "treatment": 1, "outcome": 0}]
    client.track("left", user)
    client.track("revenue", user, TrackingEventDetails(4.99))
    rows = await sql(sqlite, "SELECT value FROM dia_metrics ORDER BY metric")
    assert rows == [{"value": 1}, {"value": 4.99}]


def test_what_cannot_be_evaluated_gives_the_default_and_enrols_nobody(agent):
    client, user = api.get_client(), EvaluationContext("u")
    for details, code in (
        (client.get_string_details("other", "default", user), ErrorCode.FLAG_NOT_FOUND),
        (client.get_string_details("trial", "default"), ErrorCode.TARGETING_KEY_MISSING),
        (
            client.get_string_details("trial", "default", EvaluationContext("u", {"visits": "x"})),
            ErrorCode.INVALID_CONTEXT,
        ),
        (client.get_boolean_details("trial", True, user), ErrorCode.TYPE_MISMATCH),
    ):
        assert details.error_code == code and details.value in ("default", True)
    with pytest.raises(InputError, match="targeting key"):
        client.track("joined")
    agent.pause()
    assert client.get_string_details("trial", "default", user).reason == "DISABLED"
    assert agent.status().enrolled == 0
