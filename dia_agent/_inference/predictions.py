"""The model behind `effect_at` and `predict`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._estimator import Estimator
from .._models.counterfactual import Counterfactual, LinearCounterfactual
from .._models.linear_columns import LinearColumns
from .._models.samples import Array, Samples, spaced
from .intervals import LEAST_ROWS
from .scores import Scores

# A fit in torch holds a one-hot column for each instrument, and takes seconds at this size.
_MOST_TORCH_ROWS = 50_000


@dataclass(frozen=True)
class Regressors:
    """The linear model's columns: outcome = x . baseline + treatment * m . slopes."""

    columns: LinearColumns
    modifiers: LinearColumns
    x: Array
    """The intercept and the covariates."""
    m: Array
    """The intercept and the effect modifiers."""

    @classmethod
    def of(
        cls, samples: Samples, effect_modifiers: Sequence[str], enrolled: Samples | None
    ) -> Regressors:
        """The modifiers are centred on the `enrolled` if they are given, else on the samples."""
        columns = LinearColumns.fit(samples.covariates)
        modifiers = LinearColumns.fit(samples.covariates.only(effect_modifiers), LEAST_ROWS)
        if enrolled is not None:
            modifiers = modifiers.centred_on(enrolled.covariates)
        x = columns(samples.covariates, intercept=True)
        m = modifiers(samples.covariates, intercept=True)
        return cls(columns, modifiers, x, m)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.columns.notes + self.modifiers.notes))


def linear_fit(
    samples: Samples, regressors: Regressors, scores: Scores
) -> tuple[LinearCounterfactual, Array]:
    """The linear model with the reported effect and slopes, and its residuals."""
    x, m = regressors.x, regressors.m
    slopes = np.nan_to_num([score.root() for score in (scores.average, *scores.slopes)])
    untreated = samples.outcome - (m @ slopes) * samples.treatment
    baseline = np.linalg.lstsq(x.T @ x, untreated @ x)[0]
    model = LinearCounterfactual(regressors.columns, regressors.modifiers, baseline, slopes)
    return model, untreated - x @ baseline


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
