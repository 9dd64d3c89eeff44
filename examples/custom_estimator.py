"""An estimator of your own, run through the worker: the treatment multiplies the outcome."""

import tempfile

import numpy as np
import torch
from torch import Tensor

from dia_agent import Batch, Estimator, Experiment, SyncAgent


class Multiplicative(Estimator):
    """outcome = exp(level + x . slopes + lift * treatment) + confounded noise"""

    def initial(self, columns: list[str], instruments: int) -> tuple[Tensor, Tensor]:
        return torch.zeros(instruments), torch.zeros(2 + len(columns))

    def first_loss(self, first: Tensor, batch: Batch) -> Tensor:
        return (batch.treatment - batch.instrument @ first) ** 2

    def second_loss(self, second: Tensor, first: Tensor, batch: Batch) -> Tensor:
        uptake, x = batch.instrument @ first, batch.covariates
        treated = self.predict(second, x, torch.ones_like(uptake))
        untreated = self.predict(second, x, torch.zeros_like(uptake))
        return (batch.outcome - uptake * treated - (1 - uptake) * untreated) ** 2

    def predict(self, second: Tensor, covariates: Tensor, treatment: Tensor) -> Tensor:
        return torch.exp(second[0] + second[1] * treatment + covariates @ second[2:])


if __name__ == "__main__":
    uptake = {"none": 0.1, "banner": 0.3, "email": 0.8}
    experiment = Experiment(
        name="spend",
        instruments=list(uptake),
        covariates={"size": "number"},
        budget=3000,
        batch_size=1000,
        estimator=Multiplicative(),
        effect_modifiers=["size"],
        seed=0,
    )
    rng = np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        SyncAgent(experiment, f"sqlite:///{folder}/log.db", worker=False) as agent,
    ):
        for first in range(0, 3000, 1000):
            if first:
                print(agent.reoptimize().mean_probabilities)
            size, keenness = rng.uniform(-1, 1, 1000), rng.random(1000)
            given = agent.assign_many(
                {"unit_id": first + n, "covariates": {"size": one}} for n, one in enumerate(size)
            )
            joined = keenness > [1 - uptake[one.instrument] for one in given]
            spend = np.exp(0.5 * size) * 2**joined + keenness - 0.5
            agent.record_many(
                {"unit_id": one.unit_id, "treatment": treatment, "outcome": outcome}
                for one, treatment, outcome in zip(given, joined, spend, strict=True)
            )
        result = agent.estimate()
    lift = result.predict({"size": 0.0}, 1) / result.predict({"size": 0.0}, 0)
    print(f"Joining multiplies spend by {lift:.1f}; the truth is 2.")
