"""The result of an analysis, and its forms as text, JSON and HTML."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..._base.display import Result, Rows, number, span, text_table
from ..._base.errors import InputError, shown
from ..._base.values import Kinds, check_positive, clean_covariates, clean_number
from ..._models.data.samples import Array, Covariates
from ..._results.findings import Finding, notes_of, warnings_of
from ..._results.guardrail import Guardrail
from ..._results.health import Health
from ..intervals.inversion import EVERYTHING, Interval, normal_quantile
from ..intervals.outlook import Outlook
from ..predict.predictor import Predictor
from .headline import Figures, headline
from .parts import Checkpoint, Diagnostics, Effect, Moved, Prediction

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
_EARLY = "This is before the planned end, and a figure that stands out early tends to be too large."


class Added(NamedTuple):
    """What the nudges added among some users: two totals, each with its standard error."""

    users: int
    uptake: tuple[float, float]
    outcome: tuple[float, float]


@dataclass(frozen=True, repr=False)
class Estimate(Result):
    """The treatment's effect. Where the data say nothing, figures are NaN and intervals infinite.

    Attributes:
        effect: of one unit of the treatment on the outcome.
        std_error: its standard error.
        interval: for one look, at a time that was not chosen by the result.
        sequential_interval: valid however often you look, and whenever you stop.
        level: of the intervals.
        n: the complete samples.
        method: the estimator's name.
        warnings: the messages of the findings that are more than notes.
        textbook: pooled 2SLS with its Wald interval, for comparison. Adaptive data can mislead it.
        diagnostics: the figures of the checks.
        segments: the effects by each covariate's categories or thirds.
        modifiers: the effect's slopes on the effect modifiers.
        history: the result at 100 earlier sample sizes.
        among: whose effect it is, in words.
        nudges: the effect among the users whom each nudge moves.
        periods: the effects in five stretches of the users' arrival.
        notes: the messages of the findings that are notes.
        health: that of the log's events. None for data from elsewhere.
        curve: the outcome by dose, for a continuous treatment and an estimator other than "2sls".
        metric: the further metric that this is about; None for the outcome.
        guardrails: if that metric is a guardrail, it has these in place of an effect.
        baseline: the mean outcome of the same users without the treatment. NaN for a dose.
        baseline_interval: the interval of that.
        relative_change: the effect over the baseline's size, if that is clearly away from zero.
        relative_interval: the interval of that.
        findings: all that a reader should know, each with a code and a severity.
        moved: the kinds of users whom the nudges move most. Empty if none stands out.
    """

    effect: float = math.nan
    std_error: float = math.inf
    interval: Interval = EVERYTHING
    sequential_interval: Interval = EVERYTHING
    level: float = 0.95
    n: int = 0
    method: str = ""
    warnings: tuple[str, ...] = ()
    textbook: Effect = field(default=Effect("textbook 2SLS", math.nan, math.inf, EVERYTHING, 0))
    diagnostics: Diagnostics = field(default=Diagnostics(()))
    segments: tuple[Effect, ...] = ()
    modifiers: tuple[Effect, ...] = ()
    history: tuple[Checkpoint, ...] = ()
    among: str = ""
    nudges: tuple[Effect, ...] = ()
    periods: tuple[Effect, ...] = ()
    notes: tuple[str, ...] = ()
    health: Health | None = None
    curve: tuple[Prediction, ...] = ()
    metric: str | None = None
    guardrails: tuple[Guardrail, ...] = ()
    baseline: float = math.nan
    baseline_interval: Interval = EVERYTHING
    relative_change: float = math.nan
    relative_interval: Interval = EVERYTHING
    findings: tuple[Finding, ...] = ()
    moved: tuple[Moved, ...] = ()
    _labels: Mapping[str, str] = field(default_factory=dict, compare=False)
    _unit: str = field(default="", compare=False)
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
    _outlook: Outlook = field(default=Outlook(), compare=False)
    _is_early: bool = field(default=False, compare=False)
    """Whether the experiment has yet to reach its planned end."""
    _caveats: tuple[str, ...] = field(default=(), compare=False)
    """Sentences that the headline ends with."""
    _added: Added | None = field(default=None, compare=False)
    _influence: Array | None = field(default=None, compare=False)
    """By how much the effect rises with each enrolled user's outcome, to first order."""

    @property
    def headline(self) -> str:
        """The answer in plain words, with the experiment's labels, and any distrust first."""
        has_figure = math.isfinite(leading_interval(self)[0][0])
        is_doubted = has_figure and any(one.severity == "distrust" for one in self.findings)
        return " ".join(filter(None, ["Do not trust this yet." * is_doubted, *sentences(self)]))

    @property
    def precision(self) -> float:
        """The interval's half-width, raised for long tails so that it is safe to stop by."""
        return math.sqrt(self._tail_factor) * (self.interval[1] - self.interval[0]) / 2

    def effect_at(self, covariates: Mapping[str, Any] | None = None) -> float:
        """The effect for a user with these `covariates`. One left out counts as missing."""
        user = self._user(covariates)
        return math.nan if self._predictor is None else self._predictor.effect(user)

    def effect_interval_at(self, covariates: Mapping[str, Any] | None = None) -> Interval:
        """The interval of `effect_at` for these `covariates`. It assumes the estimator's model."""
        user = self._user(covariates)
        return EVERYTHING if self._predictor is None else self._predictor.effect_interval(user)

    def predict(self, covariates: Mapping[str, Any] | None, treatment: float) -> float:
        """The mean outcome of users with these `covariates`, if all had this `treatment`."""
        user, dose = self._user(covariates), clean_number(treatment, "treatment")
        return math.nan if self._predictor is None else self._predictor.outcome(user, dose)

    def predict_interval(self, covariates: Mapping[str, Any] | None, treatment: float) -> Interval:
        """The interval of the mean that `predict` gives for these `covariates` and `treatment`."""
        user, dose = self._user(covariates), clean_number(treatment, "treatment")
        return EVERYTHING if self._predictor is None else self._predictor.interval(user, dose)

    def users_needed(self, precision: float) -> int | None:
        """About how many more samples bring `self.precision` down to this `precision`.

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
        """Plain data that is valid JSON, with the headline."""
        return super().to_dict() | {"headline": self.headline}

    def rows(self, table: str = "effect") -> Rows:
        """A `table` as flat dicts: "effect", "instruments", or a field such as "nudges"."""
        tables: dict[str, Sequence[object]] = {
            "effect": [self],
            "instruments": self.diagnostics.instruments,
            "nudges": self.nudges,
            "periods": self.periods,
            "segments": self.segments,
            "moved": self.moved,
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
        uptake = [
            (one.name, f"{one.assigned:,}", number(one.uptake, 3), number(round(one.weight, 2) + 0))
            for one in instruments
        ]
        parts = [
            str(self),
            text_table([("instrument", "users", "uptake", "weight"), *uptake[:_LISTED]]),
        ]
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
                (
                    repr(one.nudge),
                    f"{number(one.difference, 3)} ({span(one.interval, 3)}); {_unseen(one)}",
                )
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


def _unseen(one: Guardrail) -> str:
    if one.harms:
        return "clear harm"
    size = (
        f"harm below {number(one.detectable, 2)}" if math.isfinite(one.detectable) else "any harm"
    )
    return f"{size} could go unseen"


def with_findings(estimate: Estimate, *findings: Finding) -> Estimate:
    """With just these, and with the `warnings` and `notes` that follow from them."""
    return replace(
        estimate, findings=findings, warnings=warnings_of(findings), notes=notes_of(findings)
    )


def leading_interval(estimate: Estimate) -> tuple[Interval, bool]:
    """The one to go by now, and whether that is the sequential one."""
    is_sequential = estimate._is_early or estimate._outlook.is_borderline
    return estimate.sequential_interval if is_sequential else estimate.interval, is_sequential


def sentences(estimate: Estimate) -> tuple[str, str]:
    """The headline's two: the one to repeat, and the one with the intervals."""
    labels, metric = estimate._labels, estimate.metric
    outcome = labels.get(metric or "outcome", "the outcome" if metric is None else repr(metric))
    if estimate.guardrails:
        return (
            f"{outcome} is a guardrail, which a nudge can change directly. So it has no effect of "
            f"the treatment, but one of each nudge against {estimate.guardrails[0].control!r}."
        ), ""
    figures = Figures(*(getattr(estimate, name) for name in Figures._fields))
    interval, is_sequential = leading_interval(estimate)
    figures = figures._replace(interval=interval)
    first, second = headline(
        figures,
        treatment=labels.get("treatment", "the treatment"),
        outcome=outcome,
        among=estimate.among.replace("the nudges", labels.get("nudges", "the nudges"), 1),
        unit=estimate._unit,
        is_rate=estimate._is_rate,
        is_dose=estimate._is_dose,
        is_sequential=is_sequential,
    )
    caveats = [_EARLY] * estimate._is_early + list(estimate._caveats)
    return first, " ".join(filter(None, [second, *caveats * math.isfinite(figures.interval[0])]))
