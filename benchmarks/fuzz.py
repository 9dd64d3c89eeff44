"""Coverage-guided fuzzing: any input must end in a result, or in our own error.

`python -m benchmarks.fuzz payloads` or `files`, after `pip install atheris`. Each distinct failure
is printed with the path of its input. Further arguments go to libFuzzer.
"""

from __future__ import annotations

import argparse
import asyncio
import gzip
import io
import json
import logging
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import atheris
import numpy as np
import pandas as pd
import pyreadstat

with atheris.instrument_imports(include=["dia_agent"]):
    from dia_agent import Agent, DiaError, Experiment, analyze
    from dia_agent._runtime.link import Link
    from dia_agent.adapters.mqtt._intake import Intake
    from dia_agent.adapters.mqtt._session import Message
    from dia_agent.adapters.mqtt._topics import Topics
    from dia_agent.adapters.mqtt._traffic import _fields

from .common import RESULTS

Target = tuple[Callable[[bytes], object], list[bytes]]
"""What to call, and the inputs to start from."""
DEFINITION = """name = "e"
instruments = ["none", "mail"]
budget = 5000
control = "none"
outcome_window = "7d"
costs = { mail = 0.05 }
max_shares = { mail = 0.9 }
features = { none = [0, 1], mail = [1, 0.5] }
covariates = { os = ["ios", "web"], visits = "number" }
search = { steps = 0 }
[metrics.revenue]
rule = "sum"
window = "30d"
"""
SHEET = "xl/worksheets/sheet1.xml"


def payloads(folder: Path) -> Target:
    """From a message's bytes, through a real log, to the JSON of its answers."""
    (path := folder / "e.toml").write_text(DEFINITION)
    url, loop = f"sqlite:///{folder}/log.db", asyncio.new_event_loop()
    agent = Agent(Experiment.from_toml(path), url, worker=False, synchronous="normal")

    async def opened() -> Intake:
        return Intake(Link(await agent.__aenter__()), Topics("e"))

    intake = loop.run_until_complete(opened())

    async def handle(data: bytes) -> None:
        topics = "e/requests", "e/outcomes"
        is_retained = len(data) % 16 == 0
        messages = [
            Message(t, data, len(data), 1, 1, False, is_retained, None, None) for t in topics
        ]
        # Past the guard against poison, which would hide what we look for.
        for one in await intake._answered(await intake._read(messages)):
            json.dumps([*map(_fields, one.entries)], allow_nan=False)

    event = {"unit_id": 1, "event_id": "a", "treatment": True, "outcome": "4.99", "at": 1.8e12}
    seeds = [
        event,
        [event | {"metrics": {"revenue": 1}, "at": "2026-01-31T12:00:00+01:00", "app": [None]}],
        {"unit_id": "\ud800\0", "covariates": {"os": "ios", "visits": 1e29}, "eligible": ["mail"]},
        [{"unit_id": "u", "covariates": {"os": 1.5, "visits": "3"}, "eligible": ["mail"]}],
    ]
    return lambda data: loop.run_until_complete(handle(data)), [
        json.dumps(s).encode() for s in seeds
    ]


def files(folder: Path) -> Target:
    """The first byte says what the rest is: a definition, a workbook's sheet, or any data file."""
    path, rng = folder / "input", np.random.default_rng(0)
    nudged = rng.integers(2, size=24)
    frame = pd.DataFrame(
        {"z": np.array(["none", "mail"])[nudged], "a": nudged * (rng.random(24) < 0.8)}
    )
    frame = frame.assign(
        y=rng.normal(size=24).round(2), x=rng.integers(3, size=24), arrival=range(24)
    )
    saved: list[bytes] = []
    for save in (
        lambda: frame.to_csv(path, index=False),
        lambda: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
        lambda: frame.assign(arrival="2026-01-31 12:00", p_none=0.5, p_mail=0.5).to_csv(
            path, sep="\t"
        ),
        lambda: frame.to_json(path, orient="records", lines=True),
        lambda: frame.to_parquet(path, compression=None),
        lambda: pyreadstat.write_dta(frame, str(path), variable_value_labels={"x": {0: "no"}}),
        lambda: pyreadstat.write_sav(frame, str(path), variable_value_labels={"x": {0: "no"}}),
    ):
        save()
        saved.append(path.read_bytes())
    frame.to_excel(book := io.BytesIO(), index=False)
    with zipfile.ZipFile(book) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def read(data: bytes) -> None:
        kind, content = data[:1], data[1:]
        if kind == b"X":  # A changed byte in the archive itself would only fail its checksum.
            with zipfile.ZipFile(path, "w") as archive:
                for name, part in (parts | {SHEET: content}).items():
                    archive.writestr(name, part)
        else:
            path.write_bytes(content)
        if kind != b"T":
            analyze(path, "z", "a", "y", ["x"]).to_json()
        elif b"estimator" not in content.lower():  # That field imports what it names.
            Experiment.from_toml(path)

    seeds = [b"D" + one for one in (*saved, gzip.compress(saved[0]), book.getvalue())]
    return read, [*seeds, b"T" + DEFINITION.encode(), b"X" + parts[SHEET]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["payloads", "files"])
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--out", type=Path, default=RESULTS)
    arguments, further = parser.parse_known_args()
    (corpus := arguments.out / f"fuzz-{arguments.target}").mkdir(parents=True, exist_ok=True)
    logging.disable()
    warnings.simplefilter("ignore")
    scratch = tempfile.TemporaryDirectory()
    call, seeds = globals()[arguments.target](Path(scratch.name))
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    seen: set[tuple[object, ...]] = set()

    def try_one(data: bytes) -> None:
        try:
            call(data)
        except DiaError:
            pass
        except Exception as error:
            ours = [
                f for f in traceback.extract_tb(error.__traceback__) if "site-p" not in f.filename
            ]
            if (place := (type(error), ours[-1].filename, ours[-1].lineno)) not in seen:
                seen.add(place)
                (kept := Path(f"{corpus}-failure-{len(seen)}")).write_bytes(data)
                print(f"FAILURE {kept}: {error!r:.200} at {place[1]}:{place[2]}", flush=True)

    limits = [f"-max_total_time={arguments.seconds}", "-timeout=20", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, *further], try_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
