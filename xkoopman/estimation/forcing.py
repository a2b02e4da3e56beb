"""The matrices B and D of a forced system, by regression on its state (as in N4SID).

The solver gives A and C. The state z(t) is what the latest samples of x and u say of f(t), with
the forcing within f regressed out. Then

    z(t+1) - A z(t) = B u(t) + noise,    x(t) - C z(t) = D u(t) + noise

The noise is uncorrelated with u unless u answers x, and measurement noise in x biases neither.
"""

from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import (
    Array,
    adjoint,
    diagonal,
    inverse_root,
    left_inverse,
    outer,
    precision,
    reciprocal,
)
from xkoopman.covariance.moments import Moments, given_forcing, whitener
from xkoopman.covariance.window import Part
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.response import slowest_decay_time


class InputMatrices(NamedTuple):
    """How the inputs act on the modes. Without a forcing, these arrays have no inputs."""

    B: Array  # (mode, input)
    D: Array  # (feature, input)
    mean: Array  # of the inputs
    lasting: Array  # whether each input stays correlated over the slowest decay time
    level: Array  # the mean of x in balance with the inputs' mean


def input_matrices(moments: Moments, modes: Modes) -> InputMatrices:
    """Return B and D for a single series, whose `modes` are known."""
    window, eigenvalues = moments.window, modes.eigenvalues
    c = modes.right[: window.features]
    if not window.forcings:
        return InputMatrices(modes.right.T[:, :0], c[:, :0], *np.empty((3, 0)))
    steps = min(window.memory, window.past + 1)
    latest, shifted = window.both(0, steps), window.both(1, steps + 1)
    sample, inputs = window.samples(steps, steps + 1), window.inputs(steps, steps + 1)
    partial = given_forcing(moments, steps)
    whitening = whitener(partial, latest)[0]
    future = partial.gram(window.samples(steps, steps + window.delays + 1), latest)[0]
    taps = left_inverse(modes.right) @ future @ whitening @ adjoint(whitening)

    covariance = moments.covariance(inputs)[0]
    inverse = precision(covariance, diagonal(covariance))
    now, later = (taps @ moments.gram(part, inputs)[0] @ inverse for part in (latest, shifted))
    b = later - eigenvalues[:, None] * now
    d = moments.gram(sample, inputs)[0] @ inverse - c @ now
    # A state that rises through the record lags behind its balance with the mean forcing.
    rise = taps @ (moments.mean(shifted) - moments.mean(latest))[0]
    settling = np.abs(1 - eigenvalues) * moments.count[0] > 1
    level = moments.mean(sample)[0] + c @ (rise * reciprocal(1 - eigenvalues, settling))
    level = level.real if moments.is_real else level
    return InputMatrices(b, d, moments.mean(inputs)[0], _lasting(moments, eigenvalues), level)


def _lasting(moments: Moments, eigenvalues: Array) -> Array:
    """Return whether each input lasts. Beyond the window, its correlation is taken as red."""
    decay_time = slowest_decay_time(eigenvalues)
    lag = min(int(decay_time), moments.window.span - 1)
    first, later = moments.window.inputs(0, 1), moments.window.inputs(lag, lag + 1)
    variance, covariance = (diagonal(moments.gram(part, first)[0]) for part in (first, later))
    return np.asarray(covariance > variance * thresholds.LASTING_INPUT ** (lag / decay_time))


def collinearity(moments: Moments) -> tuple[float, float]:
    """Return the largest share of an input's variance that other inputs explain, and a feature."""
    window = moments.window
    now, sample = (part(window.past, window.past + 1) for part in (window.inputs, window.samples))

    def correlations(left: Part, right: Part) -> Array:
        units = (inverse_root(diagonal(moments.gram(x, x)[0]), 0) for x in (left, right))
        return np.asarray(moments.gram(left, right)[0] * outer(*units))

    at_any_lag = np.abs(correlations(sample, window.inputs(0, window.span))).max()
    return float(1 - np.linalg.eigvalsh(correlations(now, now))[0]), float(at_any_lag**2)


def novelty(moments: Moments) -> Array:
    """Return the share of each input's variance that its own later values do not explain."""
    first = moments.window.inputs(0, 1)
    residual = diagonal(given_forcing(moments, 1).gram(first, first)[0])
    whole = diagonal(moments.gram(first, first)[0])
    return np.asarray(residual * reciprocal(whole))
