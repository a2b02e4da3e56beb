"""A solution as linear maps: from windows of samples to modal states, and back to samples."""

from dataclasses import dataclass

import numpy as np

from xkoopman.numerics.arrays import Array, adjoint, column_squares, inverse_root
from xkoopman.numerics.correlations import whitener
from xkoopman.numerics.moments import Moments


@dataclass(frozen=True)
class Filter:
    """The map from a window of samples x(t), x(t+1), ... to a state."""

    taps: Array  # (position, feature, mode)
    offset: Array  # (mode,)

    def __call__(self, samples: Array) -> Array:
        """(..., time, feature) to (..., window, mode). NaN spreads to each window it is in."""
        windows = max(samples.shape[-2] - len(self.taps) + 1, 0)
        states = np.empty((*samples.shape[:-2], windows, len(self.offset)), complex)
        states[...] = self.offset
        for position, tap in enumerate(self.taps):
            states += samples[..., position : position + windows, :] @ tap
        return states


@dataclass(frozen=True)
class Readout:
    """The map from a state to the sample at each of some leads."""

    patterns: Array  # (lead, mode, feature)
    offset: Array  # (lead, feature)

    def __call__(self, states: Array) -> Array:
        """(..., mode) to (..., lead, feature)."""
        return np.asarray(np.tensordot(states, self.patterns, axes=(-1, 1)) + self.offset)


def eigenfunction_filter(moments: Moments, left: Array) -> Filter:
    """From f(t) to the eigenfunctions."""
    window = moments.window
    return _filter(left, -left @ moments.mean(window.now)[0], window.features)


def state_filter(moments: Moments, right: Array) -> Filter:
    """From the latest samples, up to x(t), to the modes' amplitudes in the expected f(t+1).

    The samples to come are regressed on the latest ones, which weighs each by its noise.
    Where the window holds too few of them, the regression runs again on its own output.
    """
    window = moments.window
    latest, later = window.samples(0, window.memory), window.samples(window.memory, window.span)
    whitening = whitener(moments, latest)[0]
    slope = moments.gram(later, latest)[0] @ whitening @ adjoint(whitening)
    intercept = moments.mean(later)[0] - slope @ moments.mean(latest)[0]
    # Each row gives one value as an affine function of the latest samples.
    known = np.eye(latest.size, latest.size + 1, dtype=slope.dtype)
    while len(known) < latest.size + window.now.size:
        predicted = slope @ known[-latest.size :]
        predicted[:, -1] += intercept
        known = np.concatenate([known, predicted])
    left = _amplitudes(right)
    state = left @ known[latest.size : latest.size + window.now.size]
    offset = state[:, -1] - left @ moments.mean(window.now)[0]
    return _filter(state[:, :-1], offset, window.features)


def readout(moments: Moments, eigenvalues: Array, right: Array, leads: int, held: Array) -> Readout:
    """From the modes' amplitudes in f(t) to x(t), ..., x(t+leads-1). `held` modes never drift."""
    window = moments.window
    mean = moments.mean(window.now)[0]
    patterns = right[: window.features].T
    with np.errstate(over="ignore", invalid="ignore"):  # a growing mode overflows in the end
        growth = eigenvalues ** np.arange(leads)[:, None]
        # X and Y are centred on different means, which pushes the state a little each step.
        push = _amplitudes(right) @ (moments.mean(window.next)[0] - mean) * ~held
        drift = np.concatenate([np.zeros_like(growth[:1]), growth[:-1].cumsum(axis=0)]) * push
        return Readout(growth[..., None] * patterns, mean[: window.features] + drift @ patterns)


def _amplitudes(right: Array) -> Array:
    """Plain least squares: an expected f has no noise to weigh, and all its leads count alike."""
    unit = inverse_root(column_squares(right), 0)
    return np.asarray(unit[:, None] * np.linalg.pinv(right * unit))


def _filter(matrix: Array, offset: Array, features: int) -> Filter:
    return Filter(matrix.T.reshape(-1, features, len(matrix)), offset)
