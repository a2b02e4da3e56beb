"""How long the signal remembers, and how much of the record is measurement noise.

Beyond lag 0, white noise adds nothing to the covariances, so they are the modes' own:

    Λ(h) = Σᵢ Bᵢ λᵢʰ

The noise R is what lag 0 holds beyond Σᵢ Bᵢ, and tr Λ(h) / tr(Λ(0) - R) is the autocorrelation of
the signal. Both are well determined even where the single λᵢ are not.
"""

from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal, inverse_root, reciprocal
from xkoopman.covariance.moments import Moments
from xkoopman.statespace.system import StateSpace

# These are every lag at first, and then steps of 2% up to any memory that a record could show.
_FIRST_LAGS = np.arange(50.0)
_LAGS = np.unique(np.r_[_FIRST_LAGS, np.round(len(_FIRST_LAGS) * 1.02 ** np.arange(720))])
_FREQUENCIES = np.exp(1j * np.linspace(-np.pi, np.pi, 65))
_ENDS = np.array([-1, 1])  # The spectrum of one real mode is least at one of these.
_SHARP = 0.98  # A mode of a larger modulus is a line, which adds nothing to the noise floor.


class Memory(NamedTuple):
    """The memory and the noise of each series."""

    steps: Array  # after which the signal's autocorrelation first falls to 1/e; NaN if unknown
    noise: Array  # (series, feature): the variance of the measurement noise
    variance: Array  # (series, feature): the variance of the record


class Autocovariance(NamedTuple):
    """Each feature's autocovariance, as the modes' parts at the first lag beyond the noise."""

    parts: Array  # (series, feature, mode)
    variance: Array  # (series, feature)
    eigenvalues: Array  # (series, 1, mode), with growing ones held neutral
    lag: int

    @classmethod
    def of(cls, moments: Moments, eigenvalues: Array, right: Array) -> "Autocovariance":
        """Split the record's own among (series, mode) `eigenvalues` with `right` eigenvectors."""
        window = moments.window
        lag, later = (window.dual_lag, window.now) if window.dual_lag > 1 else (1, window.next)
        sample = window.samples(later.positions.start - lag, later.positions.start - lag + 1)
        unit = right * inverse_root((np.abs(right) ** 2).sum(axis=1, keepdims=True), 0)
        inverse = adjoint(unit) if unit.shape[2] == 1 else np.linalg.pinv(unit)
        parts = unit[:, : window.features] * (inverse @ moments.gram(later, sample)).swapaxes(1, 2)
        return cls(parts, diagonal(moments.gram(sample, sample)), _held(eigenvalues), lag)

    @classmethod
    def of_model(cls, system: StateSpace) -> "Autocovariance":
        """Return a model's own, as that of a forced record holds its response too."""
        variance, cross = system.covariances()
        parts = system.patterns * (system.to_modes @ cross).T
        return cls(parts[None], diagonal(variance)[None], _held(system.eigenvalues[None]), 1)

    @property
    def _at_zero(self) -> Array:
        """The modes' parts Bᵢ, traced back to lag 0."""
        with np.errstate(all="ignore"):  # An eigenvalue may be 0.
            parts = self.parts / self.eigenvalues**self.lag
        return np.asarray(np.nan_to_num(parts, posinf=0, neginf=0))

    def _of_modes(self, lags: Array) -> Array:
        """Return tr Λ(h) of the modes alone, as (series, lag)."""
        early, late = lags[lags < self.lag, None], lags[lags >= self.lag, None] - self.lag
        terms = [
            parts.sum(axis=1)[:, None] * self.eigenvalues**powers
            for parts, powers in ((self._at_zero, early), (self.parts, late))
        ]
        return np.asarray(np.concatenate(terms, axis=1).sum(axis=2).real)

    def noise(self) -> Array:
        """Return R. No white noise can exceed the least value of a feature's spectrum."""
        parts, sharp = self._at_zero, np.abs(self.eigenvalues) > _SHARP
        one_real_mode = sharp.shape[2] == 1 and not self.eigenvalues.imag.any()
        turns = _ENDS if one_real_mode else _FREQUENCIES
        turned = (self.eigenvalues * ~sharp).swapaxes(1, 2) * turns
        without_lines = self.variance - (parts * sharp).sum(axis=2).real
        spectrum = without_lines[..., None] + 2 * (parts @ (turned / (1 - turned))).real
        floor = np.clip(spectrum.min(axis=2), 0, self.variance)
        return np.asarray(np.clip(self.variance - parts.sum(axis=2).real, 0, floor))

    def noise_fraction(self) -> Array:
        return np.asarray(self.noise().sum(axis=1) * reciprocal(self.variance.sum(axis=1)))

    def memory(self) -> Memory:
        noise = self.noise()
        signal = (self.variance - noise).sum(axis=1)
        # Complex powers are slow, so only the series that outlast the first lags get them all.
        steps = self._time_to_fall(signal, _FIRST_LAGS)
        if (slow := np.isinf(steps)).any():
            lasting = Autocovariance(
                self.parts[slow], self.variance[slow], self.eigenvalues[slow], self.lag
            )
            steps[slow] = lasting._time_to_fall(signal[slow], _LAGS)
        return Memory(steps, noise, self.variance)

    def _time_to_fall(self, signal_variance: Array, later_lags: Array) -> Array:
        """Return when tr Λ(h) first falls to 1/e of the signal's variance, or else infinity."""
        lags = np.r_[np.arange(self.lag), self.lag + later_lags]
        curve = self._of_modes(lags)
        curve[:, 0] = signal_variance
        return _first_fall(curve, lags)

    def checked_memory(self, moments: Moments) -> Memory:
        """Return the `memory` of a single series, or NaN if the gap is too wide for it.

        Where the record loses its correlation within the dual's gap, the modes are traced back far,
        which magnifies their errors. The record's own autocovariance is then the check. The modes'
        part must be largest at lag 0, and the rest must be noise that is forgotten within the gap.
        """
        window, memory = moments.window, self.memory()
        lagged = moments.gram(window.samples(0, window.span), window.samples(0, 1))[0]
        by_feature = np.einsum("hii->hi", lagged.reshape(window.span, window.features, -1))
        record = by_feature.real.sum(axis=1)[: self.lag + window.delays + 1]
        if (record[: self.lag] > record[0] / np.e).all():
            return memory
        modes = self._of_modes(np.arange(len(record)))[0]
        tolerance = thresholds.TRACED_ERROR * record[0]
        allowed = (record[0] - modes[0]) * (np.arange(len(record)) < self.lag) + tolerance
        signal = (memory.variance - memory.noise).sum()
        valid = max(np.abs(modes).max() - modes[0], abs(signal - modes[0])) < tolerance
        visible = np.abs(modes[self.lag :]).max() > tolerance / 2
        if valid and visible and (np.abs(record - modes) <= allowed).all():
            return memory
        noise = np.clip(memory.variance - np.abs(by_feature[1]), 0, memory.noise)
        return Memory(np.array([np.nan]), noise, memory.variance)


def memory_of(system: StateSpace) -> Memory:
    """Return the memory of a model whose R is known, from Λ(h) = C Aʰ⁻¹ N. It needs no modes."""
    variance, states = system.covariances()
    a, c, curve = system.A[0], system.C[0], [np.trace(variance).real - system.R.sum()]
    for steps in np.diff(_LAGS[1:]).astype(int) if system.decays else ():
        curve.append(np.trace(c @ states).real)
        if curve[-1] <= curve[0] / np.e:
            break
        states = np.linalg.matrix_power(a, steps) @ states
    return Memory(_first_fall(np.array([curve]), _LAGS), system.R[None], diagonal(variance)[None])


def _held(eigenvalues: Array) -> Array:
    return np.asarray((eigenvalues / np.maximum(np.abs(eigenvalues), 1))[:, None])


def _first_fall(curve: Array, lags: Array) -> Array:
    """Return the lag at which each (series, lag) `curve` first falls to 1/e of its first value.

    Between two lags it is interpolated, exponentially where the curve stays positive.
    """
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(curve / curve[:, :1], posinf=0, neginf=0)
        correlation[:, 0] = 1
        below = correlation <= np.exp(-1)
        at, series = below.argmax(axis=1), np.arange(len(curve))
        before, after = correlation[series, at - 1], correlation[series, at]
        exponential = (np.log(before) + 1) / np.log(before / after)
        share = np.where(after > 0, exponential, (before - np.exp(-1)) / (before - after))
    return np.where(at > 0, lags[at - 1] + share * (lags[at] - lags[at - 1]), np.inf)
