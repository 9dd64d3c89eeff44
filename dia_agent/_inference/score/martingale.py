"""The probability-centred scores of the effect, of its parts and of its slopes, from `terms`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._models.data.samples import Array, Covariates, Samples, chunks
from ..._models.data.table import Table
from ..._models.outcome.nuisance import Features
from ..._models.policy.information import weighted_sum
from ..intervals.inversion import Score
from .terms import LEAST_YIELD, Models, Terms

# A slope joins the joint solution if this share of the users differ from the usual value,
_COMMON = 0.05
# and there is this much first-stage strength for it: four times the rule of thumb for one column.
_STRENGTH_A_COLUMN = 40
_MOST_JOINT = 12
# Stretches that are levelled: short enough to follow waves, and long enough to know what each told.
MOST_STRETCHES, _LEAST_STRETCH = 40, 250


@dataclass(frozen=True)
class Martingale:
    terms: Terms
    features: Features
    x: Table
    varies: bool

    @classmethod
    def fit(cls, samples: Samples, *, varies: bool) -> Martingale:
        """From more than `FIRST_FIT` complete samples."""
        features = Features.fit(samples.covariates)
        x = features.table(samples.covariates)
        return cls(Terms.fit(samples, x, features, varies=varies), features, x, varies)

    @property
    def models(self) -> Models:
        """The latest, to describe users by. They cannot give later users their terms."""
        return Models(self.features, self.terms.latest, self.terms.tally, np.zeros(0), np.zeros(0))

    def levelled(self, samples: Samples) -> Martingale:
        """With each stretch of users counting by their number, whatever its policy could tell."""
        count = len(samples)
        stretch = np.arange(count) * np.clip(count // _LEAST_STRETCH, 1, MOST_STRETCHES) // count
        return self.reweighted(self.levelling(samples, stretch)[stretch])

    def levelling(self, samples: Samples, stretch: Array) -> Array:
        """The factor on the weights of each stretch, given each row's."""
        slope = self.terms.weight * self.terms.latest.uptake.lift(samples, self.x)
        means = np.bincount(stretch, slope) / np.bincount(stretch).clip(1)
        return np.asarray(1 / np.maximum(means / (slope.mean() or np.inf), LEAST_YIELD))

    def reweighted(self, factors: Array) -> Martingale:
        return replace(self, terms=replace(self.terms, weight=self.terms.weight * factors))

    def untreated(self, samples: Samples, effect: float) -> Array:
        """The outcomes less the effect, and less the latest model of the baseline.

        That is without its trees, which fit the users whom they have seen better than the rest.
        """
        latest = self.terms.latest
        effects = self.x @ latest.effect if self.varies else effect
        return np.asarray(samples.outcome - effects * samples.treatment - self.x @ latest.baseline)

    def average(self, enrolled: Covariates) -> Score:
        """The score of the effect, or of its average over the enrolled users."""
        if not self.varies:
            return self.within(slice(None))
        parts = chunks(0, enrolled.count, self.x.shape[1])
        mean = self.x.mean(slice(None))
        if enrolled.count > self.x.shape[0]:
            sums = [self.features(enrolled[rows]).sum(axis=0) for rows in parts]
            mean = np.sum(sums, axis=0) / enrolled.count
        # The users are themselves a sample, so their average effect is uncertain too.
        spread = float((self.x @ self.terms.pilots[-1]).var())
        return self._score(slice(None), mean)._replace(extra_variance=spread)

    def within(self, members: Array | slice) -> Score:
        """The score of the (average) effect among some users."""
        mean = self.x.mean(members) if self.varies else np.eye(self.x.shape[1])[0]
        return self._score(members, mean)

    def on_the_treated(self, treatment: Array) -> Score:
        """The score of the average effect of those who took a binary treatment. It must vary."""
        gram, moments = self.x.products(self.x), self.x.products(treatment)
        chance = self.x @ np.linalg.lstsq(gram, moments, rcond=1e-10)[0]
        score = self._score(slice(None), moments / (treatment.sum() or np.inf))
        return score._replace(weight=score.weight * chance.clip(0, 1))

    def slopes(self, m: Array) -> list[Score]:
        """The scores of the effect's slopes on the columns of `m` after its intercept."""
        if m.shape[1] == 1:
            return []
        inverse = np.linalg.inv(_gram(m))
        projected = self._projected(m)
        scores = []
        for j in range(1, m.shape[1]):
            direction = m @ inverse[:, j] / inverse[j, j]
            treatment = direction * self.terms.treatment
            outcome = (
                self.terms.residual + np.repeat(projected[:, j], self.terms.lengths) * treatment
            )
            scores.append(Score(self.terms.weight * direction, outcome, treatment))
        return scores

    def jointly(self, average: Score, m: Array) -> tuple[list[int], list[Score]]:
        """The average and the main slopes solved together, as their columns and their scores.

        Early pilots are rough, and the kinds of users may change over time. What the pilots missed
        of an effect that is linear in these columns then causes no bias, and its uncertainty enters
        the interval. Each column costs precision, so they are admitted as the data allow. `m` is
        an intercept and columns centred on the enrolled users.
        """
        projected = self._projected(m)
        common = np.array([np.mean(column != np.median(column)) for column in m.T]) >= _COMMON
        weightiest = np.argsort(-np.abs(projected[-1]) * m.std(axis=0), kind="stable")
        most = min(2 + int(average.totals()[0].strength / _STRENGTH_A_COLUMN), _MOST_JOINT)
        columns = [0, *weightiest[common[weightiest]][:most].tolist()]
        m, pilots = m[:, columns], np.repeat(projected[:, columns[1:]], self.terms.lengths, axis=0)
        outcome = average.outcome + weighted_sum(m[:, 1:], pilots) * self.terms.treatment
        slope = (m * (self.terms.weight * self.terms.treatment)[:, None]).T @ m
        if np.linalg.cond(slope) > 1e10:  # A group had no chance at all.
            return [0], [average]
        inverse = np.linalg.inv(slope)
        solution = inverse @ ((self.terms.weight * outcome) @ m)
        residual = outcome - (m @ solution) * self.terms.treatment
        scores = []
        for j, value in enumerate(solution):
            direction = m @ inverse[:, j] / inverse[j, j]
            treatment = direction * self.terms.treatment
            scores.append(
                Score(self.terms.weight * direction, residual + value * treatment, treatment)
            )
        joint = scores[0]._replace(extra_variance=average.extra_variance, unit=self.terms.unit)
        return columns, [joint, *scores[1:]]

    def outcome(self) -> Array:
        """Y~: the outcome less a prediction that ignores the instrument."""
        pilots, lengths = self.terms.pilots, self.terms.lengths
        pilot = np.repeat(pilots[:, 0], lengths)
        if self.varies:
            block = np.repeat(np.arange(len(lengths)), lengths)
            for rows in chunks(0, *self.x.shape):
                pilot[rows] = weighted_sum(self.x[rows], pilots[block[rows]])
        centred: Array = self.terms.residual + pilot * self.terms.treatment
        return centred

    def _projected(self, m: Array) -> Array:
        """(blocks, columns): each pilot's regression on `m`."""
        return self.terms.pilots @ np.linalg.solve(_gram(m), self.x.products(m).T).T

    def _score(self, rows: Array | slice, mean: Array) -> Score:
        pilot, treatment = (
            np.repeat(self.terms.pilots @ mean, self.terms.lengths)[rows],
            self.terms.treatment[rows],
        )
        outcome = self.terms.residual[rows] + pilot * treatment
        return Score(self.terms.weight[rows], outcome, treatment, unit=self.terms.unit[rows])


def _gram(m: Array) -> Array:
    """A modifier may be constant within one block, which then says nothing of its slope."""
    return np.asarray(m.T @ m + 1e-10 * len(m) * np.eye(m.shape[1]))
