"""Design efficiency through the SDK, with a real log and worker, and what the search adds."""

from __future__ import annotations

import asyncio
import tempfile
from argparse import Namespace
from contextlib import closing
from typing import Any

import numpy as np

from dia_agent import Agent
from dia_agent._planning.simulate import design_efficiency
from tests.helpers import chances, feed, sql

from .common import Runner, header, mean_and_error, options, plus_minus, row
from .worlds import CASES

SEARCHES: dict[str, dict[str, Any]] = {
    "default": {},
    "warm-start-alone": {"steps": 0},
    "search-alone": {"warm_start": False},
}
WORLDS = ["iv-5", "iv-20", "iv-40", "iv-100", "civ", "segments", "tripadvisor"]
OTHER_ESTIMATORS = ["civ:logistic", "tripadvisor:neural"]


def efficiency(case: str, search: str, seed: int) -> dict[str, Any]:
    name, _, estimator = case.partition(":")
    world = CASES[name][0]()
    experiment = world.experiment(seed=seed, search=SEARCHES[search], estimator=estimator or "2sls")

    async def run(url: str) -> dict[str, Any]:
        batches = []
        async with Agent(experiment, url, worker=False) as agent:
            await feed(agent, world, 0, 1000, seed)
            for start in range(1000, 5000, 1000):
                await agent.reoptimize()
                batches.append(await feed(agent, world, start, start + 1000, seed))
        users = {key: np.concatenate([part[key] for part, _ in batches]) for key in batches[0][0]}
        table = np.concatenate([chances(given) for _, given in batches])
        searched = await sql(url, "SELECT * FROM dia_policies WHERE reason LIKE 'from the search%'")
        return {"efficiency": design_efficiency(world, users, table), "searched": len(searched)}

    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(run(f"sqlite:///{folder}/log.db"))


def main(arguments: Namespace, run: Runner) -> None:
    header("world", "default", "warm start alone", "search alone", "policies from the search")
    for case in run.chosen(WORLDS + OTHER_ESTIMATORS):
        results = [
            run(efficiency, case, name) for name in [*SEARCHES][: 3 if case in WORLDS else 2]
        ]
        cells = [plus_minus(mean_and_error(result["efficiency"]), 3) for result in results]
        searched = f"{results[0]['searched'].sum():.0f} of {4 * arguments.runs}"
        row([case, *[*cells, ""][:3], searched])


if __name__ == "__main__":
    chosen = options(__doc__, runs=8, quick=2)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
