"""Whom the nudges move, in plain words. That is also whose effect the estimate is.

The model of uptake names a group. The figures are then measured without it, and the group is told
only if they show that it responds more than the other users.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base.display import number
from .._models.information import weighted_sum
from .._models.samples import Array, Samples, chunks
from . import advice
from .estimand import listed
from .estimate import Estimate
from .groups import highest_group, members
from .headline import percent
from .parts import Moved
from .scores import Scores

_DESCRIBED_USERS = 4_000
# Nudges with less of the weight hardly bear on whose effect it is.
_LEAST_WEIGHT = 0.03
# Nudges whose lifts are this correlated over the users reach the same ones.
_ALIKE = 0.7
_MOST_GROUPS = 3
# The group was picked from thousands, so its lead must be this many standard errors.
_CLEAR = 4.5
# And it must be moved by this many times as much as the others, to be worth a sentence.
_TELLING = 1.5


def with_moved(result: Estimate, samples: Samples, scores: Scores, weight: Array) -> Estimate:
    """`weight` is positive under the instruments that raise uptake."""
    # Not evenly spaced, since kinds of users may take turns in a list.
    rows = np.random.default_rng(0).choice(len(samples), min(len(samples), _DESCRIBED_USERS), False)
    if scores.uptake is None or len(uptake := scores.uptake(rows)) == 1:
        return result
    reference = samples.nudges.control
    if reference is None:
        reference = int(np.bincount(samples.instrument, weight.clip(max=0)).argmin())
    lifts = uptake - uptake[:, [reference]]
    parts = np.array([one.weight for one in result.diagnostics.instruments])
    parts[reference] = 0
    teams = _teams(lifts, parts)
    found: list[Moved] = []
    sentences = []
    for team in teams[:_MOST_GROUPS]:
        lift = lifts[:, team] @ parts[team]
        group = highest_group(samples.covariates[rows], lift, samples.instruments)
        if not group:
            continue
        inside = members(group, samples.covariates)
        (high, low), variances = zip(*_lifts(samples, scores, team, reference, inside), strict=True)
        if not (high - low > _CLEAR * math.sqrt(sum(variances)) and high > _TELLING * abs(low)):
            continue
        moved = weight.clip(0) * _added(scores, weight, inside)
        found.append(
            Moved(
                nudges=tuple(samples.instruments[z] for z in team),
                users="users " + " and ".join(test.words for test in group),
                share=float(inside.mean()),
                lift=high,
                others_lift=low,
                weight=float(moved[inside & np.isin(samples.instrument, team)].sum() / moved.sum()),
            )
        )
        subject = "The nudges" if len(teams) == 1 else listed(samples.instruments, team)
        sentences.append(_sentence(result, found[-1], subject, len(teams) == 1 or len(team) > 1))
    return replace(result, moved=tuple(found), _caveats=(*sentences, *result._caveats))


def _teams(lifts: Array, parts: Array) -> list[list[int]]:
    """The nudges that have weight, with those together that reach the same users."""
    centred = lifts - lifts.mean(axis=0)
    directions = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    teams: list[list[int]] = []
    for z in np.argsort(-parts, kind="stable")[: np.count_nonzero(parts >= _LEAST_WEIGHT)].tolist():
        alike = [team for team in teams if directions[:, team[0]] @ directions[:, z] > _ALIKE]
        if alike:
            alike[0].append(z)
        else:
            teams.append([z])
    return teams


def _lifts(
    samples: Samples, scores: Scores, team: list[int], reference: int, inside: Array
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
        own, taken = contrast[part], scores.treatment[part]
        slope = float(own @ own) or math.nan
        lift = float(own @ taken) / slope
        yield lift, float(np.sum((own * (taken - lift * own)) ** 2)) / slope**2


def _added(scores: Scores, weight: Array, inside: Array) -> Array:
    """Each user's treatment, less that of users on their side who got a lowering instrument."""
    lowering = -weight.clip(max=0)
    sums, total = (np.bincount(inside, lowering * one, 2) for one in (scores.treatment, 1))
    return np.asarray(scores.treatment - (sums / np.maximum(total, 1e-300))[1 * inside])


def _sentence(result: Estimate, moved: Moved, subject: str, is_plural: bool) -> str:
    high, low = (
        number(lift, 2) if result._is_dose else f"{number(round(100 * lift, 1) + 0, 2)} points"
        for lift in (moved.lift, moved.others_lift)
    )
    text = (
        f"{subject} mostly move{'s' * (not is_plural)} {moved.users}, who are "
        f"{percent(moved.share)} of all. Their {'dose' if result._is_dose else 'uptake'} rises by "
        f"{high}, and that of the others by {low}."
    )
    if result.among.startswith(advice.EVERYBODY):
        return text
    return f"{text} They have {np.clip(moved.weight, 0, 1):.0%} of the weight in this effect."
