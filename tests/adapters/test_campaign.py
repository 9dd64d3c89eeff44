"""`dia assign` and `dia record`, on files as they really come."""

import csv
import io
import json
import sys
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

from dia_agent import InputError, Reader
from dia_agent._data.files.export_format import escaped, unescaped
from dia_agent._data.files.ids import id_of
from dia_agent._data.files.times import Times

SENT = datetime.now(UTC).replace(microsecond=0, tzinfo=None) - timedelta(days=30)
TOML = """
name = "e"
instruments = ["none", "mail", "sms"]
budget = 1000
outcome_window = "7d"
outcome_rule = "sum"
wait_for_loads = true
metrics = { visits = {} }
covariates = { spend = "number", plan = ["free", "pro"] }
"""
AUDIENCE = pd.DataFrame(
    {
        "Customer": range(1, 61),
        "SPEND": [n + 0.125 for n in range(60)],
        "plan": ["Free", "PRO", None] * 20,
        "phone": ["+4915112345", None] * 30,
        "address": ['Elm St 1\n"B"', "@SUM(A1)", "a;=2+2"] * 20,
    }
)
ASSIGN = "assign", "e.toml", "list", "--id", "customer", "--wave", "w", "--send-at", SENT
EVENTS = "--id", "customer", "--outcome", "revenue", "--at", "time", "--event-id", "order"


@pytest.fixture(autouse=True)
def files(dia, sqlite, monkeypatch):
    monkeypatch.setenv("DIA_DATABASE", sqlite)
    Path("e.toml").write_text(TOML)
    AUDIENCE.to_csv("list", index=False)


def record(dia, text, *options):
    Path("results.csv").write_text(text)
    summary = json.loads(dia("record", "e.toml", "results.csv", "--json", *options))
    return {name: value for name, value in summary.items() if type(value) is int and value}


def orders(*rows):
    lines = (f"{user},{amount},{SENT + timedelta(days=day)},{n}" for n, user, amount, day in rows)
    return "\n".join(["customer,revenue,time,order", *lines])


def by_user(sqlite, column):
    users = Reader(sqlite).samples()
    return dict(zip(users["unit_id"], users[column], strict=True))


@pytest.mark.parametrize("form", ["csv", "european", "xlsx", "parquet", "jsonl", "stdin"])
def test_a_list_gives_covariates_eligibility_and_its_other_columns(dia, sqlite, form, monkeypatch):
    with open("list", "wb") as file:
        {
            "european": lambda: AUDIENCE.to_csv(file, sep=";", decimal=",", encoding="utf-16"),
            "xlsx": lambda: AUDIENCE.to_excel(file, startrow=2),
            "parquet": lambda: AUDIENCE.astype({"Customer": float}).to_parquet(file),
            "jsonl": lambda: AUDIENCE.to_json(file, orient="records", lines=True),
        }.get(form, lambda: AUDIENCE.to_csv(file))()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("list").read_bytes())))
    command = [part if part != "list" or form != "stdin" else "-" for part in ASSIGN]
    options = ["--decimal", ","] * (form == "european")
    dia(*command, "--size", 50, "--eligible", "sms=phone", "-o", "send.jsonl", *options)
    sent = pd.read_json("send.jsonl", lines=True, dtype=False)
    users, listed = (
        pd.DataFrame(Reader(sqlite).samples()),
        AUDIENCE.iloc[sent.unit_id.astype(int) - 1],
    )
    assert list(sent.columns) == ["unit_id", "instrument", "SPEND", "plan", "phone", "address"]
    assert list(sent.instrument) == list(users.instrument) and len(sent) == 50
    assert list(sent.address) == list(listed.address) and list(users.spend) == list(listed.SPEND)
    assert list(users.plan.fillna("")) == list(listed.plan.str.lower().fillna(""))
    assert list(users.p_sms > 0) == list(listed.phone.notna())


def test_the_send_list_is_safe_and_a_retry_writes_the_same(dia):
    dia(*ASSIGN, "--size", 40, "-o", "send.csv")
    first = Path("send.csv").read_bytes()
    AUDIENCE[::-1].to_csv("list", index=False)
    assert "0 of them are new" in dia(*ASSIGN, "--size", 40, "-o", "send.csv")
    assert Path("send.csv").read_bytes() == first
    lines = first.decode().splitlines(keepends=True)
    cells = [cell for mark in ",;" for row in csv.reader(lines, delimiter=mark) for cell in row]
    assert not [cell for cell in cells if cell.startswith(("=", "@"))] and "+4915112345" in cells
    AUDIENCE[:30].to_csv("list", index=False)
    summary = json.loads(dia(*ASSIGN, "-o", "send.csv", "--json"))
    assert [one["code"] for one in summary["findings"]] == ["wave_unlisted"]
    sent = pd.read_csv("send.csv")
    assert len(sent) == 40 and (sent.SPEND.isna() == (sent.unit_id > 30)).all()


@pytest.mark.parametrize("text", ["=a", "a;=b", "a;'=b", "a\n @b", "a;b", "'a", "-5", "it's; fine"])
def test_escaping_can_be_undone(text):
    assert unescaped(escaped(text)) == text


def test_a_dry_run_changes_nothing(dia, tmp_path):
    assert "has 10 users of the 60" in dia(*ASSIGN, "--size", 10, "--dry-run", "-o", "send.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["e.toml", "list"]
    dia(*ASSIGN, "-o", "send.csv")
    before, text = (tmp_path / "log.db").read_bytes(), orders((1, 1, 5, 1), (2, 99, 5, 1))
    dry = record(dia, text, *EVENTS, "--dry-run", "--through", SENT)
    assert (tmp_path / "log.db").read_bytes() == before
    assert dry == record(dia, text, *EVENTS) == {"stored": 1, "not_enrolled": 1}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"SPEND": ["1"] * 5 + ["much"] * 55}, [], "has 'much' in column 'spend'"),
        (
            {"Customer": "1.23457E+11"},
            [],
            "row 2, column 'customer': the id '1.23457E+11' was rounded",
        ),
        ({"eligible": "none,fax"}, [], "'fax' is no instrument"),
        ({}, ["--eligible", "fax=phone"], "--eligible names 'fax'"),
        ({}, ["--size", "0"], "size is 0"),
        ({}, ["-o", "list"], "is an input too"),
        ({}, ["-o", "send.pdf"], "the format 'pdf' is unknown"),
    ],
)
def test_a_bad_list_enrols_nobody(dia, sqlite, tmp_path, change, options, message):
    AUDIENCE.assign(**change).to_csv("list", index=False)
    assert message in dia(*ASSIGN, *options, code=2)
    assert not (tmp_path / "log.db").exists() or Reader(sqlite).status().enrolled == 0


def test_events_end_with_a_summary_and_a_second_load_changes_nothing(dia, database, monkeypatch):
    monkeypatch.setenv("DIA_DATABASE", database)
    dia(*ASSIGN, "-o", "send.csv")
    rows = [
        (1, 1, 5, 1),
        (2, "1.0", 7, 2),
        (3, 1, 9, 8),
        (4, 99, 1, 1),
        (5, "", 1, 1),
        (6, 2, "", 1),
    ]
    rest = {"outside_window": 1, "not_enrolled": 2, "without_value": 1}
    assert record(dia, orders(*rows), *EVENTS, "--through", SENT) == {"stored": 2} | rest
    assert record(dia, orders(*rows), *EVENTS) == {"unchanged": 2} | rest
    assert by_user(database, "outcome_so_far")["1"] == 12
    loaded = Reader(database).status().timeline.loaded_through
    assert loaded == {"treatment": None, "outcome": SENT.replace(tzinfo=UTC), "visits": None}
    dia("loaded", "e.toml", "--through", SENT + timedelta(days=8))
    assert Reader(database).status().complete == 60


def test_bad_rows_are_named_and_keep_the_loaded_time_where_it_was(dia, sqlite):
    dia(*ASSIGN, "-o", "send.csv")
    text = orders((1, 1, 5, 1), (2, 2, "5 kg", 1), (1, 1, 6, 1)) + "\n\n4,1,soon,4"
    Path("results.csv").write_text(text)
    error = dia("record", "e.toml", "results.csv", *EVENTS, "--through", SENT, code=2)
    assert "3 of the rows were refused" in error and "row 3 has '5 kg' in column 'revenue'" in error
    status = Reader(sqlite).status()
    assert status.timeline.loaded_through["outcome"] is None and status.events["stored"] == 1
    assert status.health.causes == {"bad_outcome": 1, "conflict": 1, "bad_time": 1}


def test_totals_are_restated_and_two_for_one_user_are_refused(dia, sqlite):
    dia(*ASSIGN, "-o", "send.csv")
    header = "UNIT_ID;Treatment;Outcome;visits\n"
    assert record(dia, header + "1;yes;30,5;2\n2;no;0;", "--totals") == {"stored": 2}
    assert record(dia, header + "1;yes;20,5;2\n2;no;0;", "--totals") == {
        "stored": 1,
        "unchanged": 1,
    }
    through = "--totals", "--through", SENT + timedelta(days=8)
    Path("results.csv").write_text(header + "001;1;1;1")
    assert "no row is of an enrolled" in dia("record", "e.toml", "results.csv", *through, code=2)
    summary = record(dia, header + "2;0;0;\n99;1;much;1", *through)
    assert summary == {"unchanged": 1, "not_enrolled": 1}
    Path("results.csv").write_text(header + "1;1;1;1\n1;1;2;1")
    assert "rows 2 and 3 give user '1' different" in dia(
        "record", "e.toml", "results.csv", "--totals", code=2
    )
    assert by_user(sqlite, "outcome")["1"] == 20.5 and by_user(sqlite, "visits")["2"] == 0
    assert "--totals if each row" in dia("record", "e.toml", "results.csv", code=2)


def test_a_warehouse_s_typed_columns(dia, sqlite):
    dia(*ASSIGN, "-o", "send.csv")
    time = pd.Timestamp(SENT + timedelta(days=6, hours=23), tz="UTC").tz_convert("Asia/Tokyo")
    columns = {"CUSTOMER": [Decimal("7.000")], "REVENUE": [Decimal("1.234")], "ORDER": [1.0]}
    pd.DataFrame(columns | {"TIME": [time]}).to_parquet("results")
    pd.DataFrame(columns | {"ORDER": [2], "TIME": [SENT]}).to_excel("results.xlsx")
    for name in ("results", "results.xlsx"):
        dia("record", "e.toml", name, *EVENTS)
    assert by_user(sqlite, "outcome_so_far")["7"] == 2.468


def test_ids_that_seem_mixed_up_get_a_warning(dia):
    def codes(*command):
        return [one["code"] for one in json.loads(dia(*command, "--json"))["findings"]]

    assert codes(*ASSIGN, "-o", "send.csv") == []
    Path("results.csv").write_text("unit_id,outcome\n007,1")
    assert codes("record", "e.toml", "results.csv", "--totals") == ["ids_mixed_up"]
    for ids in ("007", "070\n70"):
        Path("list").write_text(f"customer\n{ids}")
        assert "ids_mixed_up" in codes(*ASSIGN, "--wave", "next", "--dry-run")


@pytest.mark.parametrize(
    ("cell", "unit"),
    [
        ("007", "007"),
        ("7.0", "7"),
        (" 7 ", "7"),
        ('="007"', "007"),
        ("'007", "007"),
        ("NULL", None),
        ("12,000", "12,000"),
    ],
)
def test_the_rule_for_ids(cell, unit):
    assert id_of(cell) == unit


@pytest.mark.parametrize(
    "cell",
    [
        "2026-01-31 18:00:00.000000 UTC",
        "2026-01-31 10:00:00.000 -0800",
        "2026-01-31 18:00:00.000000000 Z",
        "2026-01-31 19:00:00+01",
        "2026-01-31 13:00:00 America/New_York",
        "1.7698824E9",
        "1769882400000",
        "46053.75",
        "1/31/2026 6:00 PM",
        "1/31/26 18:00",
        "31/01/2026 18:00:00",
        "31.01.2026 18:00",
        "2026/1/31 18:00",
        "31 Jan 2026 18:00",
        "31-Jan-26 18:00:00",
        "2026-Jan-31 18:00",
        "January 31st, 2026 at 6:00 p.m.",
        "Jan 31 2026  6:00PM",
        "Saturday, January 31, 2026 6:00:00 PM",
        "Sat, 31 Jan 2026 19:00:00 +0100",
        "Sat Jan 31 18:00:00 UTC 2026",
        "Sat Jan 31 18:00:00 2026",
        "31JAN2026:18:00:00",
        "31. Januar 2026 um 18:00",
        "31 janv. 2026 à 18:00",
        "31 de enero de 2026, 18:00",
    ],
)
def test_times_as_warehouses_and_spreadsheets_write_them(cell):
    assert Times([cell]).read(cell)[0] == datetime(2026, 1, 31, 18, tzinfo=UTC).timestamp()


def test_a_date_with_two_readings_is_read_by_its_column_or_refused():
    first = datetime(2026, 2, 1, tzinfo=UTC).timestamp()
    assert Times(["13/02/2026"]).read("01/02/2026") == (first, True)
    with pytest.raises(InputError, match="may have the day or the month first"):
        Times(["01/02/2026"]).read("01/02/2026")


@pytest.mark.parametrize("month", range(1, 13))
def test_months_in_other_languages(month):
    languages = (
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
        "ene feb mar abr may jun jul ago sept oct nov dic",
        "gen feb mar apr mag giu lug ago set ott nov dic",
    )
    read = {Times([]).read(f"5 {names.split()[month - 1]} 2026")[0] for names in languages}
    assert read == {datetime(2026, month, 5, tzinfo=UTC).timestamp()}


@pytest.mark.parametrize("cell", ["Mar-25", "5 Mar 2026 6:00 PST", "31 Feb 2026", "5 apples 26"])
def test_what_is_no_certain_time_is_refused(cell):
    with pytest.raises(InputError, match="give ISO 8601"):
        Times([cell]).read(cell)


def test_users_who_can_get_nothing_are_passed_over_and_events_need_no_id(dia, sqlite):
    rows = ({"customer": n, "eligible": ["none", "mail"] * (n % 10 == 0)} for n in range(300))
    Path("list").write_text("\n".join(map(json.dumps, rows)))
    summary = json.loads(dia(*ASSIGN, "--size", 31, "-o", "send.csv", "--json"))
    assert summary["users"] == 30 and "wave_short" in [one["code"] for one in summary["findings"]]
    text = f"unit_id,treatment,at\n10,1,{SENT}"
    assert (record(dia, text), record(dia, text)) == ({"stored": 1}, {"unchanged": 1})


def test_a_wave_says_when_it_goes_past_the_budget(dia, sqlite):
    Path("e.toml").write_text(TOML.replace("1000", "50"))
    for size, codes in ((50, []), (51, ["wave_past_budget"])):
        summary = json.loads(dia(*ASSIGN, "--size", size, "--dry-run", "--json"))
        assert [one["code"] for one in summary["findings"]] == codes
