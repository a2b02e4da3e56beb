"""The innovations form: the whole stochastic model that a solution holds.

    s(t+1) = A s(t) + K e(t),    x(t) = C s(t) + e(t)

s is the state as the past predicts it, and e is the part of x that the past did not predict.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from xkoopman.numerics.arrays import Array, adjoint, column_squares, diagonal, inverse_root, outer
from xkoopman.numerics.filters import state_filter
from xkoopman.numerics.moments import Moments

# Innovations below this share of a feature's variance are rounding.
_NULL_INNOVATION = 1e-11
_NULL_DECAY = 1e-9
_MOST_REFINEMENTS = 5000


def precision(noise: Array, variances: Array) -> Array:
    """The inverse of a covariance, without the directions that are null beside `variances`."""
    unit = outer(*[inverse_root(variances, 0)] * 2)
    sizes, directions = np.linalg.eigh(noise * unit)
    half = directions * inverse_root(sizes, _NULL_INNOVATION)[..., None, :]
    return np.asarray(half @ adjoint(half) * unit)


def root(covariance: Array) -> Array:
    """The symmetric R with R R* = `covariance`. Negative variances are taken as none."""
    sizes, directions = np.linalg.eigh(covariance)
    return np.asarray(
        directions * np.sqrt(np.maximum(sizes, 0))[..., None, :] @ adjoint(directions)
    )


def innovation(
    moments: Moments, taps: Array, operator: Array, output: Array
) -> tuple[Array, Array, Array]:
    """The covariance of e, the gain, and the covariance of s = `taps` @ the latest samples."""
    features, known = output.shape[-2], taps.shape[-1]
    samples = moments.window.samples(0, known // features + 1)
    gram = moments.covariance(samples)[0]
    with_past = gram[:, :known] @ adjoint(taps)
    states = taps @ with_past[..., :known, :]
    with_error = gram[:, known:] - with_past @ adjoint(output)
    shared = taps @ with_error[..., :known, :]  # none for the default dual, whose s is optimal
    noise = with_error[..., known:, :] - output @ shared
    pushed = taps @ with_error[..., features:, :] - operator @ shared
    return noise, pushed @ precision(noise, diagonal(gram)[known:]), states


@dataclass(frozen=True)
class Innovations:
    """Each array has a leading axis of seasons, one for each step of the year; or only one."""

    operator: Array  # A
    output: Array  # C
    gain: Array  # K
    noise: Array  # the covariance of e
    states: Array  # the covariance of s
    unseen: Array  # the covariance of the part of s that one window does not show
    is_real: bool

    @classmethod
    def of(cls, moments: Moments, eigenvalues: Array, right: Array, is_real: bool) -> "Innovations":
        """For any method and dual: s is the state that forecasts start from."""
        rank, features = len(eigenvalues), moments.window.features
        unit = right * inverse_root(column_squares(right), 0)
        spanning = np.hstack([unit.real, unit.imag]) if moments.is_real else unit
        turn = adjoint(np.linalg.svd(spanning, full_matrices=False)[0][:, :rank]) @ right
        back = np.linalg.pinv(turn)
        taps = turn @ state_filter(moments, right).taps.reshape(-1, rank).T
        parts = turn * eigenvalues @ back, right[:features] @ back, taps
        operator, output, taps = (part.real if moments.is_real else part for part in parts)
        noise, gain, states = innovation(moments, taps, operator, output)
        a, c, gain, noise, states = (each[None] for each in (operator, output, gain, noise, states))
        return cls(a, c, gain, noise, states, 0 * states, is_real).with_all_the_past(
            states - a @ states @ adjoint(a)
        )

    @cached_property
    def _year(self) -> tuple[Array, Array]:
        """What all seasons in turn do to s, and the covariance that they add."""
        product, added = np.eye(self.operator.shape[1]), 0 * self.states[0]
        for a, forcing in zip(self.operator, self._forcing, strict=True):
            product, added = a @ product, a @ added @ adjoint(a) + forcing
        return product, added

    @cached_property
    def _forcing(self) -> Array:
        roots = self.gain @ self._noise_roots
        return np.asarray(roots @ adjoint(roots))

    @cached_property
    def _noise_roots(self) -> Array:
        return root(self.noise.real if self.is_real else self.noise)

    @property
    def decays(self) -> bool:
        return bool(np.abs(np.linalg.eigvals(self._year[0])).max() < 1 - _NULL_DECAY)

    def with_all_the_past(self, gained: Array) -> "Innovations":
        """Let Kalman's filter see further back than the window, a step at a time.

        `gained` is the covariance of the window's s(t+1), less that of A s(t).
        Only then has the model the record's variance. If no process has these modes and that
        variance, the innovations shrink to nothing, and the window's own are kept.
        """
        if not self.decays:
            return self
        a, c, seasons = self.operator, self.output, len(self.operator)
        variances = diagonal(self.noise + c @ self.states @ adjoint(c))
        first = precision(self.noise, variances)
        noise, gain, unseen = self.noise.copy(), self.gain.copy(), self.unseen.copy()
        for _ in range(max(_MOST_REFINEMENTS // seasons, 3)):
            before = unseen[0].copy()
            for now in range(seasons):
                seen = c[now] @ unseen[now] @ adjoint(c[now])
                if np.linalg.eigvals(first[now] @ seen).real.max() > 0.9:
                    return self
                noise[now] = self.noise[now] - seen
                shared = self.gain[now] @ self.noise[now] - a[now] @ unseen[now] @ adjoint(c[now])
                gain[now] = shared @ precision(noise[now], variances[now])
                later = a[now] @ unseen[now] @ adjoint(a[now]) + gain[now] @ adjoint(shared)
                unseen[(now + 1) % seasons] = later - gained[now]
            if np.abs(unseen[0] - before).max() <= 1e-9 * np.abs(self.states).max():
                return replace(
                    self, gain=gain, noise=noise, states=self.states + unseen, unseen=unseen
                )
        return self

    def stationary(self, season: int) -> Array:
        """The covariance of s that the model itself keeps up. It must decay."""
        found = scipy.linalg.solve_discrete_lyapunov(*self._year, method="bilinear")
        for a, forcing in zip(self.operator[:season], self._forcing, strict=False):
            found = a @ found @ adjoint(a) + forcing
        return np.asarray(found)

    def error_covariances(self, seasons: Array) -> Array:
        """(lead, feature, feature) for a forecast of steps that lie in these `seasons`."""
        unknown, found = root(self.unseen[seasons[0]]), []
        unknown = unknown @ adjoint(unknown)
        for now in seasons:
            a, c, roots = self.operator[now], self.output[now], self._noise_roots[now]
            found.append(roots @ adjoint(roots) + c @ unknown @ adjoint(c))
            unknown = a @ unknown @ adjoint(a) + self._forcing[now]
        return np.array(found)

    def paths(self, random: np.random.Generator, start: Array, seasons: Array, count: int) -> Array:
        """(path, row, step, feature) values of x in (row, step) `seasons`.

        `start` is the covariance of s at each row's first step.
        """
        rows, steps = seasons.shape
        states = normal(random, (rows, count, start.shape[-1]), self.is_real) @ root(
            start
        ).swapaxes(1, 2)
        found = normal(random, (steps, rows, count, self.noise.shape[1]), self.is_real)
        found = found.astype(np.result_type(found, self.gain), copy=False)
        a, c, k, roots = (
            each.swapaxes(1, 2)
            for each in (self.operator, self.output, self.gain, self._noise_roots)
        )
        for values, now in zip(found, seasons.T if len(a) > 1 else [0] * steps, strict=True):
            errors = values @ roots[now]
            values[...] = states @ c[now] + errors
            states = states @ a[now] + errors @ k[now]
        return (found.real if self.is_real else found).transpose(2, 1, 0, 3)

    def densities(self, angles: Array) -> Array:
        """(angle, feature, feature): H Σ H*, for a model without seasons."""
        a, c, roots = self.operator[0], self.output[0], self._noise_roots[0]
        turns = np.exp(1j * angles)[:, None, None] * np.eye(len(a))
        response = roots + c @ np.linalg.solve(turns - a, (self.gain[0] @ roots)[None])
        return np.asarray(response @ adjoint(response))


def normal(random: np.random.Generator, shape: tuple[int, ...], is_real: bool) -> Array:
    """Independent numbers of unit variance."""
    if is_real:
        return random.standard_normal(shape)
    return np.asarray(random.standard_normal((*shape, 2)).view(complex)[..., 0] * 0.5**0.5)
