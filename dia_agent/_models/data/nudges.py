"""What is known of the instruments before any user: which is no nudge, and which are alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

# Of the features. A fit costs K times its square, and a few hundred nudges cannot teach more.
_MOST_COMPONENTS = 64


@dataclass(frozen=True)
class Nudges:
    control: int | None = None
    features: NDArray[np.float64] | None = None
    """(K, components), centred, with a mean squared norm of 1. The control's row is zero."""
    may_be_alike: bool = False
    """Whether the prior has a spike where all nudges have one uptake."""

    def only(self, kept: Sequence[bool]) -> Nudges:
        has_control = self.control is not None and kept[self.control]
        return replace(
            self,
            control=sum(kept[: self.control]) if has_control else None,
            features=None if self.features is None else self.features[list(kept)],
        )

    @classmethod
    def of(
        cls,
        instruments: Sequence[str],
        control: str | None,
        features: Mapping[str, Sequence[float]],
    ) -> Nudges:
        """Each feature is standardized, so its unit does not matter."""
        index = None if control is None else list(instruments).index(control)
        nudges = [z for z in range(len(instruments)) if z != index]
        if not features:
            return cls(index)
        values = np.array([features[instruments[z]] for z in nudges], float)
        values = values[:, np.ptp(values, axis=0) > 0]
        if not values.size:
            return cls(index)
        values = (values - values.mean(axis=0)) / values.std(axis=0)
        vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
        kept = min(int((sizes > 1e-9 * sizes[0]).sum()), _MOST_COMPONENTS)
        components = np.zeros((len(instruments), kept))
        components[nudges] = vectors[:, :kept] * sizes[:kept]
        return cls(index, components / np.sqrt((components**2).sum() / len(nudges)))
