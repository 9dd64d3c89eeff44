import json
import sqlite3
from contextlib import closing

import pytest
from openfeature import api
from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import ErrorCode, GeneralError, ProviderFatalError
from openfeature.provider import ProviderStatus
from openfeature.track import TrackingEventDetails

from dia_agent import SyncAgent
from dia_agent.adapters.openfeature import DiaProvider

from ..helpers import experiment, script, sql, until
from ..services import free_port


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
    agent.close()
    rows = await sql(sqlite, "SELECT covariates, treatment, outcome FROM dia_samples")
    assert rows == [{"covariates": '{"visits":3.0}', "treatment": 1, "outcome": 0}]
    client.track("left", user)
    client.track("revenue", user, TrackingEventDetails(4.99))
    agent.close()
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
    agent.pause()
    assert client.get_string_details("trial", "default", user).reason == "DISABLED"
    assert agent.status().enrolled == 0


async def test_tracking_never_raises_and_keeps_what_it_refuses(agent, sqlite, caplog):
    client = api.get_client()
    client.track("joined")
    client.track("joined", EvaluationContext("u"), TrackingEventDetails(7))
    client.track("outcome", EvaluationContext("u"), TrackingEventDetails(1, {"at": object()}))
    api.shutdown()
    codes = [row["code"] for row in await sql(sqlite, "SELECT code FROM dia_rejects")]
    assert codes == ["bad_unit_id", "bad_treatment", "bad_time"]
    assert "targeting key" in caplog.text and agent.status().health.refused == 1


@pytest.mark.parametrize("is_open", [True, False])
async def test_tracking_does_not_wait_for_the_log(agent, sqlite, caplog, is_open):
    agent.assign("u")
    if not is_open:
        agent.close()
    with closing(sqlite3.connect(sqlite.removeprefix("sqlite:///"))) as blocker:
        blocker.execute("BEGIN IMMEDIATE")
        for value in range(50):
            api.get_client().track("revenue", EvaluationContext("u"), TrackingEventDetails(value))
    agent.close()
    rows = await sql(sqlite, "SELECT metrics FROM dia__events ORDER BY seq")
    assert [json.loads(row["metrics"])["revenue"] for row in rows] == [*range(50)]
    assert "was not stored" not in caplog.text


@pytest.mark.slow
async def test_what_was_tracked_is_stored_once_at_a_fork_and_at_exit(tmp_path, sqlite):
    source = f"""
        import os
        from openfeature import api
        from openfeature.evaluation_context import EvaluationContext
        from dia_agent import Experiment, SyncAgent
        from dia_agent.adapters.openfeature import DiaProvider

        experiment = Experiment(name="e", instruments=["a", "b"], budget=99)
        api.set_provider_and_wait(DiaProvider(SyncAgent(experiment, {sqlite!r}, worker=False)))
        api.get_client().track("outcome", EvaluationContext("before"))
        if child := os.fork():
            os.waitpid(child, 0)
        api.get_client().track("outcome", EvaluationContext("parent" if child else "child"))
        """
    script(tmp_path, source)
    rows = await sql(sqlite, "SELECT unit_id FROM dia__events ORDER BY seq")
    assert [row["unit_id"] for row in rows] == ["before", "child", "parent"]


@pytest.fixture
def provide():
    yield lambda agent, how=api.set_provider_and_wait: how(DiaProvider(agent))
    api.clear_providers()


def test_a_contradicting_definition_is_fatal(sqlite, provide):
    with SyncAgent(experiment(), sqlite), pytest.raises(ProviderFatalError, match="contradicts"):
        provide(SyncAgent(experiment(instruments=["a", "b"]), sqlite))
    client = api.get_client()
    assert client.get_provider_status() == ProviderStatus.FATAL
    details = client.get_string_details("trial", "default", EvaluationContext("u"))
    assert (details.value, details.error_code) == ("default", ErrorCode.PROVIDER_FATAL)


async def test_the_log_is_open_when_set_provider_returns(sqlite, provide):
    provide(SyncAgent(experiment(), sqlite), api.set_provider)
    assert await sql(sqlite, "SELECT version FROM dia_policies") == [{"version": 0}]


async def test_an_outage_at_the_start_is_an_error_and_tracking_survives_it(provide, caplog):
    url = f"postgresql://127.0.0.1:{free_port()}/absent"
    with pytest.raises(GeneralError, match="unavailable"):
        provide(SyncAgent(experiment(fallback="none"), url, timeout=0.2, on_unavailable="fallback"))
    assert api.get_client().get_provider_status() == ProviderStatus.ERROR
    api.get_client().track("outcome", EvaluationContext("u"))
    assert await until(lambda: "was not stored" in caplog.text)


@pytest.mark.parametrize("on_unavailable", ["raise", "fallback"])
async def test_an_outage_has_an_error_code_and_ends(sqlite, provide, on_unavailable):
    provide(
        SyncAgent(experiment(fallback="none"), sqlite, timeout=1, on_unavailable=on_unavailable)
    )
    client, user = api.get_client(), EvaluationContext("u")
    with closing(sqlite3.connect(sqlite.removeprefix("sqlite:///"))) as blocker:
        blocker.execute("BEGIN IMMEDIATE")
        details = client.get_string_details("trial", "default", user)
    assert (details.value, details.error_code, details.reason) == ("default", "GENERAL", "ERROR")
    assert client.get_provider_status() == ProviderStatus.ERROR
    await until(lambda: client.get_string_details("trial", "default", user).reason == "SPLIT")
    assert client.get_provider_status() == ProviderStatus.READY
