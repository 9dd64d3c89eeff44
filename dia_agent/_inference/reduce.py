"""From users and their scores to the sums that an estimate needs. Every estimate comes this way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from .._models.data.samples import Array, Samples, by_cluster, is_binary, spaced
from .diagnostics.checks import LargestOutcomes
from .diagnostics.inequality import Inequality, cuts_of
from .diagnostics.overidentification import Moments
from .diagnostics.units import Units
from .effects.baseline import OfEverybody, OfTheMoved
from .effects.contrasts import ContrastSums, lowest_uptake
from .effects.estimand import Sides
from .effects.impact import ImpactSums
from .effects.parts import SegmentSums
from .effects.segments import Segment, segments_of
from .intervals.history import is_unusual
from .intervals.inversion import ScoreSums
from .intervals.tails import Tails
from .score.scores import Scores
from .sums import JOINED, Weighted


@dataclass(frozen=True)
class Cuts:
    """What all blocks must have in common for their sums to add up. No interval rests on it."""

    segments: tuple[Segment, ...]
    ranges: Array
    """The outcome's, for the inequality."""
    mean: float
    median: float
    reference: int
    """The instrument that the others are compared with."""

    @classmethod
    def fit(cls, samples: Samples, treatment: Array) -> Cuts:
        """From complete samples. The `treatment` may be less a prediction."""
        control, outcome = samples.nudges.control, samples.outcome
        if not len(samples):
            return cls((), np.zeros(0), 0.0, 0.0, control or 0)
        return cls(
            segments=segments_of(samples.covariates),
            ranges=cuts_of(outcome),
            mean=float(outcome.mean()),
            median=float(np.median(outcome[spaced(len(outcome), 20_000)])),
            reference=lowest_uptake(Units.of(samples), treatment) if control is None else control,
        )


@dataclass(frozen=True)
class Extent:
    """What kind of values complete users have."""

    ends: Annotated[Array, JOINED]
    """(blocks, 2, 2): the least and the most, of the treatment and of the outcome."""
    unusual: int
    not_binary: Array
    """Of the treatment and of the outcome: the blocks that have other values than 0 and 1."""

    @classmethod
    def of(cls, samples: Samples) -> Extent:
        both = np.array([samples.treatment, samples.outcome])
        ends = np.array([[both.min(axis=1, initial=np.inf), both.max(axis=1, initial=-np.inf)]])
        not_binary = np.array([int(not is_binary(values)) for values in both])
        return cls(ends, int(is_unusual(samples.outcome).sum()), not_binary)

    @property
    def spans(self) -> Array:
        return np.asarray(self.ends[:, 1].max(axis=0) - self.ends[:, 0].min(axis=0))


@dataclass(frozen=True)
class EffectSums:
    """Over complete users who were left to chance."""

    extent: Extent
    users: Array
    """(2, K): all, and those with an unusual outcome."""
    weights: Annotated[Array, Weighted(1)]
    """(K,), in the effect's score."""
    sides: Sides
    modelled: Annotated[float, Weighted(2)]
    """The score's variance under the model of the noise."""
    slopes: ScoreSums | None
    segments: SegmentSums | None
    against_reference: ContrastSums
    against_first: ContrastSums | None
    """Where there is no control."""
    moments: Moments
    inequality: Inequality | None
    baseline: OfTheMoved | OfEverybody | None
    impact: ImpactSums | None
    tails: Tails
    largest: LargestOutcomes

    @classmethod
    def of(
        cls, samples: Samples, scores: Scores, cuts: Cuts, *, is_average: bool, has_impact: bool
    ) -> EffectSums:
        """The effect `is_average` over all users, or else is that of the moved ones."""
        units, z, arms = Units.of(samples), samples.instrument, len(samples.instruments)
        extent, unusual = Extent.of(samples), is_unusual(samples.outcome)
        average, plain = scores.average, scores.within(np.arange(len(samples)))
        is_dose, term = extent.not_binary[0], average.weight * scores.residual
        has_control = samples.nudges.control is not None
        baseline = OfEverybody if is_average else OfTheMoved
        has_baseline = not is_dose and scores.second_opinion is None

        def against(reference: int) -> ContrastSums:
            return ContrastSums.of(units, scores.outcome, scores.treatment, reference)

        return cls(
            extent=extent,
            users=np.array([np.bincount(z, minlength=arms), np.bincount(z, unusual, arms)]),
            weights=np.bincount(z, average.weight, arms),
            sides=Sides.of(samples, plain.weight, scores.treatment),
            modelled=0.0 if scores.variance is None else float(average.weight**2 @ scores.variance),
            slopes=ScoreSums.of_each(scores.slopes) if scores.slopes else None,
            segments=SegmentSums.of(cuts.segments, samples, scores) if cuts.segments else None,
            against_reference=against(cuts.reference),
            against_first=against(0) if cuts.reference and not has_control else None,
            moments=Moments.of(units, scores),
            inequality=None if is_dose else Inequality.of(samples, plain.weight, cuts.ranges),
            baseline=baseline.of(samples, scores, cuts.mean) if has_baseline else None,
            impact=ImpactSums.of(samples, scores) if has_impact and has_control else None,
            tails=Tails.of(by_cluster(term, samples.cluster) ** 2, unusual),
            largest=LargestOutcomes.of(samples.outcome, extent.unusual, average.weight, term),
        )
