"""The model behind `effect_at` and `predict`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._estimator import Estimator
from .._models.counterfactual import Counterfactual, LinearCounterfactual
from .._models.linear_columns import MOST_LEVELS, LinearColumns
from .._models.samples import Array, Categories, Samples, spaced
from .intervals import LEAST_ROWS, Score

# A fit in torch holds a one-hot column for each instrument, and takes seconds at this size.
_MOST_TORCH_ROWS = 50_000
# Of fitting the columns and the strata in turn, which converges unless they nearly coincide.
_BACKFITTING_ROUNDS = 20


@dataclass(frozen=True)
class Regressors:
    """The linear model's columns: outcome = x . baseline + treatment * m . slopes."""

    columns: LinearColumns
    modifiers: LinearColumns
    x: Array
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
        x = columns(samples.covariates, intercept=True)
        m = modifiers(samples.covariates, intercept=True)
        return cls(columns, modifiers, x, m, strata)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.columns.notes + self.modifiers.notes))


def linear_fit(
    samples: Samples, regressors: Regressors, scores: Sequence[Score]
) -> tuple[LinearCounterfactual, Array]:
    """The linear model whose effect and slopes are the scores' roots, and its residuals."""
    x, m = regressors.x, regressors.m
    slopes = np.nan_to_num([score.root() for score in scores])
    residual = samples.outcome - (m @ slopes) * samples.treatment
    inverse, baseline = np.linalg.pinv(x.T @ x), np.zeros(x.shape[1])
    offsets = {name: np.zeros(codes.max() + 1) for name, codes in regressors.strata.items()}
    for _ in range(_BACKFITTING_ROUNDS if offsets else 1):
        step = inverse @ (residual @ x)
        baseline += step
        residual -= x @ step
        for name, codes in regressors.strata.items():
            step = np.bincount(codes, residual) / np.maximum(np.bincount(codes), 1)
            offsets[name] += step
            residual -= step[codes]
    strata = {
        name: dict(zip((None, *samples.covariates.categories(name).levels), values, strict=False))
        for name, values in offsets.items()
    }
    model = LinearCounterfactual(regressors.columns, regressors.modifiers, baseline, slopes, strata)
    return model, residual


def counterfactual(
    estimator: str | Estimator,
    effect_modifiers: Sequence[str],
    samples: Samples,
    linear: LinearCounterfactual,
) -> Counterfactual:
    if estimator in ("2sls", "logistic"):
        return linear
    from .._models.estimators.fitted import Fitted  # Loads torch.

    some = samples.take(spaced(len(samples), _MOST_TORCH_ROWS))
    return Fitted.fit(estimator, effect_modifiers, some).counterfactual
