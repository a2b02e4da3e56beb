"""The filter from a complete window of samples to the state, estimated from the moments.

It is a Wiener filter: the regression of later samples on the
latest ones, which weighs each sample by its noise.
"""

import numpy as np

from xkoopman.arrays import Array, adjoint
from xkoopman.covariance.canonical import whitener
from xkoopman.covariance.moments import Moments
from xkoopman.statespace.filters import WindowFilter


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
    return WindowFilter.of(state[:, :-1], offset, window.features)
