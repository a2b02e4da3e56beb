"""Whitening, and how many canonical correlations stand above noise."""

import numpy as np

from xkoopman.numerics.arrays import NULL_VARIANCE, Array, adjoint, inverse_root, outer
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.window import Part


def whitener(moments: Moments, part: Part) -> Array:
    """The matrix T for which T* `part` is orthonormal. Null directions get zero columns."""
    scale = moments.unit_scale(part)
    variances, directions = np.linalg.eigh(moments.gram(part, part) * outer(scale, scale))
    floor = NULL_VARIANCE * np.maximum(variances[:, -1:], 1)
    return np.asarray(scale[..., None] * directions * inverse_root(variances, floor)[:, None])


def dimensions(whitening: Array) -> Array:
    """How many directions a whitener keeps."""
    return np.asarray(np.count_nonzero(whitening.any(axis=1), axis=1))


def noise_edge(rows: Array | int, other_rows: Array | int, count: Array) -> Array:
    """The canonical correlation that noise alone exceeds about once in a hundred records.

    For few rows this is near (sqrt(rows) + sqrt(other_rows)) / sqrt(count). Wachter's form,
    used here, stays below 1. The margin covers the scatter of the largest value, which the
    repeated entries of a Hankel matrix widen.
    """
    samples = np.maximum(count, 1)
    angle = sum(np.arcsin(np.sqrt(np.minimum(size / samples, 1))) for size in (rows, other_rows))
    angle = 1.12 * angle + 0.5 / np.sqrt(samples)
    # Noise-free dynamics correlate perfectly, and must pass however short the record is.
    return np.asarray(np.minimum(np.sin(np.minimum(angle, np.pi / 2)), 1 - 1e-7))


def count_above_noise(gram: Array, left: Array, right: Array, count: Array) -> Array:
    """Count the canonical correlations of `gram`, given each side's whitener, above the edge."""
    correlations = np.linalg.svd(adjoint(left) @ gram @ right, compute_uv=False)
    edge = noise_edge(dimensions(left), dimensions(right), count)
    return np.asarray(np.count_nonzero(correlations > edge[:, None], axis=1))
