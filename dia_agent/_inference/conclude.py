"""From the sums to an `Estimate`.

Whatever an interval or a reason for distrust rests on comes from the sums of all users. What only
describes them comes from `Examples`, which are all of them in a small study.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._models.data.linear_columns import LinearColumns
from .._models.data.samples import Array, Samples
from .._results.findings import Finding
from .diagnostics import checks
from .diagnostics.enrolment import Enrolment
from .diagnostics.overidentification import overidentification
from .effects import parts
from .effects.baseline import Baseline
from .effects.compliers import compliers
from .effects.contrasts import Contrasts
from .effects.estimand import Estimand, estimand
from .intervals.history import LEAST_DISTINCT_OUTCOMES, Steps, over_time
from .intervals.inversion import EVERYTHING, LEAST_ROWS, wald_interval
from .intervals.outlook import Horizon
from .intervals.tails import samples_lacking
from .reduce import Cuts, EffectSums, Extent
from .result import advice
from .result.estimate import Estimate, with_findings
from .result.parts import Diagnostics, Effect, InstrumentSummary, Moved
from .score.scores import Scores, Yield
from .score.terms import FIRST_FIT

# The usual rule of thumb for the clustered sandwich.
_FEW_CLUSTERS = 30


class Examples(NamedTuple):
    """Complete users who were left to chance, evenly spread."""

    samples: Samples
    scores: Scores
    untreated: Array
    """The outcome less the effect, and less the covariates' part."""


def counted(
    enrolment: Enrolment, extent: Extent, users: Samples, level: float, *, is_logged: bool
) -> Estimate:
    """It has the counts, and says nothing yet about the effect. `users` give only names."""
    control, complete = users.nudges.control, enrolment.complete

    def summary(z: int) -> InstrumentSummary:
        return InstrumentSummary(
            name=users.instruments[z],
            assigned=int(enrolment.assigned[z]),
            expected=float(enrolment.expected[z]),
            complete=int(complete[z]),
            uptake=float(enrolment.taken[z] / complete[z]) if complete[z] else math.nan,
            intent_to_treat=math.nan,
            intent_to_treat_interval=EVERYTHING,
        )

    return Estimate(
        level=level,
        n=int(complete.sum()),
        method="probability-centred score" if is_logged else "textbook 2SLS",
        diagnostics=Diagnostics(
            instruments=tuple(map(summary, range(len(complete)))),
            assignment_p=enrolment.assignment_p if is_logged else math.nan,
            missing_p=enrolment.missing_p,
            control=None if control is None else users.instruments[control],
            _missing=enrolment.what_is_missing,
        ),
        among=advice.MOVED,
        _is_rate=not extent.not_binary.any(),
        _is_dose=bool(extent.not_binary[0]),
        _kinds=users.covariates.kinds(),
    )


def obstacle(count: int, extent: Extent, *, by_martingale: bool = True) -> Finding | None:
    """Why so many complete users can give no estimate."""
    if count < LEAST_ROWS + FIRST_FIT * by_martingale:
        return advice.filled(advice.TOO_FEW, n=count)
    if extent.spans[0] == 0:
        return advice.SAME_TREATMENT
    for name, size in zip(("treatments", "outcomes"), extent.spans, strict=True):
        if 0 < size < limits.LEAST_SPREAD:
            return advice.filled(advice.TOO_SMALL, name=name, size=size, limit=limits.LEAST_SPREAD)
    return advice.SAME_OUTCOME if extent.unusual < LEAST_DISTINCT_OUTCOMES else None


def with_advice(result: Estimate, first: Sequence[Finding]) -> Estimate:
    """These, then those of the diagnostics, then those that it had."""
    failed = advice.advice(result.diagnostics, bounded=result.interval != EVERYTHING)
    return with_findings(result, *first, *failed, *result.findings)


def with_balance(result: Estimate, p_values: Mapping[str, float], without: str = "") -> Estimate:
    """`without` is the effect without the covariates that are out of balance, if that is known."""
    if not p_values:
        return result
    least, names = min(p_values.values()), ", ".join(map(repr, advice.unbalanced(p_values)))
    effect = without and f", and the effect is {without}"
    finding = advice.filled(advice.UNBALANCED, names=names, p=least, effect=effect)
    result = replace(result, diagnostics=replace(result.diagnostics, balance_p=least))
    return with_findings(result, *[finding] * bool(names), *result.findings)


class _Checked(NamedTuple):
    """All that needs a bounded interval."""

    diagnostics: Diagnostics
    estimand: Estimand
    baseline: Baseline = Baseline()
    moved: dict[Moved, str] | None = None
    warnings: Sequence[Finding] = ()
    notes: Sequence[Finding] = ()


@dataclass(frozen=True, kw_only=True)
class Conclusion:
    counts: Estimate
    """What `counted` gave."""
    steps: Steps
    sums: EffectSums
    cuts: Cuts
    modifiers: LinearColumns
    examples: Examples
    horizon: Horizon | None
    varies: bool
    is_average: bool

    def estimate(self) -> Estimate:
        counts, sums, scores, level = (
            self.counts,
            self.sums,
            self.examples.scores,
            self.counts.level,
        )
        users, worth = int(sums.users[0].sum()), self._yield()
        effects = over_time(
            self.steps, level, self.horizon, worth.rate, is_levelled=scores.is_levelled
        )
        now, last = effects.totals, effects.points[-1]
        deflation = scores.average.inflation if scores.plain_error else 1
        is_bounded = last.interval != EVERYTHING
        error = (
            now.std_error / math.sqrt(deflation) if is_bounded or scores.plain_error else math.inf
        )
        everybody = advice.EVERYBODY + " who could be nudged" * (users < counts.n)
        among = everybody if self.is_average else advice.MOVED
        strength = now.strength if scores.strength is None else scores.strength
        diagnostics = replace(counts.diagnostics, strength=strength)
        ends = parts.period_ends(self.steps) if self.examples.samples.in_order else np.zeros(0, int)
        if is_bounded:
            result = Effect("", last.effect, error, last.interval, counts.n)
            checked = self._checked(result, diagnostics, among, ends, worth)
        else:
            unbounded = advice.UNBOUNDED_AVERAGE if self.varies else advice.UNBOUNDED
            nobody = Estimand(among, [math.nan] * len(sums.weights), [], [])
            checked = _Checked(diagnostics, nobody, warnings=[unbounded])
        names, reference = self.examples.samples.instruments, self.cuts.reference
        contrasts = Contrasts.of(sums.against_reference, reference)
        instruments = self._instruments(contrasts, checked.estimand)
        segments, differing = tuple[Effect, ...](), list[Finding]()
        if sums.segments:
            segments, differing = sums.segments.effects(self.cuts.segments, last.effect, level)
        slopes = sums.slopes and parts.by_modifier(
            self.modifiers, sums.slopes, level, counts.n, deflation
        )
        moved = checked.moved or {}
        estimate = replace(
            counts,
            effect=last.effect,
            std_error=error,
            interval=last.interval,
            sequential_interval=last.sequential_interval,
            method=scores.method,
            diagnostics=replace(
                checked.diagnostics, instruments=instruments, reference=names[reference]
            ),
            segments=segments,
            modifiers=slopes or (),
            history=effects.points,
            among=checked.estimand.among,
            nudges=parts.by_nudge(names, contrasts, reference, sums.users, level),
            periods=parts.by_period(self.steps, ends, level) if len(ends) else (),
            baseline=checked.baseline.mean,
            baseline_interval=checked.baseline.interval,
            relative_change=checked.baseline.relative_change,
            relative_interval=checked.baseline.relative_interval,
            moved=tuple(moved),
            _rate=worth.rate,
            _tail_factor=sums.tails.factor(),
            _lacking=samples_lacking(int(sums.extent.unusual), users),
            _outlook=effects.outlook,
            _caveats=(*moved.values(), *checked.estimand.sentences),
            _added=sums.impact.added() if sums.impact else None,
        )
        return with_findings(
            estimate,
            *(() if self.varies else differing),
            *checked.warnings,
            *advice.advice(estimate.diagnostics, bounded=is_bounded),
            *scores.findings,
            *[advice.USERS_CHANGE] * scores.is_levelled,
            *counts.findings,
            *checked.notes,
            *checked.estimand.findings,
        )

    def _yield(self) -> Yield:
        sums = self.sums
        noise = sums.tails.squares / (sums.modelled or math.nan)
        return self.examples.scores.yields(float(noise), int(sums.users[0].sum()))

    def _instruments(self, contrasts: Contrasts, whose: Estimand) -> tuple[InstrumentSummary, ...]:
        if self.sums.against_first:
            contrasts = Contrasts.of(self.sums.against_first, 0)
        summaries = []
        for z, summary in enumerate(self.counts.diagnostics.instruments):
            change, error = contrasts.intent_to_treat(z)
            interval = wald_interval(change, error, self.counts.level)
            own = {"intent_to_treat": change, "intent_to_treat_interval": interval}
            summaries.append(replace(summary, **own, weight=whose.parts[z]))  # type: ignore[arg-type]
        return tuple(summaries)

    def _checked(
        self, result: Effect, diagnostics: Diagnostics, among: str, ends: Array, worth: Yield
    ) -> _Checked:
        sums, (samples, scores, untreated) = self.sums, self.examples
        is_dose, users = bool(sums.extent.not_binary[0]), int(sums.users[0].sum())
        baseline = Baseline()
        if sums.baseline and not is_dose:
            baseline = sums.baseline.baseline(result, self.counts.level)

        shifts = sums.weights / self.steps.score.at(0)[2].sum()
        leading = int(shifts.argmax())
        agreement, detectable = overidentification(
            sums.moments, result.effect, samples, scores, leading, by_period=scores.is_levelled
        )
        direct = checks.direct_effect(
            samples.instruments[leading],
            float(shifts[leading]),
            result.effect,
            result.interval,
            detectable,
        )
        notes = [*advice.on_direct_effect(direct, result.interval)]

        possible, worst = math.nan, math.nan
        if sums.inequality and not is_dose:
            possible, worst = sums.inequality.violation(sums.sides.sign)
        if self.counts._is_rate:
            notes += checks.on_rates(baseline.mean, result.effect, possible, worst)

        drift = checks.Drift()
        if len(ends):
            drift = checks.drift(self.steps.score.grouped(ends), result, samples, untreated)
        weight = sums.sides.sign * scores.within(np.arange(len(samples))).weight
        clusters = math.inf if samples.cluster is None else len(np.unique(samples.cluster))
        extremes = sums.largest.findings(
            sums.tails, users, int(sums.extent.unusual), self.cuts.median
        )
        return _Checked(
            diagnostics=replace(
                diagnostics,
                overidentification_p=agreement,
                direct_effect=direct,
                inequality_p=possible,
                outcome_drift_p=drift.outcome,
                baseline_drift_p=drift.baseline,
                effect_drift_p=drift.effect,
                gain=worth.gain,
                users_saved=result.n * (worth.gain - 1),
                gain_over_fixed=worth.gain_over_fixed,
                users_saved_over_fixed=result.n * (worth.gain_over_fixed - 1),
            ),
            estimand=estimand(sums.sides, samples, among),
            baseline=baseline,
            moved=compliers(samples, scores, weight, is_average=self.is_average),
            warnings=extremes
            + [advice.filled(advice.FEW_CLUSTERS, count=clusters)] * (clusters < _FEW_CLUSTERS),
            notes=notes,
        )
