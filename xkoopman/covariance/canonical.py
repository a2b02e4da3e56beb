"""Canonical correlation analysis: whitening, and what stands above noise.

With T and T' the whiteners of two parts a and b, their canonical correlations are the singular
values of T* gram(a, b) T'.
"""

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import NULL_VARIANCE, Array, adjoint, inverse_root, outer
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.window import Part


def whitener(moments: Moments, part: Part) -> Array:
    """Return the matrix T for which T* `part` is orthonormal; null directions get zeros."""
    scale = moments.unit_scale(part)
    variances, directions = np.linalg.eigh(moments.covariance(part) * outer(scale, scale))
    floor = moments.least_variance * np.maximum(variances[:, -1:], 1)
    return np.asarray(scale[..., None] * directions * inverse_root(variances, floor)[:, None])


def given_forcing(moments: Moments, start: int) -> Moments:
    """Return the partial moments, with the forcing U from a position on regressed out.

    They are the Schur complement gram(a, b) - gram(a, U) gram(U, U)⁺ gram(U, b).
    """
    if not moments.window.forcings:
        return moments
    inputs = moments.window.inputs(start, moments.window.span)
    return moments.less(moments.gram(moments.everything, inputs) @ whitener(moments, inputs))


def dimensions(whitening: Array) -> Array:
    """Return how many directions a whitener keeps."""
    return np.asarray(np.count_nonzero(whitening.any(axis=1), axis=1))


def noise_edge(moments: Moments, size: Array | int, other_size: Array | int) -> Array:
    """Return the canonical correlation that noise alone exceeds about once in a hundred records.

    For small parts this is near (sqrt(size) + sqrt(other_size)) / sqrt(count). Wachter's form,
    used here, stays below 1.
    """
    samples = np.maximum(moments.count / moments.oversampling, 1)
    angle = sum(np.arcsin(np.sqrt(np.minimum(each / samples, 1))) for each in (size, other_size))
    features = np.maximum(np.minimum(size, other_size) / (moments.window.delays + 1), 1)
    angle = angle * (thresholds.EDGE_MARGIN + thresholds.HANKEL_MARGIN * features ** (-2 / 3))
    # Noise-free dynamics correlate perfectly, and must pass however short the record is.
    return np.asarray(np.minimum(np.sin(np.minimum(angle, np.pi / 2)), 1 - 1e-7))


def count_above_noise(moments: Moments, gram: Array, left: Array, right: Array) -> Array:
    """Count the canonical correlations of `gram`, given each side's whitener, above the edge."""
    correlations = np.linalg.svd(adjoint(left) @ gram @ right, compute_uv=False)
    edge = noise_edge(moments, dimensions(left), dimensions(right))
    return np.asarray(np.count_nonzero(correlations > edge[:, None], axis=1))


def stand_above_noise(moments: Moments, left: Array) -> Array:
    """Return whether each amplitude `left` @ f correlates with the dual beyond chance.

    Without a dual, the next sample takes its place.
    """
    window = moments.window
    instrument = window.dual if window.has_dual else window.samples(window.span - 1, window.span)
    whitening = whitener(moments, instrument)[0]
    # One phase of an oscillation may be clear while the other hides in the noise.
    weights = np.stack([left.real, left.imag], axis=1) if moments.is_real else left[:, None]
    variances, phases = np.linalg.eigh(weights @ moments.covariance(window.now) @ adjoint(weights))
    weights = inverse_root(variances, NULL_VARIANCE)[..., None] * adjoint(phases) @ weights
    correlations = weights @ (moments.gram(window.now, instrument)[0] @ whitening)
    edge = noise_edge(moments, window.now.size, dimensions(whitening[None]))
    return np.asarray(np.linalg.svd(correlations, compute_uv=False)[:, 0] > edge)
