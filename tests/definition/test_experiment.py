import math
from datetime import timedelta

import pytest

from dia_agent import Agent, InputError

from ..helpers import NAMES, experiment


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"name": "a/b"}, "'a/b' cannot be in an MQTT topic"),
        ({"name": "#"}, "MQTT topic"),
        ({"name": "a+"}, "MQTT topic"),
        ({"name": "$SYS"}, "MQTT topic"),
        ({"name": "a\n"}, "MQTT topic"),
        ({"instruments": ["a"]}, "1 instruments were given"),
        ({"instruments": ["a", "a"]}, "'a' is among the instruments 2 times"),
        ({"instruments": [str(z) for z in range(1001)]}, "between 2 and 1,000"),
        ({"covariates": {str(j): "number" for j in range(101)}}, "between 0 and 100"),
        ({"covariates": {"age": "float"}}, "'age' has the kind 'float'"),
        ({"budget": 0}, "greater than or equal to 1"),
        ({"batchsize": 3}, "Extra inputs"),
        ({"effect_modifiers": ["age"]}, "'age' is no covariate"),
        ({"estimator": "ols"}, "'ols' is unknown"),
        ({"estimator": "logistic", "treatment": "continuous"}, "needs a binary treatment"),
        ({"fallback": "sms"}, "'sms' is no instrument"),
        ({"outcome_window": "soon"}, "'soon' is not a duration"),
        ({"default_outcome": math.nan}, "finite"),
        ({"default_treatment": 2}, "0 or 1"),
        ({"treatment_rule": "sum"}, "past 1"),
        ({"population": [{"treatment": 1}]}, "needs target"),
        ({"control": "nothing"}, "control: 'nothing' is no instrument"),
        ({"costs": {"sms": 1}}, "costs: 'sms' is no instrument"),
        ({"costs": {"email": -1}}, "greater than or equal to 0"),
        ({"cost_budget": 5}, "no instrument has a cost"),
        ({"cost_budget": 5, "costs": dict.fromkeys(NAMES, 1)}, "an instrument that is free"),
        ({"cost_budget": 5, "costs": {"email": 1}, "fallback": "email"}, "name a free one"),
        ({"max_shares": {"email": 20}}, "less than or equal to 1"),
        ({"max_shares": dict.fromkeys(NAMES, 0.3)}, "sum to 0.9"),
        ({"max_shares": {"email": 0.2}, "search": {"warm_start": False}}, "leave warm_start on"),
        ({"features": {"none": [1], "email": [2]}}, "0 numbers for 'banner'"),
        ({"features": {name: [math.nan] for name in NAMES}}, "finite"),
        ({"treatment_window": "2d", "outcome_window": "1d"}, "past the outcome_window"),
        ({"search": {"floor": 0}}, "floor"),
        ({"metrics": ["visits"]}, "give each name its settings"),
        ({"metrics": {"outcome": {}}}, "named 'outcome', which an event has already"),
        ({"metrics": {"visits": {"rule": "mean"}}}, "'first', 'last', 'sum' or 'max'"),
        ({"metrics": {"visits": {"window": "soon"}}}, "'soon' is not a duration"),
        ({"metrics": {"visits": {"default": 1e40}}}, "the default of metric 'visits'"),
        ({"metrics": {"visits": {"gaurdrail": True}}}, "Extra inputs"),
        ({"metrics": {str(j): {} for j in range(51)}}, "between 0 and 50"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_definition_is_explained(fields, message):
    with pytest.raises(ValueError, match=message):
        experiment(**fields)


def test_a_definition_is_frozen_and_takes_durations():
    assert experiment(outcome_window="2h") == experiment(outcome_window=timedelta(hours=2))
    assert experiment(outcome_window="2h").outcome_window == 7200
    with pytest.raises(ValueError, match="frozen"):
        experiment().budget = 1


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("sqlite:///:memory:", "not a plain file"),
        ("sqlite://", "not a plain file"),
        ("mysql://user@127.0.0.1:1/db", "mysql://user@127.0.0.1:1/db is not"),
        ("mysql://127.0.0.1/db?password=secret", r"password=\*\*\*"),
        ("user:secret@127.0.0.1/db", "not a database URL"),
        ("postgresql://user:my@secret@127.0.0.1/db", "write it as %40"),
        ("postgresql://127.0.0.1/db?sslmode=requir", "sslmode is 'requir'"),
        ("log.db", "not a database URL"),
        ("mysql://user:secret@127.0.0.1/db", r"user:\*\*\*@127.0.0.1/db is not SQLite"),
        ("postgresql://user:secret@127.0.0.1:port/db", "not a database URL"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(url, message):
    with pytest.raises(InputError, match=message) as caught:
        Agent(experiment(), url)
    assert "secret" not in str(caught.value)
