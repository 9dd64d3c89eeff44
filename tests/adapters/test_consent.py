"""Nobody is sent what they refused."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest

from dia_agent import Agent, Experiment, SyncAgent

from ..helpers import experiment, sql

USERS = 120


def audience(**columns):
    return {"unit_id": range(USERS)} | {
        name: [cells[n % len(cells)] for n in range(USERS)] for name, cells in columns.items()
    }


def can_get(campaign, nudge):
    return {int(unit) for unit, chance in campaign.by_user(f"p_{nudge}").items() if chance}


EVEN = set(range(0, USERS, 2))
EMPTY = ["", "NULL", "None", "nan", "\\N", "#N/A", "<NA>", "NaT", "(null)", "undefined", "-", " "]


@pytest.mark.parametrize(
    ("allowing", "refusing"),
    [
        (["yes", "TRUE", "1", "1.0", "Y", "ja", "✓"], ["no", "False", "0", "0.0", "nein", *EMPTY]),
        (["x", "X"], EMPTY),
        (["subscribed"], [""]),
        (["555"], [""]),
        (["+49 151 1234567", "(555) 010-4477", "5550104477 x12"], ["000-000-0000", "no", *EMPTY]),
        (["ann@example.org", "Bo <bo@example.org>"], EMPTY),
        (["2025-03-01T10:00:00Z", "2025-03-01"], ["0000-00-00", ""]),
        ([f"{n} Elm Street" for n in range(60)], EMPTY),
    ],
)
def test_what_plainly_says_yes_or_only_has_to_be_filled(campaign, allowing, refusing):
    cells = [one[n % len(one)] for n in range(USERS // 2) for one in (allowing, refusing)]
    campaign.assign(audience(ok=cells), "--eligible", "sms=ok")
    assert can_get(campaign, "sms") == EVEN


@pytest.mark.parametrize(
    "cells",
    [
        ["subscribed", "unsubscribed"],
        ["STOP", ""],
        ["yes", "no", "abgemeldet"],
        ["1", "2", "0"],
        ["yes", "-1"],
        ["250", "550"],
        ["✓", "x"],
        ["opt-in v2", "opt-out v2"],
        [f"+4915112345{n:02}" for n in range(99)] + ["do not call"],
        [f"+4915112345{n:02}" for n in range(99)] + ["+491511234599 (opted out)"],
        [f"u{n}@example.org" for n in range(99)] + ["bounced"],
        [f"left on 2025-03-{n:02} at {n}" for n in range(120)],
    ],
)
def test_anything_else_stops_the_wave_and_shows_the_remedy(campaign, tmp_path, cells):
    error = campaign.assign(audience(eligible_sms=cells), code=2)
    assert "--allow 'eligible_sms=" in error and "The column has" in error
    assert len(cells) > 3 or all(repr(cell) in error for cell in cells)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["e.toml", "file.csv"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["Active", "yes", "a, b", "STOP"], 'active,"a, b"'),
        (["Rose Cottage", "NULL"], "*"),
        (["", "2025-03-01"], ""),
    ],
)
def test_declared_values_and_no_others_allow(campaign, cells, values):
    campaign.assign(audience(state=cells), "--eligible", "sms=state", "--allow", f"State={values}")
    assert can_get(campaign, "sms") == EVEN


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["sms=opted_out"], "may be a refusal"),
        (["sms=opted_out", "--allow", "opted_out=nope"], "no row has a value that --allow names"),
        (["sms=opted_out", "--allow", "other=no"], "give --eligible NUDGE=other"),
    ],
)
def test_a_rule_that_cannot_be_meant(campaign, options, message):
    assert message in campaign.assign(
        audience(opted_out=["yes", "no"]), "--eligible", *options, code=2
    )


def test_all_rules_and_all_rows_of_a_user_hold_together(campaign):
    columns = audience(
        eligible_sms=["yes", "no"],
        phone=["x", "x", ""],
        age=["1"] * 4 + ["0"],
        eligible=["mail"] + ["mail,sms"] * 6,
    )
    columns = {name: [*cells, cells[4]] for name, cells in columns.items()}
    columns["unit_id"][-1] = 6
    campaign.assign(columns, "--eligible", "sms=phone", "--eligible", "sms=age")
    allowed = {n for n in EVEN if n % 3 < 2 and n % 5 < 4 and n % 7}
    assert can_get(campaign, "sms") == allowed - {6} and 6 in allowed


def test_the_control_is_open_unless_it_is_ruled_out_by_name(campaign):
    campaign.assign(audience(eligible=["mail", "mail,sms"], eligible_none=["yes", "no"]))
    assert can_get(campaign, "none") == EVEN and len(can_get(campaign, "mail")) == USERS
    assert "About 50% of the users" in campaign.findings()["control_ruled_out"]


@pytest.mark.parametrize(
    ("cells", "blank_allows"), [(["", "mail"], False), (["", "none,mail"], True)]
)
def test_a_blank_among_channels_allows_none_and_among_whole_lists_all(
    campaign, cells, blank_allows
):
    campaign.assign(audience(eligible=cells))
    assert can_get(campaign, "sms") == (EVEN if blank_allows else set())
    assert ("eligible_blank" in campaign.findings()) == blank_allows


@pytest.mark.parametrize(("every", "warns"), [(2, True), (40, False)])
async def test_the_sdk_keeps_its_meaning_and_says_if_many_lack_the_control(database, every, warns):
    async with Agent(experiment(control="none"), database, worker=False) as agent:
        lists = [None if n % every else ["banner", "email"] for n in range(1000)]
        given = await agent.assign_many({"unit_id": n, "eligible": lists[n]} for n in range(1000))
        assert given[0].probabilities["none"] == 0
        for result in (await agent.status(), await agent.estimate()):
            assert ("control_ruled_out" in [one.code for one in result.findings]) == warns


def test_users_who_can_get_only_the_control_cost_no_budget(campaign):
    campaign.define(budget=40)
    send = campaign.assign(audience(eligible_mail=["yes", "no"], eligible_sms=["yes", "no"]))
    assert len(send) == 40 and set(send.unit_id.astype(int)) <= EVEN
    assert "can get no nudge" in campaign.findings()["users_passed_over"]


def test_a_second_run_withholds_from_those_who_withdrew_or_left_the_list(on_both):
    first = on_both.assign(audience(eligible_sms=["yes"]))
    fewer = {name: cells[:100] for name, cells in audience(eligible_sms=["yes", "no"]).items()}
    again = on_both.assign(fewer)
    users = first.unit_id.astype(int)
    withdrew = (first.instrument == "sms") & (users % 2 == 1) & (users < 100)
    withheld = withdrew | (users >= 100) & (first.instrument != "none")
    assert list(again.instrument) == list(first.instrument.mask(withheld, "none"))
    assert on_both.said["withheld"] == withheld.sum() > withdrew.sum() > 0
    assert f"from {withdrew.sum()} users" in on_both.findings()["wave_withheld"]
    assert on_both.by_user("instrument") == dict(zip(first.unit_id, first.instrument, strict=True))


async def test_the_sdk_s_second_run_leaves_them_out(sqlite, caplog):
    async with Agent(experiment(control="none"), sqlite, worker=False) as agent:
        first = await agent.assign_wave("w", range(100))
        listed = [{"unit_id": n, "eligible": ["none", "banner"]} for n in range(100)]
        again = await agent.assign_wave("w", listed)
    assert again == [one for one in first if one.instrument != "email"] != first
    assert f"withheld from {len(first) - len(again)} users" in caplog.text


@pytest.mark.parametrize("suppress", [False, True])
def test_an_erased_user_stays_out_of_the_log_and_if_suppressed_out_of_waves(on_both, suppress):
    listed = {"unit_id": ["Zoe@example.org", *(f"u{n}@example.org" for n in range(30))]}
    on_both.assign(listed)
    assert on_both.run("erase", "--unit-id", "zoe@EXAMPLE.org", *["--suppress"] * suppress)[
        "erased"
    ]
    for options in ([], ["--totals"]):
        assert on_both.record(listed | {"outcome": 987654}, *options)["not_enrolled"] == 1
    for table in ("assignments", "events", "rejects", "doubts", "suppressions"):
        rows = asyncio.run(sql(on_both.url, f"SELECT * FROM dia__{table}"))
        assert "zoe" not in str(rows).lower()
    later = on_both.assign({"unit_id": ["ZOE@example.org", "new@example.org"]}, name="next")
    assert ("ZOE@example.org" in set(later.unit_id)) != suppress and len(later) == 2 - suppress


def test_a_suppressed_user_gets_the_control_from_a_backend_too(database):
    definition = experiment(control="none", fallback="email")
    with SyncAgent(definition, database, worker=False) as agent:
        assert not agent.erase("u", suppress=True) and not agent.erase("u")
        given = agent.assign("u")
        assert (given.instrument, given.enrolled) == ("none", False)
        assert agent.record("u", 1, 1).code == "erased_user" and agent.status().enrolled == 0


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
@pytest.mark.parametrize("can_name_later", [True, False])
def test_the_send_list_keeps_its_link_and_its_mode(campaign, monkeypatch, link, can_name_later):
    if not can_name_later:
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY, raising=False)
    (private := Path("private.csv")).touch(0o640)
    link(Path("send.csv"), private)
    campaign.assign('unit_id,note\n1,"a\rb"\n')
    assert Path("send.csv").samefile(private) and private.stat().st_mode & 0o777 == 0o640
    assert private.read_bytes().endswith(b',"a\rb"\n') and b"\r\n" not in private.read_bytes()


@pytest.mark.slow
def test_a_killed_wave_leaves_no_copy_of_its_send_list(campaign, tmp_path):
    source = """
import os
from dia_agent._output.send_list import SendList
from dia_agent.adapters._cli import main
write = SendList.write
SendList.write = lambda self: (write(self), self._file.flush(), os._exit(9))
main()
"""
    Path("list.csv").write_text("unit_id\n1\n")
    command = "assign", "e.toml", "list.csv", "--wave", "w", "-o", "send.csv", "--database"
    killed = subprocess.Popen([sys.executable, "-c", source, *command, campaign.url])
    assert killed.wait() == 9 and not [*tmp_path.glob("*send*")]
    Path(f".send.csv.{killed.pid}").write_text("as an earlier release left it")
    campaign.assign(Path("list.csv"))
    assert [path.name for path in tmp_path.glob("*send*")] == ["send.csv"]


async def test_waves_at_once_share_the_budget(database, monkeypatch):
    monkeypatch.setattr("dia_agent._runtime.waves._A_COMMIT", 50)
    definition = Experiment(name="e", instruments=["a", "b"], budget=400)
    async with Agent(definition, database, worker=False) as agent:
        waves = await asyncio.gather(*(agent.assign_wave(name, range(5000)) for name in "abc"))
        assert sum(map(len, waves)) == (await agent.status()).enrolled == 400
        assert min(map(len, waves)) > 0
