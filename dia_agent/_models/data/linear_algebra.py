"""Dense linear algebra for columns whose scales differ by many orders, or which are collinear."""

from __future__ import annotations

import numpy as np

from .samples import Array


class NotFiniteError(ArithmeticError):
    """An estimator gave a prediction or a derivative that is infinite or NaN."""


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise NotFiniteError
    return values


def inverse(matrix: Array) -> Array:
    """Of (..., R, R) matrices, after scaling each to a unit diagonal."""
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) + 1e-300)
    scales = scale[..., :, None] * scale[..., None, :]
    result: Array = np.linalg.inv(matrix / scales + 1e-13 * np.eye(matrix.shape[-1])) / scales
    return result


def orthonormal(columns: Array, least: float) -> Array:
    """A basis of the directions in which (n, d) columns have a squared norm above `least`."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > max(least, 1e-12 * values.max(initial=0))
    basis: Array = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    return basis


def main_directions(gradients: Array, penalty: Array, most: int) -> Array:
    """(P, R): up to `most` directions of the parameters, in which data outweigh the penalty most.

    Each moves the (n, P) `gradients` by a unit length.
    """
    whitening = penalty**-0.5
    _, lengths, rows = np.linalg.svd(gradients * whitening, full_matrices=False)
    # Below a tenth, the data bring under 1% of what the penalty does.
    count = np.clip(np.count_nonzero(lengths > max(0.1, 1e-13 * lengths[0])), 1, most)
    directions: Array = whitening[:, None] * rows[:count].T / (lengths[:count] + 1e-300)
    return directions


def square_root(covariance: Array) -> Array:
    """(R, R), which times its transpose gives the covariance."""
    scale = np.sqrt(covariance.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root: Array = scale[:, None] * vectors * np.sqrt(values.clip(0))
    return root


def dispersion(squares: Array, curvature: Array) -> float:
    """The variance of a loss's gradient over its curvature, from their diagonals: the noise.

    A penalty, read as a prior, adds this times itself to the gradient's variance.
    """
    known = curvature > 0
    return float(np.median(squares[known] / curvature[known])) if known.any() else 1.0
