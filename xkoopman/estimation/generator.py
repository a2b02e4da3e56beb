"""The linear inverse model, with or without the bias of measurement noise.

    dx/dt = L x + ξ,    Q = cov ξ = -(L Λs + Λs L*)

Λ(h) is the covariance of x(t + h) with x(t), and Λs is that of the signal. With a dual at a gap of
q steps, and a lag of τ,

    exp(L τ) = Λ(τ + q) Λ(q)⁻¹,    Λs = the symmetric part of exp(-L q) Λ(q)

That is Algorithm 3 of Wanner and Mezić without delays, and Penland's estimate for q = 0. Here a
rate is for one step.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman.arrays import NULL_VARIANCE, Array, adjoint, diagonal, inverse_root, outer, root
from xkoopman.covariance.moments import Moments, count_above_noise, whitener
from xkoopman.covariance.record_sums import RecordSums


class Generator(NamedTuple):
    """A linear inverse model of the prepared series."""

    L: Array
    Q: Array
    covariance: Array  # Λs; NaN if L is not stable


@dataclass(frozen=True)
class LaggedRegression:
    """The regression of x(t + lag) on x(t), with x(t - gap) as its instrument."""

    sums: RecordSums
    lag: int
    gap: int

    @cached_property
    def _moments(self) -> Moments:
        """The moments of the shortest window, which has the most samples at any delays."""
        window = replace(self.sums.window, delays=self.lag - 1, dual_lag=self.gap, dual_delays=0)
        return self.sums.within(window).moments()

    @cached_property
    def _unit(self) -> Array:
        """The factors to unit variance, which keep the features' own units out of the rounding."""
        first = self.sums.window.samples(0, 1)
        return inverse_root(diagonal(self._moments.gram(first, first)[0]), 0)

    def _correlation(self, lag: int) -> Array:
        samples = self.sums.window.samples
        lagged = self._moments.gram(samples(lag, lag + 1), samples(0, 1))[0]
        return np.asarray(lagged * outer(self._unit, self._unit))

    @property
    def is_singular(self) -> bool:
        sizes = np.linalg.svd(self._correlation(self.gap), compute_uv=False)
        return bool(sizes[-1] <= 100 * NULL_VARIANCE * sizes[0])

    @property
    def directions_with_memory(self) -> int:
        """How many canonical correlations across the gap stand above noise."""
        samples = self.sums.window.samples
        parts = samples(self.gap, self.gap + 1), samples(0, 1)
        moments = self._moments.within(self.sums.window.with_delays(0))
        whiteners = (whitener(moments, part) for part in parts)
        return int(count_above_noise(moments, moments.gram(*parts), *whiteners)[0])

    @cached_property
    def propagator(self) -> Array:
        """exp(L τ), for features of unit variance."""
        later, now = self._correlation(self.lag + self.gap), self._correlation(self.gap)
        return np.asarray(np.linalg.solve(now.T, later.T).T)

    def _noise(self, backwards: Array) -> Array:
        """Return Λ(0) - Λs, given exp(-L q). No direction has less than none, or more than all."""
        whole, signal = self._correlation(0), backwards @ self._correlation(self.gap)
        half = root(whole)
        whitening = np.linalg.pinv(half, hermitian=True)
        noise = whitening @ (whole - (signal + adjoint(signal)) / 2) @ whitening
        shares, directions = np.linalg.eigh(noise)
        directions = half @ directions
        return np.asarray(directions * np.clip(shares, 0, 1) @ adjoint(directions))

    def noise(self) -> Array:
        """Return the covariance of the measurement noise. At a lag of 1 it needs no logarithm."""
        backwards = np.linalg.matrix_power(np.linalg.pinv(self.propagator), self.gap)
        return np.asarray(self._noise(backwards) / outer(self._unit, self._unit))

    def generator(self) -> Generator:
        """Return L, Q and Λs. The propagator of real data may have no negative eigenvalue."""
        eigenvalues, vectors = np.linalg.eig(self.propagator)
        rates = vectors * np.log(eigenvalues + 0j) @ np.linalg.inv(vectors) / self.lag
        rates = rates.real if np.isrealobj(self.propagator) else rates
        signal = self._correlation(0) - self._noise(scipy.linalg.expm(-self.gap * rates))
        process_noise = -(rates @ signal + signal @ adjoint(rates))
        return rescaled(Generator(rates, process_noise, signal), 1 / self._unit)


def rescaled(generator: Generator, factors: Array) -> Generator:
    """Return the generator of the features times these `factors`."""
    products = outer(factors, factors)
    rates = generator.L * outer(factors, 1 / factors)
    return Generator(rates, generator.Q * products, generator.covariance * products)
