"""Worlds like real products: rare or long-tailed outcomes, small lifts, lists, and faults."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dia_agent.worlds import World

Array = np.ndarray
Users = Mapping[str, Array]
# Each kind of outcome: the mean of what is drawn, and the outcome's standard deviation.
KINDS = {
    "rate-0.2%": (0.002, 0.05),
    "rate-10%": (0.1, 0.3),
    "rate-99%": (0.01, 0.1),
    "revenue": (0.03, 0.36),
    "counts": (0.5, 1.0),
    "normal": (1.0, 1.05),
}
NUDGES, LAYOUTS = (2, 10, 50), ("stream", "sorted-waves")
CELLS = [*product(NUDGES, LAYOUTS)]
USERS, WAVES = 24_000, 3
# Uptake without a nudge, and the weakest and the strongest lift.
BASE, LIFTS = 0.15, (0.02, 0.05)


@dataclass
class Product(World):
    """Keen users take the treatment sooner and have higher outcomes.

    The effect is that of the users whom a nudge can move, and has about 80% power. On a sorted
    list, the outcome and the effect are in proportion to a long-tailed past, which is not declared.
    """

    kind: str
    nudges: int
    layout: str = "stream"
    has_effect: bool = True
    fault: str = ""
    planned: int = USERS

    def __post_init__(self) -> None:
        self.instruments = ["none", *(f"nudge-{z}" for z in range(1, self.nudges + 1))]
        self.uptake = BASE + np.append(0, np.linspace(*LIFTS, self.nudges))
        self.mean, deviation = KINDS[self.kind]
        self.size = self.has_effect * 2.9 * 2 * deviation / (0.8 * LIFTS[1] * self.planned**0.5)
        if self.kind == "revenue":
            self.size /= 1.5  # It acts on the chance of an order, whose mean is that.

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        if self.layout == "stream":
            return {"past": np.ones(count)}
        past = np.sort(rng.lognormal(-0.32, 0.8, count).clip(max=3))
        return {"past": past[:: rng.choice([1, -1])] / past.mean()}

    def respond(self, users: Users, instrument: Array, rng: Any) -> tuple[Array, Array]:
        keenness, is_nudged = rng.random(len(instrument)), instrument > 0
        uptake = BASE + (self.uptake[instrument] - BASE) * users.get("reach", 1)
        treated, is_keen = keenness < uptake, keenness < BASE
        gain = 1.0 * (treated & ~is_keen)
        if self.fault == "direct":  # It triples the estimate.
            gain += 2 * LIFTS[1] * is_nudged
        if self.fault == "sooner":  # The keen take it earlier, and so gain more.
            gain += 0.5 * is_nudged * is_keen
        if self.fault == "channels":  # The first arm is a nudge too, which reaches other users.
            others = ~is_nudged & (keenness > 1 - LIFTS[0])
            treated, gain = treated | others, gain + 2 * others
        mean = users["past"] * (self.mean * (1.5 - keenness) + self.size * gain)
        return 1.0 * treated, self._drawn(mean, users["past"], rng)

    def _drawn(self, mean: Array, past: Array, rng: Any) -> Array:
        if self.kind == "normal":
            return rng.normal(mean, past)
        if self.kind == "counts":
            return 1.0 * rng.poisson(mean * rng.exponential(size=len(mean)))
        happens = 1.0 * (rng.random(len(mean)) < mean)
        if self.kind == "revenue":
            return happens * rng.lognormal(np.log(1.5) - 0.5, 1, len(mean))
        return 1 - happens if self.kind == "rate-99%" else happens

    def effect(self, users: Users) -> Array:
        return self.size * users["past"] * {"revenue": 1.5, "rate-99%": -1}.get(self.kind, 1)

    def experiment(self, **fields: Any) -> Any:
        own = {
            "budget": self.planned,
            "batch_size": None if self.layout == "stream" else self.planned // WAVES,
            "control": None if self.fault == "channels" else "none",
            "search": {"steps": 0},
        }
        return super().experiment(**own | fields)


class Described(Product):
    """With covariates: the past, one that says nothing, and two that say whom the nudges reach."""

    covariates = {"past": "number", "age": "number", "days_away": "number", "plan": ("free", "pro")}  # noqa: RUF012

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        past = np.sort(rng.lognormal(-0.32, 0.8, count).clip(max=3))[:: rng.choice([1, -1])]
        days_away, plan = rng.exponential(10, count), rng.choice(["free", "pro"], count)
        return {
            "past": (rng.permutation(past) if self.layout == "stream" else past) / past.mean(),
            "age": rng.uniform(18, 75, count),
            "days_away": days_away,
            "plan": plan,
            "reach": np.where((days_away < 7) & (plan == "free"), 3.1, 0.3),
        }


class Planned(World):
    """A yes-or-no outcome with this `rate` under the control. Nudges may add to it `direct`ly."""

    def __init__(
        self, uptake: tuple[float, ...], rate: float, lift: float, direct: float = 0
    ) -> None:
        self.instruments = ["none", *(f"nudge-{z}" for z in range(1, len(uptake)))]
        self.uptake, self.rate, self.lift, self.direct = np.array(uptake), rate, lift, direct

    def respond(self, users: Users, instrument: Array, rng: Any) -> tuple[Array, Array]:
        treated = rng.random(len(instrument)) < self.uptake[instrument]
        chance = self.rate + self.lift * (treated - self.uptake[0]) + self.direct * (instrument > 0)
        return 1.0 * treated, 1.0 * (rng.random(len(chance)) < chance)

    def effect(self, users: Users) -> float:
        return self.lift

    def experiment(self, **fields: Any) -> Any:
        own = {"control": "none", "batch_size": None, "search": {"steps": 0}}
        return super().experiment(**own | fields)


class HiddenGroups(Planned):
    """Three equally strong nudges each move a tenth of the users, who gain 0.5, 1 and 1.5."""

    def __init__(self) -> None:
        super().__init__((0.2, 0.3, 0.3, 0.3), 0, 1.0)

    def respond(self, users: Users, instrument: Array, rng: Any) -> tuple[Array, Array]:
        group = rng.choice(5, len(instrument), p=[0.2, 0.1, 0.1, 0.1, 0.5])
        treated = (group == 0) | (group == instrument)
        return 1.0 * treated, rng.normal(treated * np.array([1, 0.5, 1, 1.5, 1])[group])
