"""The result of an analysis, and its forms as text, JSON and HTML."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._base.display import Result, Rows, number, span, text_table
from .._base.errors import InputError, shown
from .._base.values import Kinds, check_positive, clean_covariates, clean_number
from .._models.samples import Covariates
from .._results.health import Health
from .._results.records import Guardrail
from .headline import headline
from .intervals import EVERYTHING, Interval, normal_quantile
from .predictor import Predictor

_HEADLINE = (
    "effect",
    "std_error",
    "interval",
    "sequential_interval",
    "level",
    "n",
    "method",
    "among",
    "baseline",
    "baseline_interval",
    "relative_change",
    "relative_interval",
)
# Instruments listed in a summary: about a screen of them.
_LISTED = 12


@dataclass(frozen=True)
class Effect:
    """An effect under a name: a nudge's, a period's, a segment's, or a modifier's slope."""

    name: str
    effect: float
    std_error: float
    interval: Interval
    n: int


@dataclass(frozen=True)
class Checkpoint:
    """The result on the first `n` complete samples."""

    n: int
    effect: float
    interval: Interval
    sequential_interval: Interval


@dataclass(frozen=True)
class Prediction:
    """The mean outcome of the enrolled users if all had this treatment."""

    treatment: float
    outcome: float
    interval: Interval


@dataclass(frozen=True)
class InstrumentSummary:
    name: str
    assigned: int
    expected: float
    """The sum of its logged probabilities."""
    complete: int
    uptake: float
    """The mean treatment of the users who got it."""
    intent_to_treat: float
    """Its effect on the outcome, against the control or else the first instrument."""
    intent_to_treat_interval: Interval


@dataclass(frozen=True)
class DirectEffect:
    """What would follow if the leading nudge changed the outcome other than by the treatment."""

    nudge: str
    erases: float
    """The direct effect, in the outcome's units, that would explain the whole estimate."""
    makes_unclear: float
    """The one that would bring the interval to zero; 0 if it holds zero already."""
    detectable: float
    """The least that the check for disagreement catches four times in five."""
    undetected_bias: float
    """By how much that one would shift the estimate."""


@dataclass(frozen=True)
class Diagnostics:
    """Each check's figure. NaN means that the check cannot be made (yet)."""

    instruments: tuple[InstrumentSummary, ...]
    strength: float = math.nan
    overidentification_p: float = math.nan
    assignment_p: float = math.nan
    missing_p: float = math.nan
    baseline_drift_p: float = math.nan
    effect_drift_p: float = math.nan
    gain: float = math.nan
    """How many users of a uniform split one user here was worth."""
    users_saved: float = math.nan
    gain_over_fixed: float = math.nan
    """The same against giving half of the users the control and pooling the nudges."""
    users_saved_over_fixed: float = math.nan
    balance_p: float = math.nan
    outcome_drift_p: float = math.nan
    control: str | None = None
    reference: str | None = None
    """The instrument that `Estimate.nudges` compares the others with."""
    direct_effect: DirectEffect | None = None


@dataclass(frozen=True, repr=False)
class Estimate(Result):
    """The treatment's effect. Where the data say nothing, intervals are infinite."""

    effect: float
    std_error: float
    interval: Interval
    sequential_interval: Interval
    level: float
    n: int
    method: str
    warnings: tuple[str, ...]
    textbook: Effect
    """Pooled 2SLS with its Wald interval, for comparison. Adaptive data can mislead it."""
    diagnostics: Diagnostics
    segments: tuple[Effect, ...] = ()
    modifiers: tuple[Effect, ...] = ()
    history: tuple[Checkpoint, ...] = ()
    among: str = ""
    """Whose effect it is, in words."""
    nudges: tuple[Effect, ...] = ()
    periods: tuple[Effect, ...] = ()
    notes: tuple[str, ...] = ()
    """What a reader should know although no check failed."""
    health: Health | None = None
    """That of the log's events. None for data from elsewhere."""
    curve: tuple[Prediction, ...] = ()
    """The dose-response curve, for a continuous treatment and an estimator other than "2sls"."""
    metric: str | None = None
    """The further metric that this is about; None for the outcome."""
    guardrails: tuple[Guardrail, ...] = ()
    """If that metric is a guardrail, it has these in place of an effect."""
    baseline: float = math.nan
    """The mean outcome of the same users without the treatment. NaN for a dose."""
    baseline_interval: Interval = EVERYTHING
    relative_change: float = math.nan
    """The effect over the baseline's size. NaN unless the baseline is clearly away from zero."""
    relative_interval: Interval = EVERYTHING
    _labels: Mapping[str, str] = field(default_factory=dict, compare=False)
    _is_rate: bool = field(default=False, compare=False)
    """Whether every treatment and every outcome was 0 or 1."""
    _is_dose: bool = field(default=False, compare=False)
    _kinds: Kinds = field(default_factory=dict, compare=False)
    _predictor: Predictor | None = field(default=None, compare=False)
    _rate: float = field(default=math.nan, compare=False)
    """What each further user adds to 1 / std_error^2, under the policy in service."""
    _tail_factor: float = field(default=1.0, compare=False)
    """On the variance, for large outcomes that the sample may lack so far."""
    _lacking: int = field(default=0, compare=False)
    """Further samples until the noise is known well enough to stop by."""

    @property
    def headline(self) -> str:
        """The answer in plain words, with the experiment's labels."""
        return " ".join(filter(None, sentences(self)))

    @property
    def precision(self) -> float:
        """The interval's half-width, raised for long tails so that it is safe to stop by."""
        return math.sqrt(self._tail_factor) * (self.interval[1] - self.interval[0]) / 2

    def effect_at(self, covariates: Mapping[str, Any] | None = None) -> float:
        """The effect for a user with these covariates. One left out counts as missing."""
        user = self._user(covariates)
        return math.nan if self._predictor is None else self._predictor.effect(user)

    def effect_interval_at(self, covariates: Mapping[str, Any] | None = None) -> Interval:
        """The interval of `effect_at`. docs/estimators.md says what it allows for."""
        user = self._user(covariates)
        return EVERYTHING if self._predictor is None else self._predictor.effect_interval(user)

    def predict(self, covariates: Mapping[str, Any] | None, treatment: float) -> float:
        """The mean outcome of such users if their treatment were set to the one given."""
        user, dose = self._user(covariates), clean_number(treatment, "treatment")
        return math.nan if self._predictor is None else self._predictor.outcome(user, dose)

    def predict_interval(self, covariates: Mapping[str, Any] | None, treatment: float) -> Interval:
        """The interval of `predict`: for that mean, not for one user's outcome."""
        user, dose = self._user(covariates), clean_number(treatment, "treatment")
        return EVERYTHING if self._predictor is None else self._predictor.interval(user, dose)

    def users_needed(self, precision: float) -> int | None:
        """About how many more samples bring `self.precision` down to the one given.

        It assumes that the policy in service stays. None means that nobody can say yet.
        """
        precision = check_positive(precision, "precision")
        if self.precision <= precision:
            return self._lacking
        if not (math.isfinite(self.precision) and self._rate > 0):
            return None
        # Weak nudges widen an interval beyond z standard errors, and that fades with more users.
        z = normal_quantile(self.level) * math.sqrt(self._tail_factor)
        excess = max((self.precision / z) ** 2 - self.std_error**2, 0) / self.std_error**4
        wanted = (z / precision) ** 2
        needed = wanted / 2 + math.sqrt(wanted**2 / 4 + wanted * excess)
        return max(math.ceil((needed - self.std_error**-2) / self._rate), self._lacking, 1)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"headline": self.headline}

    def rows(self, table: str = "effect") -> Rows:
        """As flat dicts: "effect", "instruments", or a field such as "nudges" or "history"."""
        tables: dict[str, Sequence[object]] = {
            "effect": [self],
            "instruments": self.diagnostics.instruments,
            "nudges": self.nudges,
            "periods": self.periods,
            "segments": self.segments,
            "modifiers": self.modifiers,
            "history": self.history,
            "curve": self.curve,
            "guardrails": self.guardrails,
        }
        if table not in tables:
            raise InputError(f"there is no table {shown(table)}: name one of {', '.join(tables)}")
        return Rows.of(tables[table], _HEADLINE if table == "effect" else ())

    def summary(self) -> str:
        """The text of `str`, then the uptake, the effects by nudge and period, and the slopes."""
        if self.guardrails:
            return str(self)
        instruments = sorted(self.diagnostics.instruments, key=lambda one: -one.assigned)
        uptake = [(one.name, f"{one.assigned:,}", number(one.uptake, 3)) for one in instruments]
        parts = [str(self), text_table([("instrument", "users", "uptake"), *uptake[:_LISTED]])]
        if len(uptake) > _LISTED:
            parts[-1] += f"\n  and {len(uptake) - _LISTED} more, in the JSON"
        nudges = sorted(self.nudges, key=lambda one: one.std_error)[:_LISTED]
        for header, effects in (
            ((f"nudge, against {self.diagnostics.reference}", "effect"), nudges),
            (("period", "effect"), self.periods),
            (("modifier", "slope"), self.modifiers),
        ):
            rows = [(one.name, number(one.effect), span(one.interval)) for one in effects]
            if rows:
                parts.append(text_table([(*header, "interval"), *rows]))
        return "\n\n".join(parts)

    def __str__(self) -> str:
        width = max(22, *(len(name) + 2 for name, _ in self._figures()))
        rows = [f"  {name:<{width}}{value}" for name, value in self._figures()]
        return "\n".join([self.headline, *rows, *self._remarks()])

    def __repr__(self) -> str:
        return f"Estimate(effect={self.effect:.6g}, interval=({span(self.interval)}), n={self.n})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{html.escape(name)}</th><td>{value}</td></tr>'
            for name, value in self._figures()
        )
        headline = html.escape(self.headline)
        remarks = "".join(f"<li>{html.escape(text)}</li>" for text in self._remarks())
        return f"<div><p><b>{headline}</b></p><table>{rows}</table><ul>{remarks}</ul></div>"

    def _remarks(self) -> list[str]:
        warnings = [f"Warning: {text}" for text in self.warnings]
        return warnings + [f"Note: {text}" for text in self.notes]

    def _figures(self) -> list[tuple[str, str]]:
        if self.guardrails:
            return [
                (repr(one.nudge), f"{number(one.difference, 3)} ({span(one.interval, 3)})")
                for one in sorted(self.guardrails, key=lambda one: (not one.harms, -one.n))[
                    :_LISTED
                ]
            ]
        return [
            ("effect", number(self.effect)),
            ("standard error", number(self.std_error)),
            (f"{100 * self.level:g}% interval", span(self.interval)),
            ("sequential interval", span(self.sequential_interval)),
            ("textbook 2SLS", f"{number(self.textbook.effect)} ({span(self.textbook.interval)})"),
            ("complete samples", f"{self.n:,}"),
            ("method", self.method),
        ]

    def _user(self, covariates: Mapping[str, Any] | None) -> Covariates:
        return Covariates.of([clean_covariates(covariates, self._kinds)], self._kinds)


def sentences(estimate: Estimate) -> tuple[str, str]:
    """The headline's two: the one to repeat, and the one with the intervals."""
    labels, metric = estimate._labels, estimate.metric
    outcome = labels.get(metric or "outcome", "the outcome" if metric is None else repr(metric))
    if estimate.guardrails:
        return (
            f"{outcome} is a guardrail, which a nudge can change directly. So it has no effect of "
            f"the treatment, but one of each nudge against {estimate.guardrails[0].control!r}."
        ), ""
    return headline(
        estimate,
        treatment=labels.get("treatment", "the treatment"),
        outcome=outcome,
        among=estimate.among.replace("the nudges", labels.get("nudges", "the nudges"), 1),
        is_rate=estimate._is_rate,
        is_dose=estimate._is_dose,
    )
