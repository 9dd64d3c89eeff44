"""The model behind `effect_at`, `predict` and the dose-response curve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.display import number
from ..._definition.estimator import Estimator, StoredEstimator
from ..._models.data.linear_columns import MOST_LEVELS, LinearColumns
from ..._models.data.samples import (
    Array,
    Categories,
    Samples,
    by_cluster,
    chunks,
    is_binary,
    spaced,
    spread,
)
from ..._models.data.table import Table
from ..._models.outcome.counterfactual import Counterfactual, LinearCounterfactual, Value
from ..._results.findings import Finding
from ..intervals.inversion import EVERYTHING, LEAST_ROWS, Score, normal_quantile
from ..result import advice
from ..result.estimate import Estimate, with_findings
from ..result.parts import Prediction
from .predictor import Predictor

# The curve runs between these quantiles of the doses, and is the mean over this many users.
_CURVE_RANGE, _CURVE_POINTS, _CURVE_USERS = (0.005, 0.995), 25, 200
# In standard errors. A 95% interval then still covers 92%.
_TOLERATED_BIAS = 0.5
# Of fitting the columns and the strata in turn, which converges unless they nearly coincide.
_BACKFITTING_ROUNDS = 20


@dataclass(frozen=True)
class Regressors:
    """The linear model's columns: outcome = x . baseline + treatment * m . slopes."""

    columns: LinearColumns
    modifiers: LinearColumns
    x: Table
    """The intercept and the covariates."""
    m: Array
    """The intercept and the effect modifiers."""
    strata: dict[str, Array]
    """The codes of the covariates with too many categories for `x`, the most first."""

    @classmethod
    def of(
        cls, samples: Samples, effect_modifiers: Sequence[str], enrolled: Samples | None
    ) -> Regressors:
        """The modifiers are centred on the `enrolled` if they are given, else on the samples."""
        strata = {
            name: column.codes + 1
            for name, column in samples.covariates.columns.items()
            if isinstance(column, Categories) and len(column.levels) >= MOST_LEVELS
        }
        strata = dict(sorted(strata.items(), key=lambda pair: -pair[1].max(initial=0)))
        others = [name for name in samples.covariates.columns if name not in strata]
        columns = LinearColumns.fit(samples.covariates.only(others))
        modifiers = LinearColumns.fit(samples.covariates.only(effect_modifiers), LEAST_ROWS)
        if enrolled is not None:
            modifiers = modifiers.centred_on(enrolled.covariates)
        return replace(cls.given(samples, columns, modifiers), strata=strata)

    @classmethod
    def given(
        cls, samples: Samples, columns: LinearColumns, modifiers: LinearColumns
    ) -> Regressors:
        x = Table(
            lambda rows: columns(samples.covariates[rows], intercept=True),
            len(samples),
            1 + len(columns.terms),
        )
        m = modifiers(samples.covariates, intercept=True)
        return cls(columns, modifiers, x, m, {})

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(dict.fromkeys(self.columns.findings + self.modifiers.findings))


def linear_fit(
    samples: Samples, regressors: Regressors, scores: Sequence[Score]
) -> tuple[LinearCounterfactual, Array]:
    """The linear model whose effect and slopes are the scores' roots, and its residuals."""
    x, m = regressors.x, regressors.m
    slopes = np.nan_to_num([score.root() for score in scores])
    residual = samples.outcome - (m @ slopes) * samples.treatment
    inverse, baseline = np.linalg.pinv(x.products(x)), np.zeros(x.shape[1])
    offsets = {name: np.zeros(codes.max() + 1) for name, codes in regressors.strata.items()}
    for _ in range(_BACKFITTING_ROUNDS if offsets else 1):
        step = inverse @ x.products(residual)
        baseline += step
        residual -= x @ step
        for name, codes in regressors.strata.items():
            step = np.bincount(codes, residual) / np.maximum(np.bincount(codes), 1)
            offsets[name] += step
            residual -= step[codes]
    strata, deviation = {}, residual.std()
    for name, codes in regressors.strata.items():
        errors = deviation / np.sqrt(np.maximum(np.bincount(codes), 1))
        levels = None, *samples.covariates.categories(name).levels
        strata[name] = dict(zip(levels, map(Value, offsets[name], errors), strict=False))
    by_slopes = np.zeros((len(scores), len(samples)))
    for row, score in zip(by_slopes, scores, strict=True):
        if np.isfinite(root := score.root()):
            row[:] = score.weight * (score.outcome - root * score.treatment)
            row *= np.sqrt(score.inflation) / (score.weight @ score.treatment)
    model = LinearCounterfactual(
        columns=regressors.columns,
        modifiers=regressors.modifiers,
        baseline=baseline,
        slopes=slopes,
        strata=strata,
        covariance=covariance_of(samples, regressors, by_slopes, residual, inverse),
    )
    return model, residual


def covariance_of(
    samples: Samples, regressors: Regressors, by_slopes: Array, residual: Array, inverse: Array
) -> Array:
    """Of the baseline and the slopes, given each row's influence on those. `inverse` is of x'x."""
    x, m = regressors.x, regressors.m
    width = x.shape[1] + m.shape[1]
    meat = np.zeros((width, width))
    whole = [slice(None)] if samples.cluster is not None else chunks(0, len(samples), width)
    for rows in whole:
        terms = np.column_stack([x[rows] * residual[rows, None], by_slopes[:, rows].T])
        terms = by_cluster(terms, samples.cluster)
        meat += terms.T @ terms
    # The baseline is fitted to what the slopes leave, so their errors pass on to it.
    bread = np.eye(width)
    passed_on = x.products(m * samples.treatment[:, None])
    bread[: x.shape[1]] = inverse @ np.column_stack([np.eye(x.shape[1]), -passed_on])
    covariance: Array = bread @ meat @ bread.T
    return covariance


def with_predictions(
    result: Estimate,
    estimator: str | Estimator,
    effect_modifiers: Sequence[str],
    samples: Samples,
    linear: LinearCounterfactual,
) -> Estimate:
    """`result` has its effect and intervals already."""
    model: Counterfactual = linear
    if isinstance(estimator, StoredEstimator):
        result = with_findings(result, *result.findings, advice.NO_CODE)
    elif estimator != "2sls":
        from .own_fit import own_fit  # Loads torch.

        model = own_fit(estimator, effect_modifiers, samples)
    predictor = Predictor(
        model=model,
        level=result.level,
        widening=_widening(result),
        is_chance=is_binary(samples.outcome) and not _is_impossible(result),
        is_binary=is_binary(samples.treatment),
    )
    result = replace(result, _predictor=predictor)
    if model is linear:
        return result
    if isinstance(estimator, Estimator):
        result = _with_overfitting(result, samples)
    if predictor.is_binary:
        return _with_comparison(result, model, samples)
    return replace(result, curve=_curve(predictor, samples))


def _is_impossible(result: Estimate) -> bool:
    """A line may leave 0 to 1 far from the usual user, and is cut off there. But where the data
    or the effect itself are out of range, that would hide it."""
    return result.diagnostics.inequality_p < advice.ALARM or (
        result._is_rate and abs(result.effect) > 1
    )


def _widening(result: Estimate) -> float:
    """How much further than Wald's the effect's own interval reaches, as weak nudges make it."""
    low, high = result.interval
    wald = normal_quantile(result.level) * result.std_error
    if not math.isfinite(high - low):
        return math.inf
    return max((high - low) / (2 * wald), 1.0) if wald else 1.0


def _curve(predictor: Predictor, samples: Samples) -> tuple[Prediction, ...]:
    users = samples.covariates[spaced(len(samples), _CURVE_USERS)]
    users = users if users.columns else users[:1]
    low, high = np.quantile(samples.treatment, _CURVE_RANGE)
    if low == high:
        low, high = samples.treatment.min(), samples.treatment.max()
    doses = np.linspace(low, high, _CURVE_POINTS).tolist()
    return tuple(
        Prediction(dose, predictor.outcome(users, dose), predictor.interval(users, dose))
        for dose in doses
    )


def _with_overfitting(result: Estimate, samples: Samples) -> Estimate:
    """Nagar's bias of 2SLS, in standard errors. The user's estimator is never jackknifed."""
    if result.interval == EVERYTHING:
        return result
    residual = samples.outcome - result.effect * samples.treatment
    confounding = np.cov(residual, samples.treatment)[0, 1]
    confounding /= spread(residual) * spread(samples.treatment)
    excess = len(np.unique(samples.instrument)) - 3
    bias = abs(confounding) * excess / np.sqrt(result.diagnostics.strength)
    if not bias > _TOLERATED_BIAS:
        return result
    return with_findings(
        result, *result.findings, advice.filled(advice.OWN_FIT_OVERFITS, bias=bias)
    )


def _with_comparison(result: Estimate, model: Counterfactual, samples: Samples) -> Estimate:
    """For a binary treatment both estimate much the same, and the score assumes far less."""
    users = samples.covariates[spaced(len(samples), 10 * _CURVE_USERS)]
    own = model.effect(users)
    std_error = np.hypot(result.std_error, model.effect_error(users))
    if (
        result.interval == EVERYTHING
        or abs(own - result.effect) <= normal_quantile(0.95) * std_error
    ):
        return result
    finding = advice.filled(advice.OWN_FIT, own=number(own, 3))
    return with_findings(result, *result.findings, finding)
