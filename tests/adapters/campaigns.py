"""A small campaign, run through the commands."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from dia_agent import Reader

UPTAKE = {"none": 0.1, "mail": 0.3, "sms": 0.5}
WINDOW = 'outcome_window = "7d"\nwait_for_loads = true'


class Campaign:
    def __init__(self, dia, url):
        self.dia, self.url, self.rng = dia, url, np.random.default_rng(0)
        self.define()

    def define(self, more="", budget=50_000):
        Path("e.toml").write_text(
            f'name = "e"\ninstruments = {json.dumps([*UPTAKE])}\ncontrol = "none"\n'
            f"budget = {budget}\nseed = 0\nsearch.steps = 0\n{more}\n"
        )

    def run(self, *words, code=0):
        """What it prints as JSON, or its error."""
        output = self.dia(*words, "--database", self.url, "--json", code=code)
        return output if code else json.loads(output)

    def assign(self, audience, *options, name="w", code=0):
        """The send list, or the error. `said` has the summary."""
        command = "assign", "e.toml", saved(audience), "--wave", name, "-o", "send.csv"
        self.said = self.run(*command, *options, code=code)
        return self.said if code else pd.read_csv("send.csv", dtype=str, keep_default_na=False)

    def record(self, rows, *options, code=0):
        self.said = self.run("record", "e.toml", saved(rows), *options, code=code)
        return self.said

    def findings(self):
        return {one["code"]: one["message"] for one in self.said["findings"]}

    def takers(self, send):
        return (self.rng.random(len(send)) < send.instrument.map(UPTAKE)).to_numpy()

    def status(self):
        return Reader(self.url).status()

    def by_user(self, column):
        users = Reader(self.url).samples()
        return dict(zip(users["unit_id"], users[column], strict=True))


def saved(content):
    """A path stays as it is. Text and columns are written to a file."""
    if isinstance(content, Path):
        return content
    text = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False)
    Path("file.csv").write_text(text)
    return "file.csv"
