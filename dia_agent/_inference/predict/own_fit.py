"""Predictions from an estimator's own fit, guarded against what an adaptive design confounds.

The policy changes with time, with the covariates and with eligibility, so a pooled fit would credit
the nudges with drift, and with whatever its baseline misses. That is taken out of the outcome as an
offset o = M r: the projection of the residual r = Y - f(x, A) on controls. These are the periods,
the logged probabilities and a flexible basis of the covariates, less what the estimator's own
baseline can express. The offset is solved jointly with the fit, so with instruments J, regressors
D, Hessian H and each row's score s, row i moves the parameters by

    (H + penalty - J'M D)^-1 (s_i - (M J)_i (r_i - o_i)).

A first stage with many parameters also fits each row's own confounded noise. So the built-in
estimators end as a jackknife: J is taken from a first stage without the row, s = J (r - o), and
H = J'D. That needs no more of the first stage than that it predicts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._definition.estimator import Estimator
from ..._models.data.linear_algebra import (
    NotFiniteError,
    dispersion,
    finite,
    inverse,
    main_directions,
    orthonormal,
    square_root,
)
from ..._models.data.samples import Array, Samples, by_cluster, spaced
from ..._models.estimators.built_in import DeepIV, Logistic
from ..._models.estimators.fitted import Fitted
from ..._models.estimators.tangent import Tangent
from ..._models.estimators.tensors import tensor
from ..._models.outcome.counterfactual import FittedCounterfactual
from ..._models.outcome.nuisance import Features

# A fit holds a few tables of rows times instruments and columns, and takes up to half a minute at
# this size.
_MOST_ENTRIES, _LEAST_ROWS = 15_000_000, 20_000
# Each control costs one row, so each kind of them costs 2% of the rows at most.
_ROWS_A_CONTROL, _MOST_PERIODS, _MOST_FEATURES = 50, 40, 100
# Refits with a new offset. One is exact for a linear model.
_ROUNDS = 4
# In standard errors a parameter: a round that would move the fit less is not made. Ahead of the
# jackknife, rounds only keep a strong drift from choosing the network's units.
_SETTLED, _SETTLED_FOR_JACKKNIFE = 0.03, 1.0
# Newton steps of the jackknife for a bounded outcome. One is exact for any other.
_BOUNDED_STEPS = 3
# A larger second stage is differentiated in this many main directions alone.
_MOST_DIRECTIONS = 400


def own_fit(
    estimator: str | Estimator, modifiers: Sequence[str], samples: Samples
) -> FittedCounterfactual:
    width = len(samples.instruments) + 20 * len(samples.covariates.columns) + _MOST_PERIODS
    samples = samples.take(spaced(len(samples), max(_MOST_ENTRIES // width, _LEAST_ROWS)))
    fitted = Fitted.fit(estimator, modifiers, samples)
    try:
        return _guarded(fitted, samples)
    except NotFiniteError:  # Its predictions may still be of use, but they get no interval.
        return fitted.counterfactual(np.full((len(fitted.stages.second), 1), np.nan))


def _guarded(fitted: Fitted, samples: Samples) -> FittedCounterfactual:
    is_own = not isinstance(fitted.stages.estimator, Logistic | DeepIV)
    controls = _controls(samples, is_own=is_own)
    system = _System.of(fitted, controls, np.zeros(len(samples)))
    for _ in range(_ROUNDS):
        offset, movement = system.next_offset()
        if movement <= (_SETTLED if is_own else _SETTLED_FOR_JACKKNIFE):
            break
        fitted = replace(fitted, stages=fitted.stages.with_second(fitted.data, tensor(offset)))
        system = _System.of(fitted, controls, offset)
    if is_own:
        offset = system.offset + system.projected(system.residual)
        scores = system.tangent.scores(fitted.data, tensor(offset))
    else:
        system = _jackknifed(system)
        scores = system.instruments * system.left[:, None]
    return system.fitted.counterfactual(system.deviations(scores, samples.cluster))


def _jackknifed(system: _System) -> _System:
    stages, data = system.fitted.stages, system.fitted.data
    estimator = stages.estimator
    assert isinstance(estimator, Logistic | DeepIV)
    instruments = np.zeros_like(system.instruments)
    for nodes, propensities in zip(*estimator.left_out_doses(stages.first, data), strict=True):
        instruments += propensities.numpy()[:, None] * system.tangent.regressors(
            data.covariates, nodes
        )
    system = replace(system, instruments=instruments, hessian=instruments.T @ system.regressors)
    is_bounded = isinstance(estimator, DeepIV) and estimator.network.bounded
    for _ in range(_BOUNDED_STEPS if is_bounded else 1):
        tangent, stages = system.tangent, system.fitted.stages
        directions = (
            np.eye(len(stages.second)) if tangent.directions is None else tangent.directions
        )
        moment = system.left @ instruments - (stages.penalty * stages.second).numpy() @ directions
        second = stages.second + tensor(directions @ system.bread @ moment)
        fitted = replace(system.fitted, stages=replace(stages, second=second))
        tangent = replace(tangent, stages=fitted.stages)
        regressors = tangent.regressors(data.covariates, data.treatment)
        system = replace(
            system,
            fitted=fitted,
            tangent=tangent,
            residual=_residual(fitted) - system.offset,
            regressors=regressors,
            hessian=instruments.T @ regressors,
        )
    return system


def _controls(samples: Samples, *, is_own: bool) -> Array:
    """(n, c). On a fixed design the user's own estimator gets none, and is exactly as written."""
    assert samples.probabilities is not None
    count, propensities = len(samples), samples.probabilities(np.arange(len(samples)))
    is_adaptive, most = bool((propensities != propensities[0]).any()), count // _ROWS_A_CONTROL
    columns = [np.zeros((count, 0))]
    if is_adaptive and samples.in_order:
        periods = np.clip(most, 1, _MOST_PERIODS)
        columns.append(np.eye(periods)[np.arange(count) * periods // count])
    if is_adaptive:  # They also show each user's eligibility, and strata that are no covariate.
        main = np.linalg.eigh(np.cov(propensities.T))[1][:, ::-1][:, : min(most, _MOST_PERIODS)]
        columns.append(propensities @ main)
    if is_adaptive or not is_own:
        features = Features.fit(samples.covariates)(samples.covariates)
        columns.append(features[:, 1 : 1 + min(most, _MOST_FEATURES)])
    return np.concatenate(columns, axis=1)


@dataclass(frozen=True)
class _System:
    """The estimator's moments and the offset's, linearized at a fit."""

    fitted: Fitted
    tangent: Tangent
    offset: Array
    residual: Array
    """r - o"""
    controls: Array
    """(n, c), orthonormal."""
    instruments: Array
    regressors: Array
    hessian: Array

    @classmethod
    def of(cls, fitted: Fitted, controls: Array, offset: Array) -> _System:
        tangent, data = _tangent(fitted), fitted.data
        return cls(
            fitted=fitted,
            tangent=tangent,
            offset=offset,
            residual=_residual(fitted) - offset,
            controls=_beyond_baseline(controls, tangent, fitted),
            instruments=tangent.instruments(data),
            regressors=tangent.regressors(data.covariates, data.treatment),
            hessian=tangent.hessian(data, tensor(offset)),
        )

    @property
    def bread(self) -> Array:
        absorbed = (self.instruments.T @ self.controls) @ (self.controls.T @ self.regressors)
        return inverse(self.hessian + self.tangent.penalty - absorbed)

    @property
    def left(self) -> Array:
        """The residual once the offset has taken all that it can."""
        left: Array = self.residual - self.projected(self.residual)
        return left

    def projected(self, values: Array) -> Array:
        projection: Array = self.controls @ (self.controls.T @ values)
        return projection

    def next_offset(self) -> tuple[Array, float]:
        """Newton's, and by how many standard errors it moves the typical parameter."""
        step = -self.bread @ (self.projected(self.residual) @ self.instruments)
        offset = self.offset + self.projected(self.residual - self.regressors @ step)
        noise = dispersion(self.left**2 @ self.instruments**2, self.hessian.diagonal()) + 1e-300
        return offset, float(np.sqrt(abs(step @ self.hessian @ step) / noise / len(step)))

    def deviations(self, scores: Array, cluster: Array | None) -> Array:
        """A root of the sandwich.

        The penalty counts as a prior: what it decides stays uncertain.
        """
        noise = dispersion((scores**2).sum(axis=0), self.hessian.diagonal())
        scores = scores - self.projected(self.instruments) * self.left[:, None]
        inflation = len(scores) / (len(scores) - self.controls.shape[1])
        scores = by_cluster(scores, cluster)
        meat = inflation * scores.T @ scores + noise * self.tangent.penalty
        root, directions = self.bread @ square_root(meat), self.tangent.directions
        return root if directions is None else directions @ root


def _residual(fitted: Fitted) -> Array:
    stages, data = fitted.stages, fitted.data
    with torch.no_grad():
        predicted = stages.estimator.predict(stages.second, data.covariates, data.treatment)
    return finite((data.outcome - predicted).numpy())


def _tangent(fitted: Fitted) -> Tangent:
    everything, data = Tangent(fitted.stages), fitted.data
    if len(fitted.stages.second) <= _MOST_DIRECTIONS:
        return everything
    rows = spaced(len(data.outcome), 3 * _MOST_DIRECTIONS)
    gradients = everything.regressors(data.covariates[rows], data.treatment[rows])
    gradients *= np.sqrt(len(data.outcome) / len(rows))
    penalty = fitted.stages.penalty.numpy()
    return Tangent(fitted.stages, main_directions(gradients, penalty, _MOST_DIRECTIONS))


def _beyond_baseline(controls: Array, tangent: Tangent, fitted: Fitted) -> Array:
    """The controls less a constant and less the ways in which f(x, usual dose) can move."""
    if not controls.size:
        return controls
    data = fitted.data
    baseline = tangent.regressors(data.covariates, data.treatment.median().expand(len(controls)))
    baseline = baseline / np.sqrt(tangent.penalty.diagonal())
    lengths = np.linalg.norm(baseline, axis=0)
    # Where the penalty outweighs the data, the baseline cannot move.
    free = baseline[:, lengths > 1] / lengths[lengths > 1]
    own = orthonormal(np.column_stack([np.full(len(free), len(free) ** -0.5), free]), 1e-10)
    return orthonormal(controls - own @ (own.T @ controls), 1e-6 * len(controls))
