"""The diagnostics that need a bounded estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ..._base.display import counted, number
from ..._models.data.samples import Array, Samples
from ..._results.findings import Finding
from ..intervals.inversion import Interval, ScoreSums
from ..intervals.tails import Tails
from ..result import advice
from ..result.parts import DirectEffect, Effect
from ..sums import JOINED, Weighted
from . import homogeneity

# With fewer rows one of them often holds this share of the squares by chance.
_MOST_OF_THE_NOISE, _LEAST_ROWS_FOR_TAILS = 0.4, 500
# So many users, or this share of those whose outcome is not the usual one, are a few.
_FEW, _FEW_SHARE = 5, 0.01
# Of the variance. A cap changes what is estimated, so it must be worth half as many users again.
_WORTH_A_CAP = 1 / 3
# In standard errors. A rate that is truly 0 comes out further below it at one look in six. A direct
# effect makes the effect clear before it makes the check fail, but seldom before this.
_SUSPECT = 1.0


def direct_effect(
    name: str, shift: float, effect: float, interval: Interval, detectable: float
) -> DirectEffect:
    """A direct effect of 1 on the outcome under this nudge would `shift` the estimate so far."""
    shift = shift or math.nan
    return DirectEffect(
        nudge=name,
        erases=effect / shift,
        makes_unclear=min(max(interval[0], 0), interval[1]) / shift,
        detectable=detectable,
        undetected_bias=detectable * shift,
    )


def on_rates(baseline: float, effect: float, p_value: float, worst: float) -> list[Finding]:
    """For a yes-or-no outcome, given the test of the inequality."""
    rates = np.array([baseline, baseline + effect])
    is_outside = abs(effect) > 1 + 1e-9 or (abs(rates - 0.5) > 0.5 + 1e-9).any()
    if not is_outside or p_value < advice.ALARM:
        return []
    return [advice.SUSPECT_RATE if worst > _SUSPECT else advice.RATE_OUTSIDE]


class Drift(NamedTuple):
    """The p-values for each being steady."""

    outcome: float = math.nan
    baseline: float = math.nan
    effect: float = math.nan


def drift(parts: ScoreSums, now: Effect, samples: Samples, untreated: Array) -> Drift:
    """`parts` are the periods. `untreated` is as in `Examples`."""
    if not (periods := homogeneity.periods(len(samples))):
        return Drift()
    means = np.array([untreated[rows].mean() for rows in periods])
    uptakes = np.array([samples.treatment[rows].mean() for rows in periods])
    variances = np.array(
        [homogeneity.variance_of_mean(untreated, rows, samples.cluster) for rows in periods]
    )
    # An error in the effect shifts each period by its mean treatment.
    shifts = now.std_error * uptakes
    outcome_p = homogeneity.shared_level(means, np.diag(variances) + np.outer(shifts, shifts))

    # The baseline itself drifts only if that still holds with each period's own effect.
    own = np.array([(totals.effect, totals.std_error) for totals in parts.totals()])
    known = np.isfinite(own).all(axis=1)
    baseline_p = math.nan
    if known.sum() > 1:
        baselines = means[known] - (own[known, 0] - now.effect) * uptakes[known]
        variances = variances[known] + (own[known, 1] * uptakes[known]) ** 2
        baseline_p = max(outcome_p, homogeneity.shared_level(baselines, np.diag(variances)))
    return Drift(outcome_p, baseline_p, homogeneity.shared_effect(parts, now.effect, trend=True))


@dataclass(frozen=True)
class LargestOutcomes:
    """Enough to say what a cap would do to the score's variance."""

    users: Annotated[Array, JOINED, Weighted(np.array([0, 1, 1]))]
    """(rows, 3): the outcome, the weight and the term of each block's largest."""
    products: Annotated[Array, Weighted(2)]
    """(2, 2): of all users' weights and terms."""

    @classmethod
    def of(cls, outcome: Array, unusual: int, weight: Array, term: Array) -> LargestOutcomes:
        # Twice the share that a cap takes, since blocks differ.
        first = max(len(outcome) - 1 - 2 * _few(unusual), 0)
        rows, both = np.argpartition(outcome, first)[first:], np.array([weight, term])
        return cls(np.column_stack([outcome[rows], both.T[rows]]), both @ both.T)

    def findings(self, tails: Tails, count: int, unusual: int, median: float) -> list[Finding]:
        if count < _LEAST_ROWS_FOR_TAILS:
            return []
        is_lopsided = tails.peaks.max() > _MOST_OF_THE_NOISE * tails.squares
        findings = [advice.FEW_DECIDE] * int(is_lopsided and tails.terms >= _LEAST_ROWS_FOR_TAILS)
        # A cap that leaves all but a few users as they are, rounded up to two digits.
        outcome, weight, term = self.users.T
        cap = float(np.sort(outcome)[-_few(unusual) - 1])
        step = 10.0 ** (math.floor(math.log10(abs(cap) or 1)) - 1)
        cap = math.ceil(cap / step) * step
        excess = (outcome - cap).clip(0)
        if not excess.any() or cap <= median:
            return findings
        # Every term gains the mean excess times its weight, and these few lose their own.
        gained = np.array([excess.sum() / count, 1])
        term = term + gained[0] * weight
        capped = gained @ self.products @ gained + np.sum((term - weight * excess) ** 2 - term**2)
        share = 1 - float(capped / self.products[1, 1])
        if share > _WORTH_A_CAP:
            users = counted(int(np.count_nonzero(excess)), "user")
            values = {"users": users, "share": share, "cap": number(cap, 6).replace(",", "")}
            findings.append(advice.filled(advice.CAP_SUGGESTED, **values))
        return findings


def _few(unusual: int) -> int:
    return max(_FEW, int(_FEW_SHARE * unusual))
