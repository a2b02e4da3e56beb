"""A solution as linear maps: from windows of samples to modal states, and back to samples."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman.numerics.arrays import Array, adjoint, column_squares, diagonal, inverse_root
from xkoopman.numerics.correlations import whitener
from xkoopman.numerics.gappy import completed
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.window import Part


@dataclass(frozen=True)
class Filter:
    """The map from a window of samples x(t), x(t+1), ... to a state."""

    taps: Array  # (position, feature, mode)
    offset: Array  # (mode,)
    prior: tuple[Array, Array] | None = None  # a window's mean and precision, to fill in its NaN

    def __call__(self, samples: Array) -> Array:
        """(..., time, feature) to (..., window, mode). With no prior, NaN spreads."""
        windows = max(samples.shape[-2] - len(self.taps) + 1, 0)
        states = np.empty((*samples.shape[:-2], windows, len(self.offset)), complex)
        states[...] = self.offset
        if self.prior and windows and np.isnan(samples).any():
            views = sliding_window_view(samples, len(self.taps), axis=-2).swapaxes(-1, -2)
            whole = completed(views.reshape(-1, self.prior[0].size), *self.prior)
            return states + (whole @ self.taps.reshape(-1, len(self.offset))).reshape(states.shape)
        for position, tap in enumerate(self.taps):
            states += samples[..., position : position + windows, :] @ tap
        return states


@dataclass(frozen=True)
class Readout:
    """From the modes' amplitudes in f(t) to x(t), x(t+1), ..."""

    eigenvalues: Array
    patterns: Array  # (mode, feature)
    mean: Array
    push: Array  # X and Y are centred on different means, which moves the state a little each step

    @classmethod
    def of(cls, moments: Moments, eigenvalues: Array, right: Array, held: Array) -> "Readout":
        """The modes that are `held` never drift."""
        window = moments.window
        mean = moments.mean(window.now)[0]
        push = _amplitudes(right) @ (moments.mean(window.next)[0] - mean) * ~held
        return cls(eigenvalues, right[: window.features].T, mean[: window.features], push)

    def __call__(self, states: Array, leads: int) -> Array:
        """(..., mode) to (..., lead, feature)."""
        with np.errstate(over="ignore", invalid="ignore"):  # a growing mode overflows in the end
            growth = self.eigenvalues ** np.arange(leads)[:, None]
            drift = np.concatenate([0 * growth[:1], growth[:-1].cumsum(axis=0)]) * self.push
            amplitudes = states[..., None, :] * growth + drift
            return np.asarray(np.tensordot(amplitudes, self.patterns, 1) + self.mean)


def eigenfunction_filter(moments: Moments, left: Array) -> Filter:
    """From f(t) to the eigenfunctions."""
    window = moments.window
    return _filter(left, -left @ moments.mean(window.now)[0], moments, window.now)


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
    return _filter(state[:, :-1], offset, moments, latest)


def _amplitudes(right: Array) -> Array:
    """Plain least squares: an expected f has no noise to weigh, and all its leads count alike."""
    unit = inverse_root(column_squares(right), 0)
    return np.asarray(unit[:, None] * np.linalg.pinv(right * unit))


def _filter(matrix: Array, offset: Array, moments: Moments, part: Part) -> Filter:
    prior = None
    if moments.window.masked:
        covariance = moments.covariance(part)[0]
        ridge = 1e-10 * diagonal(covariance).max() * np.eye(part.size)
        prior = moments.mean(part)[0], np.linalg.inv(covariance + ridge)
    return Filter(matrix.T.reshape(-1, moments.window.features, len(matrix)), offset, prior)
