"""Simulated users, for `simulate` and the demo. Subclass `World` to describe your own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
from numpy.polynomial import Polynomial

from ._base.errors import InputError, shown
from ._base.install import naming_the_install
from ._base.values import clean_number
from ._definition.experiment import Experiment
from ._models.data.samples import Array

__all__ = [
    "World",
    "civ",
    "cubic",
    "curve",
    "effort",
    "field",
    "flu",
    "gym",
    "iv",
    "misspecified",
    "segments",
    "tripadvisor",
    "two_arms",
]

_Users = Mapping[str, Array]


class World(ABC):
    """A population that can be nudged.

    Users are a dict of columns. The agent sees only the columns that `covariates` declares. The
    column "arrival" is always there and counts users from 0, so that a world can drift.

    Attributes:
        instruments: the nudges' names.
        covariates: as in an `Experiment`, and so is `treatment`.
    """

    instruments: Sequence[str]
    covariates: Mapping[str, Any] = {}
    treatment: Literal["binary", "continuous"] = "binary"

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """The columns of `count` new users, drawn with `rng`."""
        return {}

    @abstractmethod
    def respond(
        self, users: _Users, instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The treatments and outcomes of `users`, by their `instrument`'s index and `rng`."""

    @abstractmethod
    def effect(self, users: _Users) -> Array | float:
        """The true effect of one unit of treatment, for all `users` or for each."""

    def moments(self, users: _Users) -> tuple[Array, Array] | None:
        """Optional: the mean treatment, and the variance of outcome - effect * treatment.

        Both are (`users` or 1, instruments). Design efficiency and the oracle need them.
        """
        return None

    def baseline(self, users: _Users) -> Array | float | None:
        """Optional: the true mean outcome of `users` without treatment, to judge predictions by."""
        return None

    def outcome_at(self, users: _Users, treatment: float) -> Array | float | None:
        """Optional: the true mean outcome of `users` at this `treatment`; by default a line."""
        baseline = self.baseline(users)
        return None if baseline is None else baseline + treatment * self.effect(users)

    def experiment(self, **fields: Any) -> Experiment:
        """An experiment on this world: five batches of 1,000 unless `fields` say otherwise."""
        own = {
            "name": "simulation",
            "instruments": self.instruments,
            "covariates": dict(self.covariates),
            "treatment": self.treatment,
        }
        return Experiment.model_validate({"budget": 5000, "batch_size": 1000, **own, **fields})


def _names(count: int) -> list[str]:
    if not isinstance(count, int) or count < 2:
        raise InputError(f"a world of {shown(count)} instruments is too small: give 2 or more")
    return [f"nudge-{index}" for index in range(1, count + 1)]


def _extremes(count: int, high: float, low: float) -> Array:
    """A twentieth of the instruments at each extreme, and the rest halfway."""
    each = max(count // 20, 1)
    return np.array([[0.5] * (count - 2 * each) + [high] * each + [low] * each])


class _Clipped(World):
    """P(A = 1) = clip(strength + U, 0, 1) and Y = baseline + effect * A + U + noise."""

    def __init__(
        self, strength: Array, effect: float, confounding: float, noise: tuple[float, float]
    ) -> None:
        """`noise` is the standard deviation without treatment, and with it."""
        self.instruments = _names(strength.shape[1])
        self._table, self._effect = strength, effect
        self._confounding, self._noise = confounding, noise

    def _strength(self, users: _Users) -> Array:
        return self._table

    def baseline(self, users: _Users) -> Array | float:
        return -1.0

    def effect(self, users: _Users) -> float:
        return self._effect

    def respond(
        self, users: _Users, instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        count, table = len(instrument), self._strength(users)
        hidden = self._confounding * rng.standard_normal(count)
        treated = rng.random(count) < table[np.arange(len(table)), instrument] + hidden
        noise = np.where(treated, self._noise[1], self._noise[0]) * rng.standard_normal(count)
        return 1.0 * treated, self.baseline(users) + self._effect * treated + hidden + noise

    def moments(self, users: _Users) -> tuple[Array, Array]:
        with naming_the_install():
            from scipy.special import ndtr

        def positive_part(mean: Array) -> Array:
            sd = max(self._confounding, 1e-12)
            part: Array = mean * ndtr(mean / sd) + sd * np.exp(-0.5 * (mean / sd) ** 2) / _ROOT_TAU
            return part

        strength = self._strength(users)
        uptake = positive_part(strength) - positive_part(strength - 1)
        noise = (1 - uptake) * self._noise[0] ** 2 + uptake * self._noise[1] ** 2
        return uptake, self._confounding**2 + noise


_ROOT_TAU = np.sqrt(2 * np.pi)


class _Conditional(_Clipped):
    covariates: Mapping[str, Any] = {"x1": "number", "x2": "number"}

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {"x1": 1.0 * rng.integers(2, size=count), "x2": rng.uniform(-1, 1, count)}

    def _strength(self, users: _Users) -> Array:
        return np.where(users["x1"][:, None] == 1, self._table, 1 - self._table)

    def baseline(self, users: _Users) -> Array:
        return users["x2"]


class _Segments(_Clipped):
    covariates: Mapping[str, Any] = {"segment": ["a", "b", "c", "d"], "noise": "number"}

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        segment = rng.choice(self.covariates["segment"], count)
        return {"segment": segment, "noise": rng.standard_normal(count)}

    def _strength(self, users: _Users) -> Array:
        own = self.baseline(users)[:, None] == np.arange(len(self.instruments))
        return np.where(own, 0.8, self._table)

    def baseline(self, users: _Users) -> Array:
        return np.asarray(np.searchsorted(self.covariates["segment"], users["segment"]))


class _TripAdvisor(World):
    _DAYS = tuple(f"days_{page}" for page in ("free", "hotels", "food", "tours", "rent", "fly"))
    _IDLE = 0.006
    covariates: Mapping[str, Any] = {
        **dict.fromkeys((*_DAYS, "member", "en_us", "revenue"), "number"),
        "os": ["linux", "macos", "windows"],
    }

    def __init__(self, instruments: int) -> None:
        self.instruments = _names(instruments)

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {
            **{name: 1.0 * rng.integers(29, size=count) for name in self._DAYS},
            **{name: 1.0 * rng.integers(2, size=count) for name in ("member", "en_us")},
            "os": rng.choice(self.covariates["os"], count),
            "revenue": rng.lognormal(0, 3, count).clip(max=5000),
        }

    def baseline(self, users: _Users) -> Array:
        return 5.0 * (users["days_free"] > 0) + 0.05

    def effect(self, users: _Users) -> Array:
        days = users["days_free"]
        steps = 5 * (days > 5) + 10 * (days > 15) + 5 * (days > 20)
        return np.asarray(0.8 + 0.5 * steps - 3 * users["member"])

    def respond(
        self, users: _Users, instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        hidden, noise = rng.uniform(-5, 5, (2, len(instrument)))
        moved = 1 / (1 + np.exp(-0.4 * users["days_free"] - hidden))
        chance = np.where(instrument == len(self.instruments) - 1, moved, self._IDLE)
        treated = rng.random(len(instrument)) < chance
        noise *= np.where(treated, 0.01, 2)
        mean = self.baseline(users) + self.effect(users) * treated
        return 1.0 * treated, mean + 2 * hidden + noise

    def moments(self, users: _Users) -> tuple[Array, Array]:
        logit = 0.4 * users["days_free"]
        uptake = np.full((len(logit), len(self.instruments)), self._IDLE)
        uptake[:, -1] = (np.logaddexp(0, logit + 5) - np.logaddexp(0, logit - 5)) / 10
        return uptake, 100 / 12 * (4 + uptake * 0.01**2 + (1 - uptake) * 4)


class _Misspecified(World):
    instruments = ("nudge-1", "nudge-2")
    treatment = "continuous"

    def respond(
        self, users: _Users, instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        hidden, dose, noise = rng.standard_normal((3, len(instrument)))
        treatment = instrument + 0.25 * hidden + 0.25 * dose
        return treatment, treatment**2 + 0.25 * hidden + 0.5 * noise

    def effect(self, users: _Users) -> float:
        return 1.0  # The slope of the square between the two mean treatments, 0 and 1.


class _Curve(World):
    """With H, W and E standard normal, A = dose + 0.15 (H + W) and Y = response(A) + 0.5 H + E."""

    treatment = "continuous"

    def __init__(self, response: Callable[[Array], Array], doses: Array) -> None:
        self.instruments, self._response, self._doses = _names(len(doses)), response, doses

    def respond(
        self, users: _Users, instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        hidden, own, noise = rng.standard_normal((3, len(instrument)))
        treatment = self._doses[instrument] + 0.15 * (hidden + own)
        return treatment, self._response(treatment) + 0.5 * hidden + noise

    def outcome_at(self, users: _Users, treatment: float) -> float:
        return float(self._response(np.array([treatment]))[0])

    def baseline(self, users: _Users) -> float:
        return self.outcome_at(users, 0)

    def effect(self, users: _Users) -> float:
        """The mean slope from the lowest nudge's dose to the highest's."""
        low, high = self._doses.min(), self._doses.max()
        return float((self.outcome_at(users, high) - self.outcome_at(users, low)) / (high - low))

    def experiment(self, **fields: Any) -> Experiment:
        """With the prediction at 13 doses across that range as its target."""
        doses = np.linspace(self._doses.min(), self._doses.max(), 13).tolist()
        own: dict[str, Any] = {"target": "prediction"}
        if fields.get("target") != "effect":
            own["population"] = [{"treatment": dose} for dose in doses]
        return super().experiment(**own | fields)


class _Field(World):
    """With uniform keenness k, A = [k < uptake] and Y = A + 0.5 - k + noise."""

    def __init__(self, uptake: Array, users: int, dose_sd: float | None = None) -> None:
        """With `dose_sd`, the treatment is a dose with that spread, which keenness explains."""
        self.instruments = ["none", *(f"nudge-{index}" for index in range(1, len(uptake)))]
        self.treatment = "binary" if dose_sd is None else "continuous"
        self._uptake, self._users, self._dose_sd = uptake, users, dose_sd

    def respond(
        self, users: _Users, instrument: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        keenness, uptake = rng.random(len(instrument)), self._uptake[instrument]
        if self._dose_sd is None:
            treatment = 1.0 * (keenness < uptake)
        else:
            treatment = uptake + self._dose_sd * 12**0.5 * (0.5 - keenness)
        return treatment, treatment + 0.5 - keenness + rng.standard_normal(len(instrument))

    def effect(self, users: _Users) -> float:
        return 1.0

    def baseline(self, users: _Users) -> float:
        return 0.0

    def moments(self, users: _Users) -> tuple[Array, Array]:
        return self._uptake[None], np.full((1, len(self._uptake)), 1 + 1 / 12)

    def experiment(self, **fields: Any) -> Experiment:
        """At the study's size, with its control and the automatic schedule."""
        own = {"budget": self._users, "batch_size": None, "control": "none"}
        return super().experiment(**own | fields)


def field(uptake: Sequence[float], users: int) -> World:
    """A study of so many `users` with these rates of `uptake`, the control's first."""
    _names(len(uptake))
    for rate in uptake:
        if not 0 <= clean_number(rate, "an uptake") <= 1:
            raise InputError(f"an uptake is {rate}: give a share from 0 to 1")
    return _Field(np.array(uptake, float), users)


def flu() -> World:
    """22 texts that ask for a flu shot, with the uptakes of Milkman and others (PNAS, 2022)."""
    higher = [323, 320, 319, 319, 319, 319, 318, 316, 317, 316, 315]
    lower = [315, 315, 313, 310, 308, 309, 307, 307, 306, 306, 304]
    return _Field(np.array([294, *higher, *lower]) / 1000, 200_000)


def gym() -> World:
    """53 programmes that add visits to the gym, after Milkman and others (Nature, 2021)."""
    lifts = [NormalDist(0.166, 0.055).inv_cdf((rank + 0.5) / 53) for rank in range(53)]
    return _Field(1.27 + np.array([0, *lifts]), 60_000, dose_sd=1.7)


def effort() -> World:
    """17 incentives to press buttons, after DellaVigna and Pope (2018): large lifts, few users."""
    uptake = [31, 66, 52, 59, 55, 60, 54, 64, 75, 80, 34, 81, 51, 52, 42, 51, 42, 56]
    return _Field(np.array(uptake) / 100, 2_000)


def iv(instruments: int = 5) -> World:
    """The paper's basic world: most `instruments` do little, and treated users are noisier."""
    return _Clipped(_extremes(len(_names(instruments)), 1, 0), 2.0, 0.5, (0.1, 1.0))


def civ(instruments: int = 20) -> World:
    """The paper's conditional world: `instruments` move some users and deter the rest."""
    return _Conditional(_extremes(len(_names(instruments)), 0.9, 0.1), 4 / 5000**0.5, 0.5, (1, 0.1))


def segments(instruments: int = 12) -> World:
    """Four segments, each moved by one of the `instruments`."""
    return _Segments(np.full((1, len(_names(instruments))), 0.1), 1.0, 0.2, (1.0, 1.0))


def tripadvisor(instruments: int = 10) -> World:
    """The paper's membership world: one of the `instruments` works, and the effect varies."""
    return _TripAdvisor(instruments)


def curve(response: Callable[[Array], Array], doses: Sequence[float]) -> World:
    """A curve's `response`, which takes and gives arrays, and the nudges' mean `doses`."""
    _names(len(doses))
    means = np.array([clean_number(dose, "a dose") for dose in doses])
    if not np.ptp(means):
        raise InputError(f"every dose is {means[0]:g}: give two that differ")
    return _Curve(response, means)


def cubic() -> World:
    """A cubic curve. Twelve of its sixteen nudges give nearly the same dose."""
    return curve(Polynomial([0, 1, -0.6, 0.3]), [-1.5, -0.7, 0.7, 1.5, *np.linspace(-0.2, 0.2, 12)])


def two_arms(confounding: float = 0.5) -> World:
    """The world of the paper's Figure 1. Without `confounding`, every user complies."""
    return _Clipped(np.array([[0.0, 1.0]]), 2.0, confounding, (0.1, 1.0))


def misspecified() -> World:
    """The world of the paper's gradient figures: the outcome is quadratic in a dose."""
    return _Misspecified()
