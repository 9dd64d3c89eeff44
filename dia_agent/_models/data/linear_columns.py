"""Covariates as a linear model takes them: standardized numbers and dummies, of full rank."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..._results.findings import Finding, warning
from .samples import Array, Categories, Covariates, chunks

# Dummies are dense columns, so this bounds the memory of a fit.
MOST_LEVELS = 200


class Term(NamedTuple):
    """One column: (value - centre) / scale."""

    covariate: str
    kind: Literal["number", "missing", "level"]
    level: str | None = None
    centre: float = 0.0
    scale: float = 1.0
    """Only a number has one."""

    @property
    def share(self) -> float:
        """Of the users that a dummy marks, when it was fitted; 1 for a number."""
        return 1.0 if self.kind == "number" else self.centre

    @property
    def name(self) -> str:
        if self.kind == "number":
            return self.covariate
        return f"{self.covariate}={'(missing)' if self.level is None else self.level}"

    def values(self, covariates: Covariates) -> Array:
        """The centred column. A missing number takes the mean; a flag of its own marks it."""
        if self.kind == "level":
            raw = covariates.categories(self.covariate).equals(self.level)
        elif self.kind == "missing":
            raw = np.isnan(covariates.numbers(self.covariate))
        else:
            raw = covariates.numbers(self.covariate)
        column: Array = raw - self.centre
        if self.kind == "number":
            column /= self.scale
            column[np.isnan(column)] = 0
        return column


@dataclass(frozen=True)
class LinearColumns:
    terms: tuple[Term, ...]
    findings: tuple[Finding, ...]
    """They name each column left out, and why."""

    @classmethod
    def fit(cls, covariates: Covariates, least: int = 1) -> LinearColumns:
        """A dummy needs `least` users, or they are pooled with the reference."""
        terms: list[Term] = []
        reasons = []
        for name in covariates.columns:
            own = _terms(name, covariates)
            rare = [term for term in own if term.share * covariates.count < least - 0.5]
            if rare:
                own = [term for term in own if term not in rare]
                names = ", ".join(repr(term.name) for term in rare[:5]) + ", ..." * (len(rare) > 5)
                reasons.append(f"Too few users have {names} for an effect of their own.")
            terms += own[: MOST_LEVELS - 1]
            if not (own or rare) and covariates.count > 1:
                reasons.append(f"Covariate {name!r} is constant, so it was left out.")
            elif len(own) >= MOST_LEVELS:
                reasons.append(
                    f"Covariate {name!r} has {len(own) + 1:,} categories; those after the "
                    f"{MOST_LEVELS} most frequent were pooled with the first."
                )
        everything = cls(tuple(terms), ())
        gram = np.zeros((len(terms), len(terms)))
        for rows in chunks(0, covariates.count if terms else 0, len(terms) + 1):
            columns = everything(covariates[rows])
            gram += columns.T @ columns
        keep = _independent(gram)
        reasons += [
            f"Covariate {term.name!r} is collinear with those before it, so it was left out."
            for index, term in enumerate(terms)
            if index not in keep and covariates.count > len(terms) + 1
        ]
        findings = tuple(warning("covariate_left_out", reason) for reason in reasons)
        return cls(tuple(terms[index] for index in keep), findings)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    def centred_on(self, covariates: Covariates) -> LinearColumns:
        shifts = [term.scale * float(term.values(covariates).mean()) for term in self.terms]
        pairs = zip(self.terms, shifts, strict=True)
        return replace(self, terms=tuple(t._replace(centre=t.centre + s) for t, s in pairs))

    def __call__(self, covariates: Covariates, *, intercept: bool = False) -> Array:
        columns = np.ones((intercept + len(self.terms), covariates.count))
        for index, term in enumerate(self.terms, intercept):
            columns[index] = term.values(covariates)
        return columns.T


def _terms(name: str, covariates: Covariates) -> list[Term]:
    column = covariates.columns[name]
    if isinstance(column, Categories):
        others = column.by_frequency()[1:]  # The most frequent level is the reference.
        return [Term(name, "level", level, count / covariates.count) for level, count in others]
    known = column[~np.isnan(column)]
    terms = []
    if len(known) and known.min() < known.max():
        terms.append(Term(name, "number", None, float(known.mean()), float(known.std())))
    if 0 < len(known) < len(column):
        terms.append(Term(name, "missing", None, 1 - len(known) / len(column)))
    return terms


def _independent(gram: Array) -> list[int]:
    """The columns that those before them do not determine, by Gaussian elimination."""
    rest, keep = gram.copy(), []
    for index in range(len(gram)):
        if rest[index, index] > 1e-10 * gram[index, index]:
            keep.append(index)
            rest -= np.outer(rest[index], rest[index] / rest[index, index])
    return keep
