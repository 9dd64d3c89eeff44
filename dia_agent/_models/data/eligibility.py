"""Which instruments a user may get tells something about them, as a covariate does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .samples import Array, Rows, Samples, chunks, spaced

_MOST_FLAGS, _PROBED = 16, 2_000
# A flag that changes less often from one user to the next marks a time, such as a pause.
_LEAST_CHANGES = 10
# So does a run of equal flags that is this many times the median run: by chance, one in a billion.
_LONG_RUN = 30


def with_eligibility(samples: Samples, eligible: Callable[[Rows], Array]) -> Samples:
    """`eligible` gives (rows or 1, K) flags. Of instruments that go together, one is kept."""
    probe = eligible(spaced(len(samples), _PROBED))
    probe = probe[probe.sum(axis=1) > 1]  # The others are in no comparison.
    changes = np.count_nonzero(probe[1:] != probe[:-1], axis=0)
    varying = [z for z in np.argsort(-changes, kind="stable") if changes[z] >= _LEAST_CHANGES]
    distinct = {probe[:, z].tobytes(): int(z) for z in reversed(varying)}
    chosen = sorted(distinct.values(), key=lambda z: -changes[z])[:_MOST_FLAGS]
    if not chosen:
        return samples
    parts = chunks(0, len(samples), len(samples.instruments))
    flags = np.concatenate([eligible(rows)[:, chosen] for rows in parts])
    known = dict(zip(chosen, map(_without_pauses, flags.T), strict=True))
    return replace(samples, covariates=replace(samples.covariates, eligible=known))


def _without_pauses(flags: Array) -> Array:
    """While an instrument was paused or yet to be added, users have the others' mean flag."""
    run = np.append(0, np.cumsum(flags[1:] != flags[:-1]))
    lengths, values = np.bincount(run), np.bincount(run, flags) > 0
    usual = np.array([np.median(lengths[values == value]) for value in (False, True)])
    is_known = (lengths < _LONG_RUN * usual[1 * values])[run]
    return np.where(is_known, flags, flags[is_known].mean())
