"""Exports of an earlier release open whole. Each was made from the log of its revision."""

import json
from pathlib import Path

import pytest

from dia_agent import analyze

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("form", ["0003.csv", "0003.jsonl", "0003.parquet", "0004.csv"])
def test_it_is_analyzed_with_the_settings_that_it_holds(form):
    expected = json.loads((FOLDER / f"format_{form[:4]}.json").read_text())
    found = analyze(FOLDER / f"export_{form}")
    assert found.n == expected["complete"]
    assert found.textbook.effect == pytest.approx(expected["textbook"])
    assert (found.method, found.diagnostics.control) == ("probability-centred score", "none")
    assert {"os = ios", "os = web"} <= {segment.name for segment in found.segments}
