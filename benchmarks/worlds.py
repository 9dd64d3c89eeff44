"""Worlds that are built to break an estimator or a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dia_agent import worlds
from dia_agent.worlds import World

Array = np.ndarray
Users = Mapping[str, Array]
Response = tuple[Array, Array]


def _names(count: int) -> list[str]:
    return [f"nudge-{index}" for index in range(count)]


class Drifting(World):
    """`iv` with a baseline that rises by 1 every 1,000 users."""

    def __init__(self) -> None:
        self._steady = worlds.iv(10)
        self.instruments = self._steady.instruments

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        treatment, outcome = self._steady.respond(users, instrument, rng)
        return treatment, outcome + users["arrival"] // 1000

    def effect(self, users: Users) -> Array | float:
        return self._steady.effect(users)


class Threshold(World):
    """A user takes the treatment if a hidden rank, which also moves the outcome, is low enough."""

    def __init__(self, *uptake: float) -> None:
        self.instruments, self._uptake = _names(len(uptake)), np.array(uptake)

    def uptake(self, users: Users, instrument: Array) -> Array:
        return self._uptake[instrument]

    def baseline(self, users: Users) -> Array | float:
        return 0.0

    def effect(self, users: Users) -> Array | float:
        return 1.0

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        rank = rng.random(len(instrument))
        treatment = 1.0 * (rank < self.uptake(users, instrument))
        mean = self.baseline(users) + self.effect(users) * treatment
        return treatment, mean + 1 - 2 * rank + rng.standard_normal(len(rank))


class Curved(Threshold):
    """The best nudge follows x, and the baseline is far from linear in x."""

    covariates: Mapping[str, Any] = {"x": "number"}

    def __init__(self) -> None:
        super().__init__(0.1, 0.3, 0.3, 0.3, 0.3, 0.3)

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {"x": rng.uniform(-2, 2, count)}

    def uptake(self, users: Users, instrument: Array) -> Array:
        own = instrument == 1 + np.digitize(users["x"], [-0.7, 0.7])
        return self._uptake[instrument] + own * (0.6 - 0.15 * np.abs(users["x"]))

    def baseline(self, users: Users) -> Array:
        return 2 * users["x"] ** 2 + np.sin(5 * users["x"])


class Uneven(Curved):
    """The effect is largest where the nudges work best, so weighting by uptake misleads."""

    def uptake(self, users: Users, instrument: Array) -> Array:
        return self._uptake[instrument] + (instrument == 1) * (0.35 + 0.15 * users["x"])

    def effect(self, users: Users) -> Array:
        return 1 + users["x"] + (users["x"] > 1)


class Shifting(Threshold):
    """Halfway through, most arrivals become users of the kind with the larger effect."""

    covariates: Mapping[str, Any] = {"kind": ["old", "new"]}

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        new = rng.random(count) < np.where(np.arange(count) < count // 2, 0.1, 0.9)
        return {"kind": np.where(new, "new", "old")}

    def effect(self, users: Users) -> Array:
        return 1.0 + (users["kind"] == "new")


class Campaign(Threshold):
    """After the first 1,000 users, uptake jumps under every nudge."""

    def uptake(self, users: Users, instrument: Array) -> Array:
        return self._uptake[instrument] + 0.6 * (users["arrival"] >= 1000)


class AwkwardScales(Threshold):
    """Uptake depends on a column near 1e-9, beside a timestamp, a constant and a long tail."""

    covariates: Mapping[str, Any] = dict.fromkeys(("tiny", "stamp", "one", "tail"), "number")

    def __init__(self) -> None:
        super().__init__(0.2, 0.4, 0.4, 0.4)

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {
            "tiny": 1e-9 * rng.random(count),
            "stamp": 1.7e12 + 1e3 * rng.random(count),
            "one": np.ones(count),
            "tail": np.where(rng.random(count) < 0.2, np.nan, rng.lognormal(0, 5, count)),
        }

    def uptake(self, users: Users, instrument: Array) -> Array:
        return self._uptake[instrument] + (instrument == 3) * 4e8 * users["tiny"]


class Revenue(Threshold):
    """Most users spend nothing and a few spend a lot. The treatment makes a purchase likelier."""

    _LIFT = 0.1

    def effect(self, users: Users) -> float:
        return self._LIFT * float(np.exp(1.25**2 / 2))

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        rank, chance = rng.random((2, len(instrument)))
        treatment = 1.0 * (rank < self.uptake(users, instrument))
        buys = chance < 0.08 * (1 - rank) + self._LIFT * treatment
        return treatment, buys * rng.lognormal(0, 1.25, len(rank))


class Dose(Threshold):
    """A continuous treatment, with noise that grows with the dose."""

    treatment = "continuous"

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        hidden, own, noise = rng.standard_normal((3, len(instrument)))
        dose = 10 + self.uptake(users, instrument) + hidden + own
        return dose, dose + 2 * hidden + noise * np.exp((dose - 10) / 4)


FIVE = 0.1, 0.15, 0.2, 0.25, 0.5


class Spending(Threshold):
    """The treatment adds a fifth to spending, which follows last month's. All are moved alike."""

    covariates: Mapping[str, Any] = {"before": "number"}

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {"before": rng.lognormal(3, 1, count)}

    def effect(self, users: Users) -> Array:
        return 0.2 * users["before"]

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        treatment = 1.0 * (rng.random(len(instrument)) < self.uptake(users, instrument))
        noise = rng.lognormal(-0.125, 0.5, len(instrument))
        return treatment, users["before"] * (1 + 0.2 * treatment) * noise


class Tiers(Threshold):
    """Three equal tiers of users, whom the nudges move alike."""

    covariates: Mapping[str, Any] = {"tier": ["a", "b", "c"]}

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {"tier": rng.choice(self.covariates["tier"], count)}

    def by_tier(self, users: Users, *values: float) -> Array:
        return np.take(values, np.searchsorted(self.covariates["tier"], users["tier"]))


class Conversion(Tiers):
    """Base rates of 2, 6 and 30%, which the treatment multiplies by 1.5."""

    def effect(self, users: Users) -> Array:
        return 0.5 * self.by_tier(users, 0.02, 0.06, 0.3)

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        rank, chance = rng.random((2, len(instrument)))
        treatment = 1.0 * (rank < self.uptake(users, instrument))
        return treatment, 1.0 * (chance < self.effect(users) * (2 + treatment))


class ZeroTier(Tiers):
    """One tier's outcome is always 0, as for users who cannot pay."""

    def effect(self, users: Users) -> Array:
        return self.by_tier(users, 0, 2.7, 2.7)

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        treatment, outcome = super().respond(users, instrument, rng)
        return treatment, (outcome + 5) * (users["tier"] != "a")


class Purchases(Threshold):
    """The treatment doubles a 5% chance of a purchase, whose size has a very long tail."""

    def effect(self, users: Users) -> float:
        return 0.05 * float(np.exp(3 + 1.5**2 / 2))

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        rank, chance = rng.random((2, len(instrument)))
        treatment = 1.0 * (rank < self.uptake(users, instrument))
        return treatment, (chance < 0.05 + 0.05 * treatment) * rng.lognormal(3, 1.5, len(rank))


# Each case: its world, the experiment's fields, and the delay of outcomes in users.
CASES: dict[str, tuple[Callable[[], World], dict[str, Any], int]] = {
    "iv-5": (lambda: worlds.iv(5), {}, 0),
    "iv-10": (lambda: worlds.iv(10), {}, 0),
    "iv-20": (lambda: worlds.iv(20), {}, 0),
    "iv-40": (lambda: worlds.iv(40), {}, 0),
    "iv-100": (lambda: worlds.iv(100), {}, 0),
    "civ": (worlds.civ, {}, 0),
    "segments": (worlds.segments, {}, 0),
    "tripadvisor": (worlds.tripadvisor, {"effect_modifiers": ["days_free", "member"]}, 0),
    "drift": (Drifting, {}, 0),
    "curved-baseline": (Curved, {}, 0),
    "long-tails": (lambda: Revenue(0.05, 0.2, 0.2, 0.2, 0.6), {}, 0),
    "continuous": (lambda: Dose(-0.5, 0, 0, 0, 0.2, 1), {}, 0),
    "delayed": (lambda: worlds.iv(10), {}, 700),
    "uneven-effects": (Uneven, {"effect_modifiers": ["x"]}, 0),
    "shifting-users": (lambda: Shifting(0.1, 0.3, 0.3, 0.8), {"effect_modifiers": ["kind"]}, 0),
    "uptake-jumps": (lambda: Campaign(0.05, 0.15, 0.15, 0.15, 0.15, 0.25), {}, 0),
    "useless": (lambda: Threshold(*[0.4] * 10), {}, 0),
    "equal-arms": (lambda: Threshold(0.25, 0.75), {}, 0),
    "rare-uptake": (lambda: Revenue(0.005, 0.02, 0.03, 0.06), {}, 0),
    "awkward-scales": (AwkwardScales, {}, 0),
    "spending": (lambda: Spending(*FIVE), {}, 0),
    "conversion": (lambda: Conversion(*FIVE), {}, 0),
    "zero-tier": (lambda: ZeroTier(*FIVE), {}, 0),
    # With two instruments and one batch, the log is a fixed 50/50 split.
    "spending-fixed": (lambda: Spending(0.1, 0.5), {"batch_size": 5000}, 0),
    "conversion-fixed": (lambda: Conversion(0.1, 0.5), {"batch_size": 5000}, 0),
    "zero-tier-fixed": (lambda: ZeroTier(0.1, 0.5), {"batch_size": 5000}, 0),
}
