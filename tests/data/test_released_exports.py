"""Exports of an earlier release open whole. These were made from the log of revision 0003."""

import json
from pathlib import Path

import pytest

from dia_agent import analyze

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_it_is_analyzed_with_the_settings_that_it_holds(form):
    expected = json.loads((FOLDER / "format_0003.json").read_text())
    found = analyze(FOLDER / f"export_0003.{form}")
    assert found.n == expected["complete"]
    assert found.textbook.effect == pytest.approx(expected["textbook"])
    assert (found.method, found.diagnostics.control) == ("probability-centred score", "none")
    assert {"os = ios", "os = web"} <= {segment.name for segment in found.segments}
