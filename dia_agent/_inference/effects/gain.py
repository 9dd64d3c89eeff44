"""What the adaptive design was worth, against the splits that a team would use without it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._models.data.samples import Array, Samples, spaced
from ..._models.policy.information import fixed_split, fixed_split_information, information, typical
from ..score.martingale import Martingale


def sample_size(samples: Samples) -> int:
    """Users to evaluate tables of (users, K) on: enough for a percent or two."""
    return int(np.clip(40_000 // len(samples.instruments), 200, 2000))


def gain_over_uniform(samples: Samples, fit: Martingale) -> float:
    """The information that the logged policies gave, over what a uniform split would have."""
    assert samples.probabilities is not None
    rows = spaced(len(samples), sample_size(samples))
    propensities, x = samples.probabilities(rows), fit.x[rows]
    uniform = (propensities > 0) / np.count_nonzero(propensities, axis=1)[:, None]
    uptakes = fit.terms.latest.uptake.draws(x, 8, np.random.default_rng(0))
    variance = fit.terms.latest.tables(x)[1]

    def total(table: Array) -> float:
        periods = np.array_split(information(table, uptakes, variance), min(20, len(rows)), axis=1)
        return float(sum(typical(period, varies=fit.varies).sum() for period in periods))

    return total(propensities) / (total(uniform) or math.nan)


def gain_over_fixed(samples: Samples, fit: Martingale, users: int) -> float:
    """The information that the score really had, over that of the fixed split with a control.

    Raw uptakes would flatter the nudges that were lucky, and so would the design's prior, which
    expects nudges to differ. Here they are alike until the data show otherwise. The samples stand
    for so many `users`.
    """
    control, terms = samples.nudges.control, fit.terms
    if control is None:
        return math.nan
    sceptical = replace(samples, nudges=replace(samples.nudges, may_be_alike=True))
    model = terms.latest.refreshed(terms.tally, sceptical)
    rows = spaced(len(samples), 10 * sample_size(samples))
    x, weight = fit.x[rows], terms.weight[rows]
    slope = np.mean(weight * model.uptake.lift(samples.take(rows), x))
    own = slope**2 / (np.mean(weight**2 * terms.variance[rows]) or math.nan)
    tables = model.tables(x)
    uptake, variance = (table.mean(axis=0) for table in tables)
    precision = users / (float(samples.treatment.var()) or math.inf)
    # What the best known instrument shares with the others is the error of their common level.
    unseen = model.uptake.uncertainty(x) ** 2
    fixed = fixed_split_information(uptake, unseen - unseen.min(), variance, control, precision)
    if len(tables[0]) > 1:  # By cross-fitting, its analyst knows who responds from the first user.
        split = samples.possible(rows) * fixed_split(len(uptake), control)
        fixed = max(fixed, float(information(split / split.sum(axis=1)[:, None], *tables).mean()))
    return float(own / (fixed or math.nan))
