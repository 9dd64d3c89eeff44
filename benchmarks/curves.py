"""Worlds whose truth is not linear, and the error of an estimate's predictions in them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dia_agent import Estimate, worlds
from dia_agent.worlds import World
from examples.custom_estimator import Multiplicative
from examples.dose_response import Polynomial

from .worlds import Array, Response, Threshold, Users

DOSES = [-1.5, -0.7, 0.7, 1.5, *np.linspace(-0.2, 0.2, 12)]
# The expected powers of the dose under each nudge of `cubic`, whose own variance is 0.045.
_MEANS = np.array(DOSES)
POWERS = np.column_stack([_MEANS**0, _MEANS, _MEANS**2 + 0.045, _MEANS**3 + 0.135 * _MEANS])
POINTS = np.vander(np.linspace(-1.5, 1.5, 13), 4, increasing=True)


def cubic_error(shares: Array) -> float:
    """The large-sample error of pooled cubic 2SLS on `cubic`, for one user and unit noise."""
    return float(np.trace(POINTS @ np.linalg.inv(POWERS.T * shares @ POWERS) @ POINTS.T) / 13)


class Noisy(World):
    """A saturating curve on doses from 0 to 10, whose noise grows fivefold with the dose."""

    treatment = "continuous"
    _DOSES = np.array([1, 1.5, 2, 2, 2.5, 3, 5, 7, 9])
    instruments = tuple(f"nudge-{index}" for index in range(len(_DOSES)))

    def outcome_at(self, users: Users, treatment: Any) -> Any:
        return 4 * (1 - np.exp(-treatment / 3))

    def effect(self, users: Users) -> float:
        return float(self.outcome_at(users, 9) - self.outcome_at(users, 1)) / 8

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        hidden, own, noise = rng.standard_normal((3, len(instrument)))
        dose = self._DOSES[instrument] + 0.3 * (hidden + own)
        return dose, self.outcome_at(users, dose) + 0.5 * hidden + noise * (0.5 + dose / 4)


class Drifting(World):
    """Any world, with a baseline that rises by 2 over 5,000 users and averages as before."""

    def __init__(self, steady: World) -> None:
        self._steady, self.instruments = steady, steady.instruments
        self.covariates, self.treatment = steady.covariates, steady.treatment

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return self._steady.users(count, rng)

    def effect(self, users: Users) -> Array | float:
        return self._steady.effect(users)

    def outcome_at(self, users: Users, treatment: float) -> Array | float | None:
        return self._steady.outcome_at(users, treatment)

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        treatment, outcome = self._steady.respond(users, instrument, rng)
        return treatment, outcome + users["arrival"] / 2500 - 1


class Unlike(Threshold):
    """Each half of x has its own best nudge. The effect grows with x, and takers are noisier."""

    covariates: Mapping[str, Any] = {"x": "number"}

    def __init__(self) -> None:
        super().__init__(0.1, 0.3, 0.3, 0.3, 0.3, 0.3)

    def users(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {"x": rng.uniform(-1, 1, count)}

    def uptake(self, users: Users, instrument: Array) -> Array:
        return self._uptake[instrument] + 0.5 * (instrument == 1 + (users["x"] > 0))

    def baseline(self, users: Users) -> Array:
        return 3 + users["x"]

    def effect(self, users: Users) -> Array:
        return 1 + users["x"]

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        treatment, outcome = super().respond(users, instrument, rng)
        return treatment, outcome + 2 * treatment * rng.standard_normal(len(outcome))


class Converts(Unlike):
    """An outcome of 0 or 1, whose chance flattens out near 1."""

    def outcome_at(self, users: Users, treatment: Any) -> Array:
        return np.asarray(1 / (1 + np.exp(-2.5 * users["x"] - 1.5 * treatment)))

    def effect(self, users: Users) -> Array:
        return self.outcome_at(users, 1) - self.outcome_at(users, 0)

    def respond(self, users: Users, instrument: Array, rng: np.random.Generator) -> Response:
        rank, other, which = rng.random((3, len(instrument)))
        treatment = 1.0 * (rank < self.uptake(users, instrument))
        luck = np.where(which < 0.3, rank, other)
        return treatment, 1.0 * (luck < self.outcome_at(users, treatment))


def at_doses(low: float, high: float) -> list[dict[str, Any]]:
    return [{"treatment": dose} for dose in np.linspace(low, high, 13)]


def like_the_enrolled(world: World, count: int = 100) -> list[dict[str, Any]]:
    users = world.users(count, np.random.default_rng(0))
    people = [{name: users[name][row].item() for name in users} for row in range(count)]
    return [{"covariates": person, "treatment": a} for person in people for a in (0, 1)]


_TREATED_AT_THE_TOP = [{"covariates": {"x": x}, "treatment": 1} for x in np.linspace(0.6, 1, 5)]
# Each case: its world, the points at which predictions count, and the effect modifiers.
CASES: dict[str, tuple[Callable[[], World], list[dict[str, Any]], list[str]]] = {
    "cubic": (worlds.cubic, at_doses(-1.5, 1.5), []),
    "cubic-top": (worlds.cubic, at_doses(0.7, 1.5), []),
    "wave": (lambda: worlds.curve(lambda a: np.sin(2 * a), DOSES), at_doses(-1.5, 1.5), []),
    "line": (lambda: worlds.curve(lambda a: a, DOSES), at_doses(-1.5, 1.5), []),
    "noisy": (Noisy, at_doses(1, 9), []),
    "unlike": (Unlike, _TREATED_AT_THE_TOP, ["x"]),
    "unlike-drift": (lambda: Drifting(Unlike()), _TREATED_AT_THE_TOP, ["x"]),
    "converts": (Converts, like_the_enrolled(Converts()), ["x"]),
    "tripadvisor": (
        worlds.tripadvisor,
        like_the_enrolled(worlds.tripadvisor()),
        list(worlds.tripadvisor().covariates),
    ),
    "flu": (worlds.flu, [{"treatment": 0}, {"treatment": 1}], []),
}
ESTIMATORS = {"polynomial": Polynomial, "multiplicative": Multiplicative}


def experiment_fields(case: str, estimator: str, target: str) -> dict[str, Any]:
    _, points, modifiers = CASES[case]
    return {
        "estimator": ESTIMATORS[estimator]() if estimator in ESTIMATORS else estimator,
        "effect_modifiers": modifiers,
        "target": target,
        "population": [] if target == "effect" else points,
    }


def truth(world: World, covariates: Mapping[str, Any], treatment: float) -> float:
    user = {name: np.array([value]) for name, value in covariates.items()}
    return float(np.mean(world.outcome_at(user, treatment)))


def judged(world: World, estimate: Estimate, points: list[dict[str, Any]]) -> dict[str, Any]:
    """Each point's error, and how often the intervals hold.

    `effect_at` is for binary treatments.
    """
    errors, covered, effect_errors, effect_covered = [], [], [], []
    for index, point in enumerate(points):
        user, dose = point.get("covariates", {}), point["treatment"]
        true = truth(world, user, dose)
        errors.append(estimate.predict(user, dose) - true)
        is_checked = len(points) < 20 or index % 10 < 2  # An interval takes milliseconds.
        if is_checked:
            low, high = estimate.predict_interval(user, dose)
            covered.append(low <= true <= high)
        if world.treatment == "binary" and dose:
            true -= truth(world, user, 0)
            effect_errors.append(estimate.effect_at(user) - true)
            if is_checked:
                low, high = estimate.effect_interval_at(user)
                effect_covered.append(low <= true <= high)
    return {
        "errors": errors,
        "covered": np.mean(covered),
        "effect_error": np.mean(np.square(effect_errors or np.nan)),
        "effect_covered": np.mean(effect_covered or np.nan),
    }
