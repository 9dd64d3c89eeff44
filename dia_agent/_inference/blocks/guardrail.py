"""A guardrail's sums, block by block."""

from __future__ import annotations

import numpy as np

from ..._models.data.samples import Array, Samples
from ..effects.guardrails import GuardrailSums, Scaling
from .layout import Track, Users


class GuardrailTrack(Track[Scaling, GuardrailSums]):
    """Its users have the metric as their outcome, and it is known for all of them."""

    # The cap goes by the third largest, which among fewer would cut into the ordinary values.
    least_unusual = 30

    def __init__(self, arrival: Array, values: Array) -> None:
        """Of all users. A sample could miss every one of a few refunds, and so their scale."""
        super().__init__()
        usual = np.median(values) if len(values) else 0
        self._unusual = arrival[values != usual][: self.least_unusual].copy()

    def wanted(self) -> Array | None:
        sample = super().wanted()
        if sample is None or self._frame is None:
            return sample
        return np.union1d(sample, self._unusual)  # The first sample was too poor.

    def _fit(self, users: Samples) -> Scaling:
        return Scaling.fit(users)

    def _reduce(
        self, span: range, users: Samples, arrival: Array, earlier: Users | None
    ) -> GuardrailSums:
        return GuardrailSums.of(users, self.frame.parts)
