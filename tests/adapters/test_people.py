"""One person is one user, and only people are users."""

import decimal
import uuid
from pathlib import Path

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from dia_agent import Experiment, SyncAgent

IDS = [str(n) for n in range(1, 41)]
ROWS = "".join(f"{unit}\n" for unit in IDS)


def as_parquet(**columns):
    parquet.write_table(pa.table(columns), "list.parquet")
    return Path("list.parquet")


@pytest.mark.parametrize(
    "text",
    [
        f"unit_id\n{ROWS}(40 rows)\n",
        f" unit_id \n---------\n{ROWS}\n(1,040 rows affected)\n",
        f"unit_id\n{ROWS}40 rows selected.\n",
        f"unit_id\n{ROWS}(40 Zeilen)\n",
        f"unit_id\n{ROWS}40 rows in set (0.01 sec)\n",
        f"unit_id\n{ROWS}Subtotal\nGrand Total:\n",
        f"```csv\nunit_id\n{ROWS}```\n",
        "| unit_id | a |\n|:--|--:|\n" + "".join(f"| {unit} | b |\n" for unit in IDS),
        "```json\n" + "".join(f'{{"unit_id": {unit}}}\n' for unit in IDS) + "```",
        f"unit_id\n{ROWS}None\n-\n",
    ],
)
def test_footers_and_fences_are_no_users(campaign, text):
    assert sorted(campaign.assign(text).unit_id) == sorted(IDS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"unit_id\n{ROWS}Итого\n", "rows [42]"),
        (f"unit_id\n{ROWS}\nExported on 3 March\nConfidential\n", "rows [43, 44]"),
        (f"unit_id\nINTEGER\n{ROWS}", "rows [2]"),
        ("unit_id\n" + ROWS.replace("\n", "@example.org\n") + "n=40\n", "rows [42]"),
        ("unit_id\nann\nbo\ncy\ndi\nEnd of list\n", "rows [6]"),
        (f"unit_id\n7.00\n{ROWS}", "row 9 has '7' in column 'unit_id': row 2 has '7.00'"),
        ("unit_id\n1.2345679E10\n", "was rounded"),
        ("unit_id\n9007199254740992.0\n", "was rounded"),
    ],
)
def test_what_may_be_no_user_or_two_is_refused_by_its_line(campaign, text, message):
    assert message in campaign.assign(text, code=2)


@pytest.mark.parametrize(
    "ids",
    [
        ["1.0", "1", "1.1", "1.10", "12.000", "12"],
        ["1", "2", "admin", "3", "4", "5", "6"],
        ["ann@example.org", "1", "2", "3", "4", "5", "6", "old-7"],
        ["Ann Lee", "Bo Li", "Cher"],
        ["aB3", "Ab3", "12e3", "12E3"],
    ],
)
def test_ids_that_are_different_users_stay_as_they_are(campaign, ids):
    assert sorted(campaign.assign({"unit_id": ids}).unit_id) == sorted(ids)
    campaign.record({"unit_id": ids, "outcome": range(len(ids))}, "--totals")
    assert campaign.by_user("outcome") == {unit: place for place, unit in enumerate(ids)}


@pytest.mark.parametrize(
    "spellings",
    [
        ["Zoë@Example.org", "zoë@example.org", "ZOË <ZOË@EXAMPLE.ORG>", "mailto:zoë@example.org"],
        ["+49 (0)151 123-4567", "+491511234567", "+49 151 1234567"],
        [(one := uuid.UUID(int=2**127 + 0xABC)).hex.upper(), str(one), str(one).upper()],
    ],
)
def test_spellings_of_an_address_are_one_user_under_the_first(on_both, spellings):
    on_both.assign({"unit_id": spellings})
    for number, spelt in enumerate(spellings):
        assert on_both.assign({"unit_id": [spelt]}, name=f"next-{number}").empty
        on_both.record({"unit_id": [spelt], "outcome": number}, "--totals")
        assert on_both.by_user("outcome") == {spellings[0]: number}
    error = on_both.record({"unit_id": spellings[:2], "outcome": [1, 2]}, "--totals", code=2)
    assert "rows 2 and 3 give user" in error


def test_two_spellings_that_are_enrolled_stay_two_and_a_third_is_refused(campaign):
    ids = ["Ann@example.org", "ann@example.org"]
    with SyncAgent(Experiment.from_toml("e.toml"), campaign.url, worker=False) as agent:
        agent.assign_many(ids)
    campaign.record({"unit_id": ids, "outcome": [1, 2]}, "--totals")
    assert campaign.by_user("outcome") == dict(zip(ids, [1, 2], strict=True))
    error = campaign.record({"unit_id": ["ANN@example.org"], "outcome": 3}, "--totals", code=2)
    assert "row 2 has 'ANN@example.org'" in error and "two other spellings" in error


@pytest.mark.parametrize("mark", [",", ".", "\u00a0"])
def test_ids_with_marks_for_thousands_get_a_warning(campaign, mark):
    campaign.assign({"unit_id": ["999", f"1{mark}001"]})
    assert "marks for thousands" in campaign.findings()["ids_mixed_up"]


UUIDS = [uuid.UUID(int=n) for n in (65, 2**127)]


@pytest.mark.parametrize(
    ("cells", "kind", "ids"),
    [
        ([one.bytes for one in UUIDS], pa.binary(16), [*map(str, UUIDS)]),
        ([b"ann", b"bo"], pa.binary(), ["ann", "bo"]),
        ([b"\xff\x01", b"ab"], pa.binary(), ["ff01", "6162"]),
        ([0, decimal.Decimal(10**20 + 1)], pa.decimal128(38, 9), ["0", str(10**20 + 1)]),
        ([2**64 - 1, 2**64 - 2], pa.uint64(), [str(2**64 - 1), str(2**64 - 2)]),
        ([1e15, 2.5], pa.float64(), ["1000000000000000", "2.5"]),
    ],
)
def test_parquet_s_ids_are_as_people_write_them(campaign, cells, kind, ids):
    file = as_parquet(unit_id=pa.array(cells, kind), outcome=[1, 2])
    assert sorted(campaign.assign(file).unit_id) == sorted(ids)
    assert campaign.record(file, "--totals")["stored"] == 2


def test_ids_that_their_type_has_rounded_are_refused(campaign):
    for cells, kind in (([2.0**24], pa.float32()), ([2.0**53], pa.float64())):
        assert "rounded" in campaign.assign(as_parquet(unit_id=pa.array(cells, kind)), code=2)
    book = openpyxl.Workbook()
    for row in (["unit_id"], [1234567890123450]):
        book.active.append(row)
    book.save("list.xlsx")
    assert "rounded" in campaign.assign(Path("list.xlsx"), code=2)
