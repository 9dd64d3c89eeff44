"""What a text embedding gains on 300 real headlines: python -m benchmarks.headlines FILE.csv

The file has the columns test_id, headline, impressions and clicks, as in the Upworthy Research
Archive (Matias, Munger, Aubin Le Quere and Ebersole, Scientific Data 2021). A click is the
treatment.
"""

from __future__ import annotations

import sys
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from dia_agent import simulate, worlds
from examples.text_nudges import embedded

from .common import Runner, header, mean_and_error, options, plus_minus, ratio_and_error, row

HEADLINES, USERS = 300, 50_000


def headlines(rates: str, path: str, seed: int) -> dict[str, Any]:
    """Whole tests are drawn. "within" keeps only the differences within each test."""
    table = pd.read_csv(path)
    tests = np.random.default_rng(seed).permutation(table.test_id.unique())
    table = table.set_index("test_id").loc[tests].head(HEADLINES)
    uptake = table.clicks / table.impressions
    if rates == "within":
        uptake *= uptake.mean() / uptake.groupby(level=0).transform("mean")
    world = worlds.field(uptake.fillna(0).tolist(), USERS)
    features = dict(zip(world.instruments, embedded(table.headline.tolist()), strict=True))
    shares = {}
    for name, given in (("without", {}), ("with", features)):
        experiment = world.experiment(control=None, features=given, search={"steps": 0})
        (run,) = simulate(world, experiment, seed=seed)
        # The estimate is too noisy at these rates to show a small gain, so the design is judged.
        shares[name] = run.efficiency
    return shares


if __name__ == "__main__":
    chosen = options(__doc__, runs=20, quick=2)
    if len(chosen.only) != 1:
        sys.exit(__doc__)
    with closing(Runner(chosen)) as runner:
        header("click rates", "design efficiency", "with the embedding", "ratio")
        for kind in ("as-observed", "within"):
            found = runner(headlines, kind, chosen.only[0])
            cells = [plus_minus(mean_and_error(found[name])) for name in ("without", "with")]
            row([kind, *cells, plus_minus(ratio_and_error(found["with"], found["without"]))])
