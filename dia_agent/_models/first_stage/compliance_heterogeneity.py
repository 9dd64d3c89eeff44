"""Whom the nudges reach: the part of the uptake that no sum of slopes can follow.

    p(x, z) = usual(x) + strength[z] * responsiveness(x) + own[z](x) + the slopes

Each of these functions is a sum of a few basis columns and rules. Trees propose the rules. Then
every column and rule competes in every role: as part of the uptake without a nudge, of who responds
to all nudges, or of whom one nudge reaches. One responsiveness for all is learned far sooner than a
function for each nudge. Where the data show no difference, nothing is kept.

Shapes: G groups of instruments, R = 2 + G roles, C terms, of which the first d are the basis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.nudges import Nudges
from ..data.rules import Learned, Rules
from ..data.samples import Array, Rows, Samples, by_arm, spread
from ..policy.information import weighted_sum
from . import trees
from .drift import detrended
from .pooling import pool
from .single_effects import Candidates, SingleEffects

_USUAL, _SHARED, _OWN = range(3)
# The most served instruments have a role of their own, if they have had this many users.
_MOST_OWN, _LEAST_OWN = 12, 400
# Boosting rounds, and the rules that are kept: for the first two roles, and for all the others.
_ROUNDS = {_USUAL: 8, _SHARED: 15, _OWN: 6}
_MOST_RULES = {_USUAL: 80, _SHARED: 120, _OWN: 200}
# Prior log odds of a plain column, any other, and rules of one to three conditions. They fall with
# the number of such terms that a tree could have proposed, or the best would pass by chance.
_LOG_ODDS = -np.array([3, 4.5, 5.5, 8.5, 12])
# That users differ at all in their response, and that a difference is one nudge's alone. With
# these, covariates that say nothing cost about 1% of the information.
_LOG_ODDS_OF_ANY, _LOG_ODDS_OF_OWN = -2.5, -1.0
_MOST_EFFECTS = 12
_NEVER = -1e3
# An effect that adds less than this to the chi-square is not worth its place in a policy.
_NEGLIGIBLE = 0.05
_ROWS_AT_ONCE = 8_192
# Sums are in single precision, for speed. Columns that differ by less than this are collinear.
_ROUNDING = 1e-4


class ComplianceHeterogeneity(NamedTuple):
    learned: Learned
    """Each column has mean zero. The first is the responsiveness, less its mean of 1."""
    loadings: Array
    """(K, c): each instrument's coefficients on them."""


class Sample(NamedTuple):
    """The rows that propose rules."""

    rows: Rows
    basis: Array


def fit_heterogeneity(
    samples: Samples, inputs: Array, basis_of: Callable[[slice], Array], sample: Sample
) -> ComplianceHeterogeneity | None:
    """`inputs` are the basis's plain columns. None if there is nothing to add to slopes."""
    z, width, arms = samples.instrument, sample.basis.shape[1], len(samples.instruments)
    treatment = samples.treatment[sample.rows]
    strength, slopes, left = _linear_fit(
        sample.basis, z[sample.rows], treatment, arms, samples.nudges
    )
    strength -= strength[z].mean()
    scale, groups = spread(left), _Groups.of(z, strength)
    # Each role's factor for each instrument. The shared one has a mean square of 1.
    unit = spread(strength[z])
    loadings = np.column_stack([np.ones(arms), strength / unit, np.eye(arms)[:, groups.own]])

    rules = _proposed(sample.basis, inputs, left / scale, loadings, z[sample.rows])
    response = detrended(samples.treatment - strength[z]) / scale
    sums = _sums(basis_of, rules, groups.of_instrument[z], response, slopes / scale)
    candidates = _candidates(sums, np.array([*map(groups.means, loadings.T)]), width)
    kinds = [0 if column in inputs else 1 for column in range(width)]
    kinds += [1 + len(rule) for rule in rules.rules]
    coefficients = _selected(candidates, np.array(kinds), loadings.shape[1])
    coefficients *= coefficients**2 * candidates.squares > _NEGLIGIBLE
    # The slopes alone are a valid model, so a failure of the arithmetic must not spoil the result.
    if not (coefficients.any() and np.isfinite(coefficients).all()):
        return None

    weights = scale * coefficients.reshape(-1, len(kinds))
    weights[:, 0] -= weights @ sums.grams[:, 0, :-1].sum(axis=0) / len(samples)
    weights[_SHARED], loadings[:, _SHARED] = weights[_SHARED] / unit, strength
    used = [_SHARED, *np.setdiff1d(np.flatnonzero(weights.any(axis=1)), _SHARED).tolist()]
    return ComplianceHeterogeneity(_as_columns(weights[used].T, rules, width), loadings[:, used])


@dataclass(frozen=True)
class _Groups:
    """Each instrument that has its own role, then the weaker and the stronger of the others."""

    own: Array
    of_instrument: Array
    users: Array
    """(K,)"""

    @classmethod
    def of(cls, instrument: Array, strength: Array) -> _Groups:
        users = np.bincount(instrument, minlength=len(strength))
        own = np.argsort(-users, kind="stable")[:_MOST_OWN]
        own = own[users[own] >= _LEAST_OWN]
        group = len(own) + (strength > 0)
        group[own] = np.arange(len(own))
        return cls(own, group, users)

    @property
    def count(self) -> int:
        return int(self.of_instrument[self.users > 0].max()) + 1

    def means(self, values: Array) -> Array:
        sums, users = (np.bincount(self.of_instrument, self.users * one) for one in (values, 1))
        return np.asarray(sums / np.maximum(users, 1))[: self.count]


def _linear_fit(
    basis: Array, instrument: Array, treatment: Array, arms: int, nudges: Nudges
) -> tuple[Array, Array, Array]:
    """Each instrument's strength, slopes that all share, and what both leave."""
    users, sums = np.bincount(instrument, minlength=arms), by_arm(instrument, basis, arms)
    means = np.bincount(instrument, treatment, arms) / np.maximum(users, 1)
    within = basis.T @ basis - sums.T @ (sums / np.maximum(users, 1)[:, None])
    within += np.eye(len(within))  # One row's worth, which only keeps collinear columns apart.
    slopes = np.linalg.solve(within, (treatment - means[instrument]) @ basis)
    means -= sums @ slopes / np.maximum(users, 1)
    left = detrended(treatment - basis @ slopes - means[instrument])
    scale = spread(treatment)
    precisions = users * (scale / spread(left)) ** 2
    return scale * pool((means - treatment.mean()) / scale, precisions, nudges).mean, slopes, left


def _proposed(
    basis: Array, inputs: Array, response: Array, loadings: Array, instrument: Array
) -> Rules:
    """By trees for each role, on the rows that it bears on."""
    if not trees.can_grow(inputs, len(response)):
        return Rules([])
    columns, found = np.ascontiguousarray(basis[:, inputs]), []
    for role, loading in enumerate(loadings.T):
        factor = loading[instrument]
        rows, kind = np.flatnonzero(factor), min(role, _OWN)
        most = _MOST_RULES[kind] // (1 if role < _OWN else loadings.shape[1] - _OWN)
        rules = trees.proposed(columns[rows], inputs, response[rows], factor[rows], _ROUNDS[kind])
        found += rules[:most]
    return Rules(list(dict.fromkeys(found)))


class _Sums(NamedTuple):
    """Over all of each group's rows."""

    grams: Array
    """(G, C + 1, C + 1): of the terms and then the response."""
    noises: Array
    """(2, G, C): of each term and of its square, times the response's square."""


def _sums(
    basis_of: Callable[[slice], Array], rules: Rules, group: Array, response: Array, slopes: Array
) -> _Sums:
    """The `slopes` are taken out of the response."""
    count, size = group.max() + 1, len(slopes) + len(rules.rules)
    grams, noises = np.zeros((count, size + 1, size + 1)), np.zeros((2, count, size))
    for start in range(0, len(group), _ROWS_AT_ONCE):
        rows = slice(start, min(start + _ROWS_AT_ONCE, len(group)))
        order, ends = np.argsort(group[rows], kind="stable"), np.bincount(group[rows]).cumsum()
        basis = basis_of(rows).T.take(order, axis=1)
        left = response[rows][order] - slopes @ basis
        terms = np.concatenate([basis, rules(basis.T), [left]], dtype=np.float32)
        for index, part in enumerate(np.split(terms, ends[:-1], axis=1)):
            grams[index] += part @ part.T
            noisy = part[:-1] * part[-1] ** 2
            noises[:, index] += [noisy.sum(axis=1), weighted_sum(noisy, part[:-1])]
    return _Sums(grams, noises)


def _candidates(sums: _Sums, roles: Array, width: int) -> Candidates:
    """Each term in each role, beyond a level for each group and slopes that all have in common."""
    users, terms = sums.grams[:, 0, 0], sums.grams.shape[1] - 1
    means = sums.grams[:, 0] / np.maximum(users, 1)[:, None]
    grams = sums.grams - sums.grams[:, :, :1] * means[:, None]
    # A few takers among users of whom hardly any take it are far likelier than a normal tail says.
    (plain, squared), means = sums.noises, means[:, :-1]
    noise = (roles**2 @ (squared - 2 * means * plain + means**2 * plain[:, :1])).ravel()
    sizes, axes = np.linalg.eigh(grams[:, :width, :width].sum(axis=0))
    sizes[sizes < _ROUNDING * users.sum()] = np.inf
    by_slopes = (axes / np.sqrt(sizes)).T @ grams[:, :width]
    of_response = by_slopes[:, :, -1].sum(axis=0)
    of_terms = np.tensordot(roles, by_slopes[:, :, :-1], 1).transpose(1, 0, 2).reshape(width, -1)

    def products(chosen: Array) -> Array:
        role, term = np.divmod(chosen, terms)
        within = roles @ (roles[role, :, None] * grams[:, term, :-1].transpose(1, 0, 2))
        return np.asarray(within.reshape(-1, of_terms.shape[1]) - of_terms[:, chosen].T @ of_terms)

    whole = (roles**2 @ grams.diagonal(axis1=1, axis2=2)[:, :-1]).ravel()
    squares = whole - (of_terms**2).sum(axis=0)
    # What the slopes all but explain is left with rounding errors, and must never be chosen.
    is_idle = squares < 2 + 1e-3 * whole
    return Candidates(
        moment=(roles @ grams[:, -1, :-1]).ravel() - of_response @ of_terms,
        squares=np.where(is_idle, 1e300, squares),
        products=products,
        rows=np.repeat(roles**2 @ users, terms) * ~is_idle,
        noise=np.maximum(noise / np.maximum(whole, 1), 1),
    )


def _selected(candidates: Candidates, kinds: Array, roles: int) -> Array:
    """(R C,) coefficients, averaged over three accounts by their evidence.

    In the first, all users respond alike. The second starts from any term, and the third from the
    smooth ones, since a rule that once stands in for two slopes is never given up.
    """
    role, kind = np.repeat(np.arange(roles), len(kinds)), np.tile(kinds, roles)
    own = _LOG_ODDS_OF_OWN - np.log(max(roles - _OWN, 1))
    log_odds = np.where(candidates.rows > 0, _LOG_ODDS[kind] + own * (role >= _OWN), _NEVER)
    alike = SingleEffects(candidates).grown(
        np.where(role == _USUAL, log_odds, _NEVER), _MOST_EFFECTS
    )
    smooth = alike.grown(np.where((role == _USUAL) | (kind < 2), log_odds, _NEVER), _MOST_EFFECTS)
    accounts = [alike, *(start.grown(log_odds, _MOST_EFFECTS) for start in (alike, smooth))]
    log_weights = np.array([account.log_evidence for account in accounts])
    log_weights[1:] += _LOG_ODDS_OF_ANY
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights @ [account.coefficients for account in accounts] / weights.sum())


def _as_columns(weights: Array, rules: Rules, width: int) -> Learned:
    """From (C, c) weights, without the terms that have none."""
    kept = np.flatnonzero(weights.any(axis=1))
    chosen = Rules([rules.rules[term - width] for term in kept[kept >= width]])
    return Learned(kept[kept < width], chosen, weights[kept])
