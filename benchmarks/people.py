"""Worlds in which users differ: in whether a nudge reaches them, and in their outcome.

All have the same 15 covariates, most of them useless. A user takes the treatment if a hidden
keenness is below their uptake, and keen users have a higher outcome too.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dia_agent.worlds import World

Array = np.ndarray
Users = Mapping[str, Array]
PLANS, COUNTRIES = ["free", "basic", "pro"], [f"country-{index}" for index in range(12)]
_NOISE = [f"x{index}" for index in range(7)]
_NUMBERS = ["spend", "sessions", "days_away", "push", "tenure", "age", *_NOISE]


@dataclass
class People(World):
    lifts: Callable[[Users], Array]
    """(users, nudges): what each adds to the uptake."""
    usual: Callable[[Users], Array]
    """The uptake without a nudge."""
    mean: Callable[[Users], Array]
    """The outcome without the treatment."""
    gain: float = 1.0
    is_rate: bool = False

    covariates = dict.fromkeys(_NUMBERS, "number") | {"plan": PLANS, "country": COUNTRIES}

    def __post_init__(self) -> None:
        nudges = self.lifts(self.users(1, np.random.default_rng(0))).shape[1]
        self.instruments = ["none", *(f"nudge-{index + 1}" for index in range(nudges))]

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        activity = rng.standard_normal(count)
        spend = np.exp(0.6 * activity + 0.6 * rng.standard_normal(count))
        return {
            "spend": spend * (rng.random(count) > 0.4),
            "sessions": 1.0 * rng.poisson(np.exp(1.5 + 0.5 * activity)),
            "days_away": np.floor(rng.exponential(np.exp(2.3 - 0.5 * activity))),
            "push": 1.0 * (rng.random(count) < 0.5),
            "tenure": rng.exponential(2, count),
            "age": np.round(rng.uniform(18, 75, count)),
            **{name: rng.standard_normal(count) for name in _NOISE},
            "plan": rng.choice(PLANS, count, p=[0.6, 0.3, 0.1]),
            "country": rng.choice(COUNTRIES, count),
        }

    def uptake(self, users: Users) -> Array:
        return self.usual(users)[:, None] + np.pad(self.lifts(users), ((0, 0), (1, 0)))

    def respond(
        self, users: Users, instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        count = len(instrument)
        keenness, mean = rng.random(count), self.mean(users)
        treated = 1.0 * (keenness < self.uptake(users)[np.arange(count), instrument])
        if self.is_rate:
            chance = mean * (1.5 - keenness) + self.gain * treated
            return treated, 1.0 * (rng.random(count) < chance)
        return treated, mean + self.gain * treated + 0.5 - keenness + rng.standard_normal(count)

    def effect(self, users: Users) -> float:
        return self.gain

    def moments(self, users: Users) -> tuple[Array, Array]:
        uptake = self.uptake(users)
        if not self.is_rate:
            return uptake, np.full(uptake.shape, 1 + 1 / 12)
        mean = self.mean(users)[:, None]
        among_takers = mean * (1.5 - uptake / 2)
        return uptake, mean * (1 - mean) + self.gain * uptake * (1 - self.gain - 2 * among_takers)


def _shared(responds: Callable[[Users], Array], low: float, high: float, nudges: int) -> Callable:
    return lambda u: np.outer(responds(u), np.linspace(low, high, nudges))


def _usual(u: Users) -> Array:
    return 0.05 + 0.5 * expit(np.log1p(u["sessions"]) - 2.5 + (u["plan"] == "pro"))


def _tangled(u: Users) -> Array:
    rate = 0.3 + 0.9 * (u["plan"] == "basic") + 1.7 * (u["plan"] == "pro")
    return rate * np.sqrt(u["spend"]) * (1 + (u["days_away"] < 14)) + 0.03 * u["sessions"]


def _is_reachable(u: Users) -> Array:
    return ((u["push"] == 1) & (u["days_away"] < 7)) + 0.05


def _constant(value: float) -> Callable[[Users], Array]:
    return lambda u: np.full(len(u["age"]), value)


def _gradually(u: Users) -> Array:
    return expit(u["x0"] + 0.7 * u["x1"] - 0.5 * u["x2"] - (u["age"] - 45) / 20 - 1)


def _by_channel(u: Users) -> Array:
    older, is_near = u["age"] > 45, np.isin(u["country"], COUNTRIES[:4])
    groups = older & (u["tenure"] > 1), ~older & (u["push"] == 1), is_near & (u["spend"] == 0)
    return 0.01 + 0.2 * np.column_stack([*groups, 0 * older, 0 * older])


def _in_pockets(u: Users) -> Array:
    lapsing = (u["days_away"] > 4) & (u["days_away"] < 20) & (u["plan"] == "free")
    return np.maximum(lapsing, 0.7 * ((u["tenure"] < 0.5) & (u["x0"] > 0))) + 0.1


WORLDS = {
    "app": People(_shared(_is_reachable, 0.06, 0.12, 10), _usual, _tangled),
    "smooth": People(
        _shared(_gradually, 0.1, 0.2, 6),
        lambda u: 0.5 * expit(u["x3"] - 1),
        lambda u: np.sin(2 * u["x0"]) + u["x1"] * u["x4"] + 0.2 * u["tenure"],
    ),
    "channels": People(_by_channel, _usual, lambda u: 2.0 * (u["x0"] > 0) * (u["sessions"] > 3)),
    "pockets": People(
        _shared(_in_pockets, 0.05, 0.15, 4),
        lambda u: 0.05 + 0.7 * ((u["plan"] != "free") & (u["sessions"] > 5)),
        lambda u: 0.005 + 0.1 * ((u["spend"] > 2) & (u["days_away"] < 7)),
        gain=0.02,
        is_rate=True,
    ),
    "crossed": People(
        _shared(lambda u: ((u["age"] > 45) != (u["push"] == 1)) + 0.05, 0.05, 0.1, 3),
        _constant(0.2),
        lambda u: np.abs(u["x0"] - u["x1"]),
    ),
    "alike": People(_shared(_constant(0.3), 0.06, 0.12, 10), _constant(0.2), _constant(0)),
}
