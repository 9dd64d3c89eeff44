"""A dose-response curve: the design spreads the doses so that your estimator can find its bends."""

import tempfile

import numpy as np
import torch
from torch import Tensor

from dia_agent import Batch, Estimator, Reader, SyncAgent, worlds


class Polynomial(Estimator):
    """Regresses each power of the dose on the instrument, and the outcome on those fits."""

    def __init__(self, degree: int = 3) -> None:
        self.powers = torch.arange(1, degree + 1)

    def initial(self, columns: list[str], instruments: int) -> tuple[Tensor, Tensor]:
        return torch.zeros(instruments * len(self.powers)), torch.zeros(1 + len(self.powers))

    def expected_powers(self, first: Tensor, batch: Batch) -> Tensor:
        return batch.instrument @ first.reshape(-1, len(self.powers))

    def first_loss(self, first: Tensor, batch: Batch) -> Tensor:
        powers = batch.treatment[:, None] ** self.powers
        return ((powers - self.expected_powers(first, batch)) ** 2).sum(dim=1)

    def second_loss(self, second: Tensor, first: Tensor, batch: Batch) -> Tensor:
        return (batch.outcome - second[0] - self.expected_powers(first, batch) @ second[1:]) ** 2

    def predict(self, second: Tensor, covariates: Tensor, treatment: Tensor) -> Tensor:
        return second[0] + treatment[:, None] ** self.powers @ second[1:]


if __name__ == "__main__":
    world, rng = worlds.cubic(), np.random.default_rng(0)
    experiment = world.experiment(
        name="doses",
        estimator=Polynomial(),
        target="prediction",
        population=[{"treatment": dose} for dose in np.linspace(-1.5, 1.5, 13)],
        seed=0,
    )
    with tempfile.TemporaryDirectory() as folder:
        log = f"sqlite:///{folder}/log.db"
        with SyncAgent(experiment, log, worker=False) as agent:
            for start in range(0, 5000, 1000):
                if start:
                    print(f"After {start} users, the policy is {agent.reoptimize().reason}.")
                given = agent.assign_many(range(start, start + 1000))
                nudges = np.array([experiment.instruments.index(one.instrument) for one in given])
                agent.record_many(
                    {"unit_id": one.unit_id, "treatment": dose, "outcome": outcome}
                    for one, dose, outcome in zip(
                        given, *world.respond({}, nudges, rng), strict=True
                    )
                )
            result = agent.estimate()
        print("The report plots the curve:", Reader(log, experiment).report().save())
    for dose in (-1.5, -0.5, 0.5, 1.5):
        low, high = result.predict_interval({}, dose)
        print(
            f"At {dose:4}: {low:.2f} to {high:.2f}; the truth is {world.outcome_at({}, dose):.2f}."
        )
