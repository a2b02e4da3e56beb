"""Filters from a window of samples to the state, estimated from the moments.

The filter that forecasts start from is a Wiener filter: the regression of later samples on the
latest ones, which weighs each sample by its noise.
"""

import numpy as np

from xkoopman.arrays import Array, adjoint, diagonal
from xkoopman.covariance.canonical import whitener
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.window import Part
from xkoopman.statespace.filters import WindowFilter


def eigenfunction_filter(moments: Moments, left: Array, is_imputed: bool) -> WindowFilter:
    """Return the filter from f(t) to the eigenfunctions that have these `left` eigenvectors."""
    now = moments.window.now
    return _as_filter(left, -left @ moments.mean(now)[0], moments, now, is_imputed)


def state_filter(moments: Moments, to_state: Array) -> WindowFilter:
    """Return the filter from the latest samples, up to x(t), to `to_state` @ the expected f(t+1).

    Where the window holds too few later samples, the regression runs again on its own output.
    """
    window = moments.window
    latest, later = window.samples(0, window.memory), window.samples(window.memory, window.span)
    whitening = whitener(moments, latest)[0]
    slope = moments.gram(later, latest)[0] @ whitening @ adjoint(whitening)
    intercept = moments.mean(later)[0] - slope @ moments.mean(latest)[0]
    # Each row gives one value as an affine function of the latest samples.
    values = np.eye(latest.size, latest.size + 1, dtype=slope.dtype)
    while len(values) < latest.size + window.now.size:
        predicted = slope @ values[-latest.size :]
        predicted[:, -1] += intercept
        values = np.concatenate([values, predicted])
    state = to_state @ values[latest.size : latest.size + window.now.size]
    offset = state[:, -1] - to_state @ moments.mean(window.now)[0]
    return _as_filter(state[:, :-1], offset, moments, latest)


def _as_filter(
    matrix: Array, offset: Array, moments: Moments, part: Part, bridges: bool = False
) -> WindowFilter:
    """Return the filter that applies `matrix` to `part`. It fills in the holes that the fit did."""
    prior = None
    if moments.window.masked or bridges:
        covariance = moments.covariance(part)[0]
        ridge = 1e-10 * diagonal(covariance).max() * np.eye(part.size)
        prior = moments.mean(part)[0], np.linalg.inv(covariance + ridge)
    taps = matrix.T.reshape(-1, moments.window.features, len(matrix))
    return WindowFilter(taps, offset, prior, moments.window.bridges or bridges)
