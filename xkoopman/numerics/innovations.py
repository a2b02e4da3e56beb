"""The innovations form: the whole stochastic model that a solution holds.

    s(t+1) = A s(t) + K e(t),    x(t) = C s(t) + e(t)

s is the state as the past predicts it, and e is the part of x that the past did not predict.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from xkoopman.numerics.arrays import Array, adjoint, diagonal, inverse_root, outer
from xkoopman.numerics.filters import state_filter
from xkoopman.numerics.moments import Moments

# Innovations below this share of a feature's variance are rounding.
_NULL_INNOVATION = 1e-11
_MOST_REFINEMENTS = 2000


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


def innovation(moments: Moments, taps: Array, output: Array) -> tuple[Array, Array, Array]:
    """The covariance of e, the gain, and the covariance of s = `taps` @ the latest samples."""
    features, known = output.shape[-2], taps.shape[-1]
    samples = moments.window.samples(0, known // features + 1)
    gram = moments.gram(samples, samples)[0]
    with_past = gram[:, :known] @ adjoint(taps)
    states = taps @ with_past[..., :known, :]
    with_error = gram[:, known:] - with_past @ adjoint(output)
    noise = with_error[..., known:, :] - output @ taps @ with_error[..., :known, :]
    gain = taps @ with_error[..., features:, :] @ precision(noise, diagonal(gram)[known:])
    return noise, gain, states


@dataclass(frozen=True)
class Innovations:
    """The model in the modes' own coordinates, where A is diagonal."""

    eigenvalues: Array  # (mode,)
    output: Array  # C: (feature, mode)
    gain: Array  # K: (mode, feature)
    noise: Array  # the covariance of e
    states: Array  # the covariance of s
    unseen: Array  # the covariance of the part of s that one window does not show

    @classmethod
    def of(cls, moments: Moments, eigenvalues: Array, right: Array) -> "Innovations":
        """For any method and dual: s is the state that forecasts start from."""
        taps, output = state_filter(moments, right).taps, right[: moments.window.features]
        noise, gain, states = innovation(moments, taps.reshape(-1, len(eigenvalues)).T, output)
        noise = noise.real if moments.is_real else noise
        return cls(eigenvalues, output, gain, noise, states, 0 * states)._with_all_the_past()

    def _with_all_the_past(self) -> "Innovations":
        """Let Kalman's filter see further back than the window, a step at a time.

        Only then has the model the record's variance. If no process has these modes and that
        variance, the innovations shrink to nothing, and the window's own are kept.
        """
        a, c = self.eigenvalues, self.output
        variances = diagonal(self.noise + c @ self.states @ adjoint(c))
        first, unseen = precision(self.noise, variances), self.unseen
        lost = self.states - self.states * outer(a, a)
        if np.abs(a).max() >= 1:
            return self
        for _ in range(_MOST_REFINEMENTS):
            seen = c @ unseen @ adjoint(c)
            if np.linalg.eigvals(first @ seen).real.max() > 0.9:
                break
            noise = self.noise - (seen.real if np.isrealobj(self.noise) else seen)
            shared = self.gain @ self.noise - a[:, None] * unseen @ adjoint(c)
            gain = shared @ precision(noise, variances)
            before, unseen = unseen, unseen * outer(a, a) + gain @ adjoint(shared) - lost
            if np.abs(unseen - before).max() <= 1e-9 * np.abs(self.states).max():
                return replace(
                    self, gain=gain, noise=noise, states=self.states + unseen, unseen=unseen
                )
        return self

    def draw(self, random: np.random.Generator, covariance: Array, *shape: int) -> Array:
        """Normal vectors with this covariance, which are complex if the data is."""
        normal = random.standard_normal((*shape, len(covariance)))
        if np.iscomplexobj(self.noise):
            normal = (normal + 1j * random.standard_normal(normal.shape)) / np.sqrt(2)
        return np.asarray(normal @ root(covariance).T)

    def draw_states(self, random: np.random.Generator, covariance: Array, count: int) -> Array:
        """(count, mode) states with this covariance. For real data, their output is real."""
        if np.iscomplexobj(self.noise):
            return self.draw(random, covariance, count)
        partner = np.abs(self.eigenvalues[:, None] - self.eigenvalues.conj()).argmin(axis=1)
        normal = random.standard_normal((count, len(partner), 2)) @ np.array([1, 1j])
        states = normal @ root(covariance).T / 2
        return np.asarray(states + states[:, partner].conj() * self._pairing(partner))

    def _pairing(self, partner: Array) -> Array:
        """The factor between each amplitude and its partner's conjugate."""
        return np.asarray(np.sign((self.output[:, partner] * self.output).sum(axis=0).conj()))

    def run(self, start: Array, errors: Array) -> tuple[Array, Array]:
        """x on (path, step, feature) from such `errors` and s(0); and the s that follows."""
        values, end = errors.astype(complex), np.empty(start.shape, complex)
        for mode, eigenvalue in enumerate(self.eigenvalues):
            states, last = scipy.signal.lfilter(
                [0, 1], [1, -eigenvalue], errors @ self.gain[mode], zi=start[:, [mode]] + 0j
            )
            values += states[..., None] * self.output[:, mode]
            end[:, mode] = last[:, 0]
        return values if np.iscomplexobj(self.noise) else values.real, end
