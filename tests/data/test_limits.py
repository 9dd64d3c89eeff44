"""Files that are small until they are read, and Parquet's odd columns."""

import gzip
import json
import os
import sys
from unittest.mock import patch

import duckdb
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from dia_agent import DataFile, InputError
from dia_agent._base import limits, source
from dia_agent._data.files import arrays
from dia_agent._data.files.table import open_table

from ..helpers import run

ROWS, NOTE = 2_000, "z" * 2_000


def read(path):
    with open_table(DataFile(path), ["unit_id"]) as table:
        table.read(["unit_id"], everything=True)
    return {name: arrays.texts(table.column(place)) for place, name in enumerate(table.headers)}


def as_parquet(note, **options):
    table = pa.table({"unit_id": [1] * ROWS, "note": [note] * ROWS})
    return lambda path: parquet.write_table(table, path, compression="zstd", **options)


def workbook(path):
    book = openpyxl.Workbook()
    for row in [["unit_id", *"abcdefghi"], *[[1, *[NOTE * 15] * 9]] * 20]:
        book.active.append(row)
    book.save(path)


PACKED = {
    "gzip": lambda path: path.write_bytes(
        gzip.compress(f"unit_id,a\n{f'1,{NOTE}{chr(10)}' * ROWS}".encode())
    ),
    "dictionary": as_parquet(NOTE),
    "plain": as_parquet(NOTE, use_dictionary=False),
    "differences": as_parquet(
        NOTE, use_dictionary=False, column_encoding={"note": "DELTA_BYTE_ARRAY"}
    ),
    "nested": as_parquet({"notes": [NOTE]}),
    "workbook": workbook,
    "spss": lambda path: pyreadstat.write_sav(
        pd.DataFrame({"unit_id": [1] * ROWS, "note": NOTE}), str(path), compress=True
    ),
}


@pytest.mark.parametrize("form", PACKED)
def test_past_the_unpacked_size_a_file_is_refused_and_below_it_read(tmp_path, monkeypatch, form):
    PACKED[form](path := tmp_path / "file")
    assert NOTE in [*read(path).values()][1][-1]
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    monkeypatch.setattr(limits, "UNPACKED_FACTOR", 10)
    with pytest.raises(InputError, match=r"unpacks to over \d MB. The limit is 1 MB"):
        read(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit_id" + ",a" * limits.COLUMNS, "more columns than the limit of 16,384"),
        (json.dumps(dict.fromkeys(["unit_id", *range(20_000)])), "more columns than the limit"),
        ("unit_id\n" + "z" * (limits.LINE_CHARACTERS + 2**21), "a line past the limit"),
    ],
    ids=["csv", "json", "line"],
)
def test_too_many_columns_and_too_long_a_line(tmp_path, text, message):
    (path := tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)


def test_each_of_many_columns_of_one_name_reaches_the_send_list(dia, sqlite, tmp_path):
    (tmp_path / "e.toml").write_text('name = "e"\ninstruments = ["a", "b"]\nbudget = 9')
    (tmp_path / "list.csv").write_text(f"unit_id{',x' * 3000}\n1{',y' * 3000}")
    header = dia("assign", "e.toml", "list.csv", "--wave", "w", "--database", sqlite).split()[0]
    assert len(set(header.split(","))) == 3002 and len(header) < 50_000


@pytest.mark.parametrize("form", ["csv", "json"])
def test_where_a_block_ends_does_not_matter(tmp_path, monkeypatch, form):
    frame = pd.DataFrame({"unit_id": [*map(str, range(99))], "note": 'é\r\n"€",' * 3})
    path = tmp_path / "file"
    text = frame.to_csv(index=False, lineterminator="\r\n")
    text = text if form == "csv" else frame.to_json(orient="records", force_ascii=False)
    path.write_bytes(text.encode("utf-8-sig"))
    monkeypatch.setattr(source, "_BLOCK", 7)
    assert read(path) == frame.to_dict("list")


CELLS = st.sampled_from(
    ["1", "ab", "é", "", " x", '"q"', '"a,b"', '"a""b"', '"a\nb"', 'a"b', "-", "a"]
)


@given(st.lists(st.lists(CELLS, min_size=2, max_size=2) | st.lists(CELLS, max_size=2), max_size=60))
@settings(max_examples=150)
def test_blocks_of_plain_rows_are_read_as_single_rows_are(tmp_path_factory, rows):
    lines = [f"{','.join(row)}\n7,7\n7,7\nunit_id,a" if not row else ",".join(row) for row in rows]
    path = tmp_path_factory.getbasetemp() / "blocks.csv"
    path.write_text("\r\n".join(["unit_id,a", *["1,2"] * 100, *lines, "Total,9"]), newline="")
    readings = []
    for size in (2**20, 16):
        with patch.object(source, "_BLOCK", size), open_table(DataFile(path), ["a"]) as table:
            table.read([], everything=True)
        readings.append([table.lines.tolist(), *(arrays.texts(table.column(n)) for n in (0, 1))])
    assert readings[0] == readings[1]


@pytest.mark.slow
def test_parquet_s_times_need_no_zone_data_and_may_be_infinite(tmp_path):
    duckdb.execute(
        f"""COPY (SELECT 1 AS unit_id, TIMESTAMPTZ '2025-03-05 10:00:00+01' AS at_,
        DATE 'infinity' AS ends, TIMESTAMP '-infinity' AS began,
        {{'at': at_, 'end': ends}} AS both_, [ends] AS several)
        TO '{tmp_path}/file' (FORMAT parquet)"""
    )
    script = (
        "import sys, zoneinfo; sys.modules['tzdata'] = sys.modules['pytz'] = None; "
        "zoneinfo.reset_tzpath([]); from tests.data.test_limits import read; "
        f"print(read('{tmp_path}/file'))"
    )
    output = run(sys.executable, "-c", script, env={"TZDIR": os.devnull}).stdout
    assert "'at_': ['2025-03-05 09:00:00.000000Z'], 'ends': ['infinity']" in output
    assert "'began': ['-infinity']" in output and '"end": "infinity"' in output
