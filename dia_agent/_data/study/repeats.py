"""Users who are in the data more than once. Counted as independent, they narrow the interval."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.errors import InputError
from ..._models.data.samples import Array, Samples
from ..._results.findings import Finding, warning
from ..files.roles import Roles

# An id on more rows than both of these is a placeholder, such as "guest" or "redacted".
_PLACEHOLDER_SHARE, _LEAST_PLACEHOLDER = 0.1, 20


def repeated_users(
    samples: Samples, users: Array, roles: Roles
) -> tuple[Samples, Array, list[Finding]]:
    """The samples, which rows to keep, and a warning. `users` are codes, with -1 for no id."""
    count = len(samples)
    sizes = np.bincount(users + 1)[users + 1]
    has_no_id = (users < 0) | (sizes > max(_PLACEHOLDER_SHARE * count, _LEAST_PLACEHOLDER))
    users = np.where(has_no_id, users.max(initial=0) + 1 + np.arange(count), users)
    repeats = count - np.count_nonzero(np.bincount(users))
    kept = np.ones(count, bool)
    found = f"{repeats:,} rows repeat a user of column {roles.user!r}"
    if not repeats or (roles.cluster is not None and not roles.is_export):
        return samples, kept, []
    if not roles.is_export:  # They may be a panel, so they stay.
        text = f"{found}. All were kept, and the errors are clustered by user."
        return replace(samples, cluster=users), kept, [warning("users_repeated", text)]

    # A log has one row a user. Of overlapping exports, the later one knows more.
    order = np.lexsort((samples.is_complete(), users))
    is_repeat = users[order][1:] == users[order][:-1]
    if (is_repeat & (np.diff(samples.instrument[order]) != 0)).any():
        raise InputError(
            f"{found} with another instrument, so they are not from one experiment: "
            "analyze each export by itself"
        )
    kept[order[:-1][is_repeat]] = False
    text = f"{found}. Each user's last complete row was kept."
    return samples, kept, [warning("users_repeated", text)]


def looks_doubled(outcome: Array) -> list[Finding]:
    """Without ids: many different outcomes, each only a few times, yet hardly one just once."""
    counts = np.unique(outcome[~np.isnan(outcome)], return_counts=True)[1]
    # By chance, values that occur three times on average would occur just once 15% of the time.
    if len(counts) < 100 or counts.mean() > 3.5 or np.mean(counts == 1) > 0.01:
        return []
    text = (
        "Nearly every outcome occurs more than once, as if the rows had been repeated, which makes "
        "the interval too narrow. Keep one row a user, or name the users' ids as the cluster."
    )
    return [warning("rows_doubled", text)]
