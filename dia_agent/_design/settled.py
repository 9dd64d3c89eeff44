"""The users whose treatments a redesign may learn from.

Without a window, those who take the treatment often report sooner than those who do not. Among the
latest users the known treatments are then too high, which would flatter the nudges in favour and
so keep them there. Those users are left out until they have reported like the earlier ones.
"""

from __future__ import annotations

import numpy as np

from .._models.data.samples import Array

# The earliest users, this share of those up to the last report, show how many never report.
_EARLIEST_SHARE = 0.2
# A stretch is unsettled if this many more of its users are missing. That overstates an uptake of
# 0.3 by at most a point.
_MARGIN = 0.03


def settled_rows(treatment: Array) -> Array:
    """Those with a known treatment, up to where the share that is unknown begins to rise."""
    known = np.flatnonzero(~np.isnan(treatment))
    if len(known) in (0, len(treatment)):
        return known
    missing = np.isnan(treatment[: known[-1] + 1])
    earliest = missing[: int(_EARLIEST_SHARE * len(missing)) + 1]
    usual = earliest.mean() + 2 * earliest.std() / np.sqrt(len(earliest))
    last = np.argmax(np.cumsum(usual + _MARGIN - missing))
    return known[known <= last]
