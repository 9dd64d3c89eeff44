"""The tables of an estimate: its effects by group, and the figures of its checks."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..intervals.inversion import Interval


@dataclass(frozen=True)
class Effect:
    """An effect under a name: a nudge's, a period's, a segment's, or a modifier's slope.

    Attributes:
        name: whose it is.
        effect: of one unit of the treatment. NaN if the data are too few.
        std_error: its standard error.
        interval: at the estimate's level, for one look.
        n: the complete samples behind it.
    """

    name: str
    effect: float
    std_error: float
    interval: Interval
    n: int


@dataclass(frozen=True)
class Checkpoint:
    """The result at an earlier sample size.

    Attributes:
        n: the first so many complete samples.
        effect: the estimate from them.
        interval: for one look.
        sequential_interval: for any number of looks.
    """

    n: int
    effect: float
    interval: Interval
    sequential_interval: Interval


@dataclass(frozen=True)
class Prediction:
    """A point of the dose-response curve.

    Attributes:
        treatment: the dose.
        outcome: the mean outcome of the enrolled users, if all had that dose.
        interval: of that mean.
    """

    treatment: float
    outcome: float
    interval: Interval


@dataclass(frozen=True)
class InstrumentSummary:
    """One instrument's users, and what it did to them.

    Attributes:
        name: the instrument's.
        assigned: the users who got it.
        expected: the sum of its logged probabilities.
        complete: those of its users whose treatment and outcome are final.
        uptake: their mean treatment.
        intent_to_treat: its effect on the outcome, against the control or the first instrument.
        intent_to_treat_interval: the interval of that.
        weight: its part in the estimate: its share of the extra uptake that the estimate rests on.
    """

    name: str
    assigned: int
    expected: float
    complete: int
    uptake: float
    intent_to_treat: float
    intent_to_treat_interval: Interval
    weight: float = math.nan


@dataclass(frozen=True)
class Moved:
    """A group of users whom some nudges move clearly more than they move the others.

    Attributes:
        nudges: those nudges, the weightiest first.
        users: who they are, in words.
        share: their share of all users.
        lift: by how much the nudges raise their mean treatment, against the control or else the
            instrument that stands in for it.
        others_lift: the same for the other users.
        weight: their share of the weight in the effect.
    """

    nudges: tuple[str, ...]
    users: str
    share: float
    lift: float
    others_lift: float
    weight: float


@dataclass(frozen=True)
class DirectEffect:
    """What would follow if the leading nudge changed the outcome other than by the treatment.

    Attributes:
        nudge: the one that the estimate leans on most.
        erases: the direct effect, in the outcome's units, that would explain the whole estimate.
        makes_unclear: the one that would bring the interval to zero; 0 if it holds zero already.
        detectable: the least that the check for disagreement catches four times in five.
        undetected_bias: by how much that one would shift the estimate.
    """

    nudge: str
    erases: float
    makes_unclear: float
    detectable: float
    undetected_bias: float


@dataclass(frozen=True)
class Diagnostics:
    """Each check's figure. A small p-value is a fault, and NaN means no check yet.

    Attributes:
        instruments: each one's users and uptake.
        strength: the first stage's squared t statistic. Below 10 is weak.
        overidentification_p: for the nudges agreeing about the effect.
        assignment_p: for the counts matching the logged probabilities.
        missing_p: for outcomes missing at one rate under all instruments.
        baseline_drift_p: for a steady outcome, less each period's own effect.
        effect_drift_p: for a steady effect.
        gain: how many users of a uniform split one user here was worth.
        users_saved: the further users that such a split would have needed.
        gain_over_fixed: the gain over giving half of the users the control, analyzed at its best.
        users_saved_over_fixed: the further users that this split would have needed.
        balance_p: for the covariates not depending on the instrument.
        outcome_drift_p: for a steady outcome, less the overall effect.
        control: the instrument that is no nudge, if one is declared.
        reference: the instrument that `Estimate.nudges` compares the others with.
        direct_effect: what a nudge's own effect on the outcome would do to the result.
        inequality_p: for the data being possible with nudges that act only through the treatment.
    """

    instruments: tuple[InstrumentSummary, ...]
    strength: float = math.nan
    overidentification_p: float = math.nan
    assignment_p: float = math.nan
    missing_p: float = math.nan
    baseline_drift_p: float = math.nan
    effect_drift_p: float = math.nan
    gain: float = math.nan
    users_saved: float = math.nan
    gain_over_fixed: float = math.nan
    users_saved_over_fixed: float = math.nan
    balance_p: float = math.nan
    outcome_drift_p: float = math.nan
    control: str | None = None
    reference: str | None = None
    direct_effect: DirectEffect | None = None
    inequality_p: float = math.nan
    _missing: str = field(default="outcomes", repr=False, compare=False)
