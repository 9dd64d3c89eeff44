"""Whom the nudges move, in plain words. That is also whose effect the estimate is.

The model of uptake names a group. The figures are then measured without it, and the group is told
only if they show that it responds more than the other users.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._base.display import number
from ..._models.data.samples import Array, Samples, chunks, is_binary
from ..._models.policy.information import weighted_sum
from ..result.headline import percent
from ..result.parts import Moved
from ..score.scores import Scores
from .estimand import listed
from .groups import highest_group, log_choices, members

_DESCRIBED_USERS = 4_000
# Of the weight. Nudges with less hardly bear on whose effect it is, and those with more stand for
# all of them.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.05, 0.8
# Nudges whose lifts are this correlated over the users reach the same ones.
_ALIKE = 0.7
_MOST_GROUPS = 3
# The chance of telling a group where all users respond alike, however many it was picked from.
_LEVEL = 0.005
# The sum of the squared contrasts on each side, at the least: 30 users under each instrument.
_LEAST_CONTRAST = 15
# A group must be moved by this many times as much as the others, to be worth a sentence.
_TELLING = 1.5


def compliers(
    samples: Samples, scores: Scores, weight: Array, *, is_average: bool
) -> dict[Moved, str]:
    """Each group with its sentence. `weight` is positive under those that raise uptake."""
    flags = samples.covariates.eligible.values()
    known = np.flatnonzero(np.all([one % 1 == 0 for one in (np.zeros(len(samples)), *flags)], 0))
    # Not evenly spaced, since kinds of users may take turns in a list.
    rows = np.random.default_rng(0).choice(known, min(len(known), _DESCRIBED_USERS), replace=False)
    if scores.uptake is None or len(uptake := scores.uptake(rows)) <= 1:
        return {}
    names, users, control = samples.instruments, samples.covariates[rows], samples.nudges.control
    raising, lowering = (
        np.bincount(samples.instrument, side.clip(0), len(names)) for side in (weight, -weight)
    )
    reference = int(lowering.argmax()) if control is None else control
    lifts, possible = uptake - uptake[:, [reference]], samples.possible(rows)
    parts = np.where(np.arange(len(names)) == reference, 0, raising / (raising.sum() or np.inf))
    taken = scores.treatment
    if len(known) < len(samples):
        samples, taken, weight = samples.take(known), taken[known], weight[known]

    found, is_dose = {}, not is_binary(samples.treatment)
    for team in _teams(lifts, parts):
        lift = (lifts[:, team] @ parts[team]) * possible[:, team].any(axis=1)
        if not (group := highest_group(users, lift, names)):
            continue
        inside = members(group, samples.covariates)
        (high, low), variances = zip(*_lifts(samples, taken, team, reference, inside), strict=True)
        least_lead = math.sqrt(2 * (log_choices(group, users) - math.log(_LEVEL)) * sum(variances))
        if not (high - low > least_lead and high > _TELLING * low):
            continue
        moved = Moved(
            nudges=tuple(names[z] for z in team),
            users="users " + " and ".join(test.words for test in group),
            share=float(inside.mean()),
            lift=high,
            others_lift=low,
            weight=float(np.clip(weight[inside] @ taken[inside] / (weight @ taken), 0, 1)),
        )
        is_all = parts[team].sum() >= _MOST_WEIGHT and len(team) > 1
        nudges = "the nudges" if is_all else listed(names, team)
        against = "" if control is not None else f", compared with {names[reference]!r}"
        found[moved] = _sentence(moved, nudges, against, is_dose=is_dose)
        if not is_average:
            found[moved] += f" The first group counts for {moved.weight:.0%} of this effect."
    return found


def _teams(lifts: Array, parts: Array) -> list[list[int]]:
    """The weightiest nudges, with those together that reach the same users."""
    centred = lifts - lifts.mean(axis=0)
    directions = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    left = np.argsort(-parts, kind="stable")[: np.count_nonzero(parts)]
    teams: list[list[int]] = []
    while parts[left].sum() >= _LEAST_WEIGHT and len(teams) < _MOST_GROUPS:
        is_alike = (directions[:, left[0]] @ directions[:, left] > _ALIKE) | (left == left[0])
        teams.append(left[is_alike].tolist())
        left = left[~is_alike]
    return [team for team in teams if parts[team].sum() >= _LEAST_WEIGHT]


def _lifts(
    samples: Samples, taken: Array, team: list[int], reference: int, inside: Array
) -> Iterator[tuple[float, float]]:
    """What these nudges add to the reference's uptake, with its variance: inside, then outside."""
    assert samples.probabilities is not None
    is_in_team = np.isin(np.arange(len(samples.instruments)), team)
    chance = np.empty(len(samples))
    for rows in chunks(0, len(samples), len(is_in_team)):
        table = samples.probabilities(rows)
        nudged = weighted_sum(table, is_in_team)
        chance[rows] = nudged / np.maximum(nudged + table[:, reference], 1e-300)
    is_nudged = is_in_team[samples.instrument]
    contrast = (is_nudged - chance) * (is_nudged | (samples.instrument == reference))
    for part in (inside, ~inside):
        own = contrast[part]
        slope = float(own @ own) if own @ own >= _LEAST_CONTRAST else math.nan
        lift = float(own @ taken[part]) / slope
        noise = float(np.sum((own * (taken[part] - lift * own)) ** 2)) / slope
        yield lift, max(noise, float(taken.var())) / slope


def _sentence(moved: Moved, nudges: str, against: str, *, is_dose: bool) -> str:
    def change(lift: float) -> str:
        size = number(abs(lift), 2) if is_dose else f"{abs(round(100 * lift, 1)):g} points"
        return f"{'falls' if lift < 0 else 'rises'} by {size}"

    who = f"{moved.users}, who are {percent(moved.share)} of all"
    opening = f"Those moved by {nudges} are mostly {who}."
    if moved.share * moved.lift <= (1 - moved.share) * abs(moved.others_lift):
        opening = f"The response to {nudges} is stronger among {who}."
    figures = (
        f"Their {'dose' if is_dose else 'uptake'} {change(moved.lift)}{against}, and that "
        f"of the others {change(moved.others_lift)}."
    )
    return f"{opening} {figures}"
