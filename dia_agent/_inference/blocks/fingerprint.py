"""Whether the users behind a stored model are still about as they were."""

from __future__ import annotations

from dataclasses import dataclass
from zlib import crc32

import numpy as np

from ..._models.data.samples import Array, Samples
from .layout import rank

# Of the users, and of their values' spread. A stale model costs width, never validity, and one
# that is this stale costs next to none.
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Fingerprint:
    moments: Array
    """(3, 3): the products of 1, the treatment and the outcome, over the users with a score."""
    weights: Array
    """(K,): the sums of their weights, whose sign all blocks must share."""
    checksum: float
    """Any change to any user changes it."""

    @classmethod
    def of(cls, enrolled: Samples, arrival: Array, rows: Array, weight: Array) -> Fingerprint:
        """These `rows` have a score."""
        values = np.array([np.ones(len(enrolled)), enrolled.treatment, enrolled.outcome])
        weights = np.bincount(enrolled.instrument[rows], weight, len(enrolled.instruments))
        checksum = crc32((np.nan_to_num(values, nan=np.pi) * rank(arrival)).tobytes())
        return cls(values[:, rows] @ values[:, rows].T, weights, float(checksum))

    @property
    def users(self) -> int:
        return int(self.moments[0, 0])

    def is_near(self, other: Fingerprint) -> bool:
        (mean, covariance), (other_mean, other_covariance) = self._spread(), other._spread()
        deviation = np.sqrt(np.abs(covariance.diagonal()))
        return bool(
            abs(self.users - other.users) <= _TOLERANCE * self.users
            and (abs(mean - other_mean) <= _TOLERANCE * deviation).all()
            and (
                abs(covariance - other_covariance)
                <= 2 * _TOLERANCE * np.outer(deviation, deviation)
            ).all()
            and self.weights @ other.weights >= 0
        )

    def _spread(self) -> tuple[Array, Array]:
        means = self.moments / max(self.users, 1)
        return means[0, 1:], means[1:, 1:] - np.outer(means[0, 1:], means[0, 1:])
