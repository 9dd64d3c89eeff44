"""Whether erasures depend on the nudge. Users who ask to be erased are seldom average ones."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._base.values import DAY
from ..._data.selection import Selection
from ..._inference.result.advice import ALARM
from ..._log.read.snapshot import Snapshot
from ..._models.data.samples import Array
from ..._results.findings import Finding, warning
from .sensitivity import Sensitivity, graded


def erasures(data: Snapshot, selection: Selection) -> tuple[Array, Array]:
    """(K,) each: the erased users, and how many there would be if the nudge did not matter."""
    places = {name: z for z, name in enumerate(data.experiment.instruments)}
    counts = np.zeros((2, len(places)))
    ends = (np.array([one.day for one in data.erasures]) + 1) * DAY - 1e-3
    for one, is_in_time in zip(data.erasures, selection.is_in_time(ends, DAY), strict=True):
        if is_in_time and one.instrument not in selection.without:
            counts[:, places[one.instrument]] += one.users, one.expected
    users, expected = counts
    return users, expected * users.sum() / (expected.sum() or 1)


def imbalance(
    data: Snapshot, users: Array, expected: Array, sensitivity: Sensitivity
) -> list[Finding]:
    total, control = int(users.sum()), data.enrolled.nudges.control
    if not total:
        return []
    # With unequal probabilities the counts vary less than a binomial's: this is cautious.
    chance = (expected / total).clip(0, 1)
    tails = special.bdtr(users, total, chance), special.bdtrc(users - 1, total, chance)
    # Nudges that annoy show most in the control's lack, so it has half of the error rate.
    tests = np.full(len(users), np.count_nonzero(expected) * (1 + (control is not None)))
    if control is not None:
        tests[control] = 2
    p_value = float((2 * np.minimum(*tails) * tests).min())
    if p_value >= ALARM:
        return []
    instrument, values = data.enrolled.instrument, data.values[sensitivity.name].final
    weighted = np.bincount(instrument, sensitivity.influence != 0, len(users))
    influence = np.bincount(instrument, sensitivity.influence, len(users)) / np.maximum(weighted, 1)
    values = values[sensitivity.influence != 0]
    farthest = np.abs(values - values.mean()).max() if len(values) else 0.0
    shift = np.abs((users - expected) * influence).sum() * farthest / sensitivity.std_error
    worst = int(((users - expected) / np.sqrt(expected + 1)).argmax())
    name = data.experiment.instruments[worst]
    text = (
        f"Erasures depend on the nudge (p = {p_value:.1g}): {users[worst]:,.0f} of {total:,} "
        f"erased users had {name!r}, where about {expected[worst]:,.0f} were expected. Those who "
        "are left may differ between the nudges. Name such a nudge in `without`. If all of them "
        "drive users away, mend that, and keep the users from the next day on with `since`."
    )
    return graded(warning("erasures_by_nudge", text), float(shift), share=1)
