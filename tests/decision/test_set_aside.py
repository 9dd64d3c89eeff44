"""`only`, `without`, `since`, `until` and caps, and the verdicts that they clear."""

import json

import numpy as np
import pandas as pd
import pytest

from dia_agent import Experiment, InputError, Reader, SyncAgent, analyze
from dia_agent._data.selection import Selection
from dia_agent._models.data.samples import Covariates, Samples

from ..helpers import experiment

UPTAKE = {"none": 0.1, "banner": 0.4, "email": 0.6, "coupon": 0.7}
KINDS = {"plan": ["free", "pro"], "spend": "number"}


def fill(url, users=3000, waves=1, change=lambda frame: frame, **fields):
    """The effect is 1 on the free plan and 3 on the other."""
    usual = {
        "instruments": [*UPTAKE],
        "control": "none",
        "covariates": KINDS,
        "search": {"steps": 0},
    }
    rng, count = np.random.default_rng(0), users // waves
    with SyncAgent(experiment(**usual | fields), url, worker=False) as agent:
        for wave in range(waves):
            frame = pd.DataFrame({"unit_id": wave * count + np.arange(count)})
            frame = frame.assign(
                plan=rng.choice(KINDS["plan"], count), spend=rng.normal(size=count)
            )
            frame["nudge"] = [one.instrument for one in agent.assign_many(frame)]
            frame["treatment"] = 1.0 * (rng.random(count) < frame.nudge.map(UPTAKE))
            frame["outcome"] = rng.normal(frame.treatment * np.where(frame.plan == "pro", 3, 1))
            frame["outcome"] += frame.spend
            agent.record_many(change(frame)[["unit_id", "treatment", "outcome"]])
            if wave + 1 < waves:
                agent.reoptimize()
    return Reader(url)


@pytest.fixture(scope="module")
def adaptive(tmp_path_factory):
    features = {"banner": [0, 1, 5], "email": [1, 3, 2], "coupon": [4, 1, 1]}
    url = f"sqlite:///{tmp_path_factory.mktemp('log')}/log.db"
    reader = fill(url, waves=2, features=features, outcome_cap=5)
    return reader, pd.DataFrame(reader.samples()), url


def codes(result):
    return [one.code for one in result.findings]


def test_only_gives_the_effect_of_those_users_and_says_so(adaptive):
    reader, frame, _ = adaptive
    result = reader.estimate(only={"plan": ["free"]})
    assert (
        result.n == (frame.plan == "free").sum() and abs(result.effect - 1) < 3 * result.std_error
    )
    assert "only for users with plan 'free'" in result.headline and "after the fact" in str(result)
    assert "set_aside" in codes(result) and "set_aside" not in codes(reader.estimate())
    assert reader.estimate(only={"spend": {"min": 0}}).n == (frame.spend >= 0).sum()


def test_each_gives_what_the_same_rows_give_by_hand_and_in_an_export(adaptive):
    reader, frame, _ = adaptive
    second = frame.assigned_at[1500]
    middle = (pd.Timestamp(frame.assigned_at[1499]) + pd.Timedelta("2ms")).isoformat()
    for arguments, by_hand in (
        ({"since": middle}, frame[frame.assigned_at >= second]),
        ({"until": middle}, frame[frame.assigned_at < second]),
        ({"cap": 2}, frame.assign(outcome=frame.outcome.clip(upper=2))),
        ({"only": {"spend": {"max": 1}}}, frame[frame.spend <= 1]),
    ):
        result, exported = reader.estimate(**arguments), analyze(frame, **arguments)
        assert result.interval == pytest.approx(analyze(by_hand).interval, rel=1e-6)
        assert result.sequential_interval == pytest.approx(exported.sequential_interval, rel=1e-6)
        assert result.headline == exported.headline


def test_without_a_nudge_the_rest_have_their_conditional_probabilities(adaptive):
    reader, frame, _ = adaptive
    result = reader.estimate(without=["email"])
    rest = frame[frame.instrument != "email"]
    for one in result.diagnostics.instruments:
        assert one.expected == pytest.approx((rest[f"p_{one.name}"] / (1 - rest.p_email)).sum())
    assert result.n == len(rest) and result.diagnostics.assignment_p > 0.01
    assert result.interval == pytest.approx(analyze(frame, without="email").interval, rel=1e-6)


def test_under_an_adaptive_policy_that_keeps_the_draws_fair():
    rng, count = np.random.default_rng(0), 60_000
    table = rng.dirichlet([1, 1, 1], count)
    drawn = (rng.random((count, 1)) > table.cumsum(axis=1)).sum(axis=1)
    zeros = np.zeros(count)
    samples = Samples(
        ("a", "b", "c"), drawn, zeros, zeros, Covariates({}, count), table.__getitem__
    )
    selection = Selection(without=("b",))
    rest = selection.applied(samples, selection.rows(samples, None))
    chance = rest.probabilities(slice(None))[:, 1]
    for low in np.arange(0, 1, 0.2):
        alike = (chance >= low) & (chance < low + 0.2)
        assert rest.instrument[alike].mean() == pytest.approx(chance[alike].mean(), abs=0.02)


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_any_subset_of_an_export_keeps_its_settings(adaptive, tmp_path, form):
    reader, frame, _ = adaptive
    assert analyze(frame).interval == pytest.approx(reader.estimate().interval, rel=1e-6)
    some, path = frame.iloc[7::2], tmp_path / f"some.{form}"
    options = (
        {"orient": "records", "lines": True, "double_precision": 15} if form == "jsonl" else {}
    )
    getattr(some, f"to_{form.removesuffix('l')}")(path, index=False, **options)
    result = analyze(path)
    assert result.diagnostics.control == "none" and "value_capped" in codes(result)
    assert result.interval == pytest.approx(analyze(some).interval, rel=1e-6) and result.segments
    assert analyze(path, since=some.assigned_at.iloc[-1]).n < len(some)


def test_an_earlier_export_that_has_lost_its_settings_says_so(adaptive):
    assert "settings_missing" in codes(analyze(adaptive[1].assign(dia_settings=None)))


def test_a_cap_of_the_definition_leaves_the_log_whole_and_a_later_one_is_told(sqlite):
    def with_whales(frame):
        return frame.assign(outcome=np.where(frame.unit_id % 1000 == 500, 400, frame.outcome))

    reader = fill(sqlite, change=with_whales)
    wide = reader.estimate()
    (advice,) = [one.message for one in wide.findings if one.code == "cap_suggested"]
    cap = float(advice.partition("cap=")[2].split()[0])
    assert reader.estimate(cap=cap).std_error < wide.std_error / 3
    assert "cap_suggested" not in codes(reader.estimate(cap=cap))
    amended = Experiment(**dict(reader.experiment) | {"outcome_cap": cap})
    with SyncAgent(amended, sqlite, worker=False, amend=True) as agent:
        assert agent.estimate().interval == reader.estimate(cap=cap).interval
        assert "after the fact" in agent.estimate().headline
    assert max(reader.samples()["outcome"]) == 400


def test_a_metric_has_its_own_cap(sqlite):
    with SyncAgent(experiment(metrics={"m": {"cap": 1}}), sqlite, worker=False) as agent:
        given, rng = agent.assign_many(range(600)), np.random.default_rng(0)
        for_each = ((one, rng.random() < UPTAKE[one.instrument], rng.normal()) for one in given)
        agent.record_many(
            {"unit_id": one.unit_id, "treatment": a, "outcome": min(y, 1), "metrics": {"m": y}}
            for one, a, y in for_each
        )
        assert agent.estimate(metric="m").interval == agent.estimate().interval
        assert "value_capped" in codes(agent.estimate(metric="m"))


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("nudges_disagree", lambda f: f.assign(outcome=f.outcome + 3 * (f.nudge == "coupon"))),
        ("impossible_data", lambda f: f.assign(outcome=f.outcome + 30 * (f.nudge == "coupon"))),
        ("missing_by_nudge", lambda f: f[(f.nudge != "coupon") | (f.unit_id % 2 == 0)]),
    ],
)
def test_leaving_out_a_broken_nudge_clears_the_verdict(sqlite, code, change):
    reader = fill(sqlite, change=change)
    assert code in codes(reader.status())
    page = reader.report(without=["coupon"])
    assert page.status.verdict.kind == "conclusive" and "without &#39;coupon&#39;" in page.html


def test_sending_the_missing_outcomes_clears_their_imbalance(sqlite):
    reader = fill(sqlite, change=lambda f: f[(f.nudge != "coupon") | (f.unit_id % 2 == 0)])
    assert reader.status().verdict.kind == "do_not_trust"
    assert fill(sqlite).status().verdict.kind == "conclusive"


def test_dropped_rows_and_a_late_covariate_have_their_remedies_too(adaptive):
    frame = adaptive[1]
    thinned = frame[(frame.instrument != "coupon") | (frame.arrival % 2 == 0)]
    late = frame.assign(spend=frame.spend + 2 * frame.treatment)
    for data, code, name in (
        (thinned, "assignment_mismatch", "coupon"),
        (late, "covariate_imbalance", "spend"),
    ):
        assert code in codes(analyze(data))
        assert all(one.severity != "distrust" for one in analyze(data, without=[name]).findings)


def test_a_study_is_filtered_by_any_column_and_by_its_own_times():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"instrument": rng.integers(3, size=900), "week": np.arange(900) // 100})
    data = data.assign(treatment=1.0 * (rng.random(900) < 0.2 + 0.3 * data.instrument))
    data = data.assign(outcome=rng.normal(data.treatment), staff=data.index % 9 == 0)
    result = analyze(data, only={"staff": False}, without=[1], order="week", since=2, until=8)
    rest = data[~data.staff & (data.instrument != 1) & data.week.between(2, 7)]
    assert result.effect == pytest.approx(analyze(rest).effect) and result.n == len(rest)
    assert "rows_incomplete" not in codes(result)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"only": {"outcome": [1]}}, "'outcome', which is no covariate"),
        ({"only": {"plan": ["por"]}}, r"'por', and no user has that 'plan': name some of \['free'"),
        ({"only": {"plan": {"min": 1}}}, "has categories"),
        ({"only": ["plan"]}, "give a mapping"),
        ({"without": ["sms"]}, "name some of the instruments"),
        ({"without": ["none", "email", "banner"]}, "fewer than two"),
        ({"since": "yesterday"}, "ISO 8601"),
        ({"since": "2026-02-01", "until": "2026-01-01"}, "swap them"),
        ({"since": 2027}, "give a date"),
        ({"cap": "much"}, "cap is 'much'"),
    ],
)
def test_a_bad_choice_is_explained(adaptive, arguments, message):
    with pytest.raises(InputError, match=message):
        adaptive[0].estimate(**arguments)


def test_the_commands_take_them(adaptive, dia):
    reader, _, url = adaptive
    flags = "--only", "plan=pro", "--only", "spend=-1..", "--without", "banner", "--cap", 4
    flags += "--since", "2020-01-01", "--json"
    only = {"plan": "pro", "spend": {"min": -1}}
    expected = reader.estimate(only=only, without=["banner"], cap=4).effect
    dia("export", "--database", url, "-o", "users.csv")
    for command in (
        ["estimate", "--database", url],
        ["report", "--database", url],
        ["analyze", "users.csv"],
    ):
        assert json.loads(dia(*command, *flags))["effect"] == pytest.approx(expected, rel=1e-6)
    assert "plan=pro,basic" in dia("estimate", "--database", url, "--only", "plan", code=2)
