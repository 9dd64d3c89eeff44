"""Whose effect the estimate is: which nudges it rests on, and what it compares them with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._models.data.samples import Array, Samples
from ..._results.findings import Finding, note
from ..result import advice
from ..result.estimate import Estimate, with_findings

# The instruments that together have this much of a side's weight stand for that side.
_MOST = 0.8
# A sentence can name so many.
_NAMED = 3


def with_estimand(result: Estimate, samples: Samples, weight: Array, treatment: Array) -> Estimate:
    """`weight` is positive under the instruments that raise uptake. `treatment` is A~."""
    names, z = samples.instruments, samples.instrument
    raising, lowering = weight.clip(0), -weight.clip(max=0)
    if samples.instrument_columns is not None or not (raising.any() and lowering.any()):
        return result
    moved = raising * (treatment - np.average(treatment, weights=lowering))
    parts = np.bincount(z, moved, len(names)) / (moved.sum() or np.inf)
    summaries = zip(result.diagnostics.instruments, parts.tolist(), strict=True)
    instruments = tuple(replace(summary, weight=part) for summary, part in summaries)
    leading, references = _leading(parts), np.bincount(z, lowering, len(names)) / lowering.sum()

    among, sentences = result.among, []
    is_even = len(leading) == len(names) - 1 > 1
    if among == advice.MOVED and len(leading) <= _NAMED and not is_even:
        among = f"the users whom {listed(names, leading)} move{'s' * (len(leading) == 1)}"
    elif among == advice.MOVED and not is_even:
        share = parts[leading].sum()
        sentences.append(f"{listed(names, leading)} have {min(share, 1):.0%} of the weight.")
    findings = _comparison(samples, leading, references)
    sentences += [one.message.partition(_REMEDY)[0] for one in findings]
    diagnostics = replace(result.diagnostics, instruments=instruments)
    result = replace(result, among=among, diagnostics=diagnostics, _caveats=tuple(sentences))
    return with_findings(result, *result.findings, *findings)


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
