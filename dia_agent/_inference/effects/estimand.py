"""Whose effect the estimate is: which nudges it rests on, and what it compares them with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ..._models.data.samples import Array, Samples, by_arm
from ..._results.findings import Finding, note
from ..result import advice
from ..sums import Weighted

# The instruments that together have this much of a side's weight stand for that side.
_MOST = 0.8
# A sentence can name so many.
_NAMED = 3


@dataclass(frozen=True)
class Sides:
    """(2, K) each, for the positive weights and then for the size of the negative ones."""

    weights: Annotated[Array, Weighted(1)]
    treatments: Annotated[Array, Weighted(1)]
    """The sums of weight * A~."""

    @classmethod
    def of(cls, samples: Samples, weight: Array, treatment: Array) -> Sides:
        sides, arms = np.array([weight, -weight]).clip(0).T, len(samples.instruments)
        sums = (
            by_arm(samples.instrument, one, arms).T for one in (sides, sides * treatment[:, None])
        )
        return cls(*sums)

    @property
    def sign(self) -> float:
        """The weights times this are positive under the instruments that raise uptake."""
        return float(np.sign(self.treatments[0].sum() - self.treatments[1].sum()))


class Estimand(NamedTuple):
    among: str
    parts: list[float]
    """Each instrument's share of the moved users."""
    sentences: list[str]
    findings: list[Finding]


def estimand(sides: Sides, samples: Samples, among: str) -> Estimand:
    """Of the `samples`, only the instruments count."""
    names, order = samples.instruments, slice(None, None, int(sides.sign) or 1)
    (raising, lowering), (raised, lowered) = sides.weights[order], sides.treatments[order]
    if samples.instrument_columns is not None or not (
        sides.sign and raising.any() and lowering.any()
    ):
        return Estimand(among, [math.nan] * len(names), [], [])
    moved = raised - raising * lowered.sum() / lowering.sum()
    parts = moved / (moved.sum() or np.inf)
    leading, sentences = _leading(parts), []
    is_even = len(leading) == len(names) - 1 > 1
    if among == advice.MOVED and len(leading) <= _NAMED and not is_even:
        among = f"the users whom {listed(names, leading)} move{'s' * (len(leading) == 1)}"
    elif among == advice.MOVED and not is_even:
        share = parts[leading].sum()
        sentences.append(f"{listed(names, leading)} have {min(share, 1):.0%} of the weight.")
    findings = _comparison(samples, leading, lowering / lowering.sum())
    sentences += [one.message.partition(_REMEDY)[0] for one in findings]
    return Estimand(among, parts.tolist(), sentences, findings)


_REMEDY = " If they reach"


def _comparison(samples: Samples, leading: list[int], references: Array) -> list[Finding]:
    """Two channels that reach different users give no average of anybody's effect."""
    names, control = samples.instruments, samples.nudges.control
    if control is not None and references[control] >= 0.5:
        return []
    against = _leading(references)
    higher, lower = listed(names, leading), listed(names, against)
    if set(leading) & set(against):  # Their roles differ from user to user.
        higher, lower = "each user's stronger nudges", "their weaker ones"
    text = (
        f"this compares {higher} with {lower}, and assumes that nobody takes more of the treatment "
        f"under the latter.{_REMEDY} different users, even the sign can be wrong"
    )
    if control is None:
        remedy = "add a control, which is no nudge at all, or declare the one that you have"
        return [note("no_control", f"With no control declared, {text}: {remedy}.")]
    remedy = f"pause the nudges that stand in for {names[control]!r}"
    return [note("control_replaced", f"Nudges have taken the control's place: {text}: {remedy}.")]


def _leading(parts: Array) -> list[int]:
    order = np.argsort(-parts, kind="stable")
    return list(order[: 1 + int(np.argmax(parts[order].cumsum() >= _MOST))])


def listed(names: tuple[str, ...], chosen: list[int]) -> str:
    words = [repr(names[z]) for z in chosen[:_NAMED]]
    words += [f"{len(chosen) - _NAMED} more"] * (len(chosen) > _NAMED)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
