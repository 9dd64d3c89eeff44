"""Are the events of ids that were never assigned those of strangers, or of our own users?

docs/explanation/audit.md gives the evidence in words. Where there is none either way, it says so.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base.ids import form_of
from ..._models.data.samples import Array
from .losses import CLEAR, DeadLetters

# Strangers show in both feeds. One in which they are this many times rarer does not have them.
_ONE_SIDED = 10.0
# Events, before their number or their absence says anything.
_ENOUGH = 10
# How far a count may be from the users without a value, and still be taken for theirs.
_FIT = 0.1


class Unknown(NamedTuple):
    """Each has a flag for every doubt about one value."""

    matched: Array
    """Those that are of the enrolled user whom they match."""
    ours: Array
    """Those that are of enrolled users, though nobody knows which."""
    unclear: Array
    why: str
    """The evidence that some are ours."""


def whose(name: str, dead_letters: Mapping[str, DeadLetters], told: str) -> Unknown:
    """`told` is the experiment's `unknown_users`."""
    own = dead_letters[name]
    is_same, nobody = own.match == "same", np.zeros(len(own.match), bool)
    if told == "strangers":
        return Unknown(is_same, nobody, nobody, "")
    matched, reasons = is_same | (own.match == "respelt"), []
    is_namesake, rest = own.match == "namesake", (own.match == "none") & own.is_in_time
    shared = _namesakes_are_one_user(own, is_namesake)
    if shared or told == "ours":
        matched |= is_namesake
    elif shared is None:
        rest |= is_namesake & own.is_in_time
    if (matched & ~is_same).any():
        form = form_of(own.traces.unit_id[matched & ~is_same][0])  # A verdict may outlast a user.
        reasons.append(
            f"Ids of the form {form!r} are those of enrolled users, written another way."
        )
    if told == "ours":
        return Unknown(matched, rest, nobody, " ".join(reasons))
    ours, unclear = nobody.copy(), nobody.copy()
    for is_usual in (True, False):
        group = rest & (own.traces.is_usual == is_usual)
        size = own.sizes()[group] @ own.weight[group]
        if not 0 < size <= (1 + 2 * _FIT) * own.lacking * own.typical:
            continue  # They are more than our users can have lost.
        is_alone = _is_one_sided(name, dead_letters, is_usual)
        if reason := _why_ours(own, own.weight[group].sum(), is_usual, is_alone):
            ours |= group
            reasons.append(reason)
        elif is_alone or not is_usual:
            unclear |= group
    return Unknown(matched, ours, unclear, " ".join(reasons))


def _namesakes_are_one_user(own: DeadLetters, is_namesake: Array) -> bool | None:
    """A stranger's namesake has the value as often as anybody. None if that cannot be told."""
    has_value = own.has_value(is_namesake)
    chance = len(own.sent) / max(len(own.sent) + own.lacking, 1)
    users = len(np.unique(own.row[is_namesake]))
    if users * min(chance, 1 - chance) < _ENOUGH + CLEAR:
        return None
    # Strangers' numbers may cover only the first of our users, who can differ by a third.
    allowed = CLEAR * math.sqrt(chance * (1 - chance) / users) + min(chance, 1 - chance) / 3
    return bool(abs(has_value.mean() - chance) > allowed)


def _is_one_sided(name: str, dead_letters: Mapping[str, DeadLetters], is_usual: bool) -> bool:
    """Whether ids of this kind send the value, but not the treatment or the outcome beside it."""

    def users(one: DeadLetters) -> float:
        """As many as would send that much, were they like ours."""
        group = (one.match != "same") & one.is_in_time & (one.traces.is_usual == is_usual)
        return float(one.sizes()[group] @ one.weight[group]) / one.typical

    own, other = dead_letters[name], dead_letters["outcome" if name == "treatment" else "treatment"]
    expected = users(own) * len(other.sent) / max(len(own.sent), 1)
    return expected >= _ENOUGH and _ONE_SIDED * users(other) < expected


def _why_ours(own: DeadLetters, events: float, is_usual: bool, is_alone: bool) -> str:
    # Users whose window is open may have lost it too, or may have yet to send it.
    fits = (1 - _FIT) * own.overdue < events < (1 + _FIT) * min(own.lacking, 2 * own.overdue)
    if own.reports_everybody and own.overdue >= _ENOUGH and fits:
        return "Unknown ids sent it just as often as enrolled users lack it."
    if is_alone and not len(own.sent) and events >= _ENOUGH:
        return "It comes only for unknown ids."
    # A feed of all customers' orders is common, and one of all treatments without it is not.
    if is_alone and (own.name == "treatment" or not is_usual):
        kind = "Unknown ids" if is_usual else "Ids of another form than the enrolled ones"
        other = "an outcome" if own.name == "treatment" else "a treatment"
        return f"{kind} sent it, and hardly ever {other}, as strangers would."
    return ""
