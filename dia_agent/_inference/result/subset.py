"""An estimate on what is left once an analyst has set some data aside, and what it says of that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.display import number
from ..._data.selection import Selection
from ..._models.data.samples import Array
from ..._results.findings import note
from ..intervals.outlook import Horizon
from .estimate import Estimate, with_findings


def horizon_among(horizon: Horizon, rows: Array, users: int, first: int = 0) -> Horizon | None:
    """The planned end, counted in these `rows` of the `users` so far, which start at `first`."""
    to_come = max(horizon.users - users, 0) * (len(rows) / (users - first) if users > first else 1)
    planned = int(np.searchsorted(rows, horizon.users)) + round(to_come)
    return horizon._replace(users=planned) if planned else None


def with_what_was_set_aside(
    result: Estimate, selection: Selection, cap: float | None, kept: int, users: int
) -> Estimate:
    """`cap` is the definition's own, if that was fixed beforehand."""
    findings = selection.findings(kept, users)
    if cap is not None and selection.cap is None:
        findings.append(note("value_capped", f"Values above {number(cap, 6)} count as that much."))
    result = replace(result, _caveats=(*result._caveats, *(one.message for one in findings)))
    return with_findings(result, *result.findings, *findings)
