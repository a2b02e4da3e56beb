"""The state-space model that lies under every result, in the innovations form.

    s(t+1) = A s(t) + B u(t) + K e(t),    x(t) = mean + C s(t) + D u(t) + e(t),    Σ = cov e

x is the prepared series, and u is any forcing less its mean. s is the state as the past predicts
it, and the innovation e is the part of x that the past did not predict.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy

from xkoopman.arrays import (
    Array,
    adjoint,
    diagonal,
    graded_root,
    left_inverse,
    make_contiguous,
    precision,
    reciprocal,
    root,
)
from xkoopman.statespace.recursion import Varying, recursion
from xkoopman.statespace.seasonal import SeasonalCycle

NULL_DECAY = 1e-9  # A mode that loses less than this share in a step does not decay.
_FEW_PATHS = 2000  # With less work than this in a step, a loop over the steps is mostly overhead.
_MANY_STEPS = 1000


@dataclass(frozen=True)
class WindowFilter:
    """A map from each window of samples: output(t) = Σₖ x(t + k) taps[k] + offset."""

    taps: Array  # (position, feature, output)
    offset: Array  # (output,)

    def __post_init__(self) -> None:
        make_contiguous(self)

    @classmethod
    def of(cls, matrix: Array, offset: Array, features: int) -> "WindowFilter":
        """Return the filter that applies an (output, entry) `matrix` to each window."""
        return cls(matrix.T.reshape(-1, features, len(matrix)), offset)

    def __call__(self, series: Array, follows: Array, at_end: bool) -> Array:
        """Return the (member, row, output) result for the window that starts, or ends, in each row.

        It is NaN where the window holds NaN, runs off the series, or has a row that does not follow
        the one before it.
        """
        outputs = np.full((*series.shape[:2], len(self.offset)), np.nan * self.offset)
        if (windows := len(follows) - len(self.taps) + 1) > 0:
            runs = np.cumsum(~follows)
            terms = (series[:, at : at + windows] @ tap for at, tap in enumerate(self.taps))
            placed = outputs[:, -windows:] if at_end else outputs[:, :windows]
            within_a_run = (runs[:windows] == runs[-windows:])[:, None]
            np.copyto(placed, sum(terms, self.offset), where=within_a_run)
        return outputs


@dataclass(frozen=True)
class StateSpace:
    """The matrices of the model.

    The first six have a leading axis of seasons. It has an entry for each step of the year if
    the dynamics follow a seasonal `cycle`, and otherwise only one.
    """

    A: Array  # the transition matrix
    C: Array  # the observation matrix
    K: Array  # the Kalman gain
    Sigma: Array  # the covariance of e
    P: Array  # the covariance of s
    P_start: Array  # the covariance of the part of s that one window does not show
    R: Array  # (feature,): the variance of the white measurement noise, which is a part of Σ
    B: Array  # (state, input); without a forcing there are no inputs
    D: Array  # (feature, input)
    input_mean: Array  # (input,)
    lasting_inputs: Array  # (input,): whether an input stays correlated over the slowest decay time
    mean: Array  # (feature,)
    drift: Array  # (state,): what forecasts add in a step, as f(t) and f(t+1) differ in their means
    eigenvalues: Array  # of the annual-mean A
    eigenvectors: Array  # (state, mode)
    window_filter: WindowFilter  # estimates the state from a complete window of the latest samples
    is_real: bool  # whether x is real; the matrices can be complex even so
    held: Array  # (mode,): whether it grew by accident, and is held on the unit circle
    cycle: SeasonalCycle | None = None
    annual_mean: "StateSpace | None" = None  # with a cycle, the model without it

    def __post_init__(self) -> None:
        make_contiguous(self)

    @property
    def annual(self) -> "StateSpace":
        """The model whose dynamics are the same all year."""
        return self.annual_mean or self

    @cached_property
    def damped(self) -> "StateSpace":
        """The model for simulations and power spectra, in which nothing that is held neutral lasts.

        A mode of variance P that gains Q in each step keeps that variance if |λ|² = 1 - Q / P.
        A neutral year is damped until it decays as the annual mean then does.
        """
        if self.cycle and not self.decays:
            annual = self.annual.damped
            factor = min(np.abs(annual.eigenvalues).max() / self.cycle.growth, 1)
            cycle = replace(self.cycle, damping=factor * self.cycle.damping)
            return replace(self, A=factor * self.A, cycle=cycle, annual_mean=annual)
        if self.cycle or not self.held.any():
            return self
        covariances = np.stack([self.state_noise[0], self.P[0]])
        gained, variance = diagonal(self.to_modes @ covariances @ adjoint(self.to_modes))
        moduli = np.sqrt(np.clip(1 - gained * reciprocal(variance), 0.5, 1 - 1e-8))
        eigenvalues = self.eigenvalues * np.where(self.held, moduli, 1)
        a = (self.eigenvectors * eigenvalues @ self.to_modes)[None]
        return replace(self, A=a if np.iscomplexobj(self.A) else a.real, eigenvalues=eigenvalues)

    @cached_property
    def to_modes(self) -> Array:
        """The (mode, state) map from the state to the modes' amplitudes."""
        return left_inverse(self.eigenvectors)

    @property
    def patterns(self) -> Array:
        """The (feature, mode) patterns of a model without seasons."""
        return np.asarray(self.C[0] @ self.eigenvectors)

    @cached_property
    def _noise_root(self) -> Array:
        return graded_root(self.Sigma.real if self.is_real else self.Sigma)

    @cached_property
    def noise(self) -> Array:
        """Σ without the negative variances that pairwise sums can give it."""
        return np.asarray(self._noise_root @ adjoint(self._noise_root))

    @cached_property
    def state_noise(self) -> Array:
        """K Σ K*, the covariance that each step adds to the state."""
        pushes = self.K @ self._noise_root
        return np.asarray(pushes @ adjoint(pushes))

    @cached_property
    def decays(self) -> bool:
        """Whether the model is stable, and so has a stationary distribution."""
        return bool(np.abs(np.linalg.eigvals(_monodromy(self.A))).max() < 1 - NULL_DECAY)

    def seasons(self, times: Array) -> Array:
        """Return the index along the axis of seasons for each of these times."""
        return self.cycle.seasons(times) if self.cycle else np.zeros(times.shape, np.intp)

    def stationary(self, season: int) -> Array:
        """Return the P that solves Lyapunov's equation P = A P A* + K Σ K*, for a stable model."""

        def advanced(covariance: Array, now: int) -> Array:
            carried = self.A[now] @ covariance @ adjoint(self.A[now])
            return np.asarray(carried + self.state_noise[now])

        yearly = reduce(advanced, range(len(self.A)), 0 * self.P[0])
        first = scipy.linalg.solve_discrete_lyapunov(_monodromy(self.A), yearly, method="bilinear")
        return reduce(advanced, range(season), np.asarray(first))

    def covariances(self) -> tuple[Array, Array]:
        """Return Λ(0) and N, which give Λ(h) = C Aʰ⁻¹ N, for a model without seasons.

        With a forcing, P holds the response too, so the stationary covariance takes its place.
        """
        a, c, noise = self.A[0], self.C[0], self.noise[0]
        states = self.stationary(0) if self.B.size and self.decays else self.P[0]
        return c @ states @ adjoint(c) + noise, a @ states @ adjoint(c) + self.K[0] @ noise

    def propagators(self, leads: int) -> Array:
        """Return Λ(h) Λ(0)⁻¹, the regression of x(t + h) on x(t), as (lead, feature, feature)."""
        variance, cross = self.covariances()
        first_states = (cross @ precision(variance, diagonal(variance))).T
        responses = self._outputs(first_states, leads, 0 * self.drift).transpose(1, 2, 0)
        return responses.real if self.is_real else responses

    def seasonal_propagators(self, time: float, leads: int) -> Array:
        """Return the same for a model with seasons, from an x at this `time`."""
        assert self.cycle
        now, later = int(self.seasons(np.array(time))), np.array([time + self.cycle.step])
        if len(taps := self.window_filter.taps) == 1:  # Then a forecast is that very regression.
            states = self.cycle.mixing(self.cycle.phases(later))[0] @ taps[0].T
        else:
            a, c, states, noise = self.A[now], self.C[now], self.P[now], self.noise[now]
            variance = c @ states @ adjoint(c) + noise
            cross = a @ states @ adjoint(c) + self.K[now] @ noise
            states = cross @ precision(variance, diagonal(variance))
        outputs = self.cycle.outputs_from(states.T[:, None], later, leads)
        responses = outputs[:, 0].transpose(1, 2, 0)
        return responses.real if self.is_real else responses

    def expected(self, states: Array, times: Array, leads: int) -> Array:
        """Return the (member, row, lead, feature) mean of x, from its `states` at these `times`."""
        if self.cycle:
            return np.asarray(self.cycle.outputs_from(states, times, leads) + self.mean)
        return np.asarray(self._outputs(states, leads, self.drift) + self.mean)

    def _outputs(self, states: Array, leads: int, drift: Array) -> Array:
        """Return C s along s ← A s + drift, as (..., lead, feature), by repeated squaring."""
        path, power = states[..., None, :], self.A[0].T
        with np.errstate(over="ignore", invalid="ignore"):  # A growing mode overflows in the end.
            while (known := path.shape[-2]) < leads:
                later = np.tensordot(path[..., : leads - known, :], power, 1) + drift
                path = np.concatenate([path, later], axis=-2)
                drift, power = drift @ power + drift, power @ power
            return np.tensordot(path, self.C[0].T, 1)

    def error_covariances(self, errors: Array, seasons: Array) -> Array:
        """Return the (..., lead, feature, feature) covariance of a forecast's error.

        `errors` is that of its first state, and `seasons` has an entry for each lead.
        """
        errors, by_lead = root(errors) @ adjoint(root(errors)), []
        for now in seasons:
            by_lead.append(self.noise[now] + self.C[now] @ errors @ adjoint(self.C[now]))
            errors = self.A[now] @ errors @ adjoint(self.A[now]) + self.state_noise[now]
        return np.stack(by_lead, axis=-3)

    def paths(self, random: np.random.Generator, start: Array, seasons: Array, count: int) -> Array:
        """Return `count` random paths for each member, as (path, row, step, feature) anomalies.

        `start` is the (member, row, state, state) covariance of the first state, and `seasons`
        is (row, step).
        """
        (members, rows, rank, _), steps = start.shape, seasons.shape[1]
        draws = normal(random, (rows, members, count, rank), self.is_real)
        states = (draws @ root(start).transpose(1, 0, 3, 2)).reshape(rows, -1, rank)
        series = normal(random, (steps, rows, members * count, len(self.mean)), self.is_real)
        series = series.astype(np.result_type(series, self.K), copy=False)
        if states.size * (rank + 8) < min(_FEW_PATHS, steps):
            for row, path in np.ndindex(states.shape[:2]):
                noise = series[:, row, path]
                noise[...] = self._path(states[row, path], noise, seasons[row])
        elif steps >= _MANY_STEPS and not self.cycle:
            self._run_in_blocks(states.reshape(-1, rank), series.reshape(steps, -1, len(self.mean)))
        else:
            a, c, k, roots = (x.swapaxes(1, 2) for x in (self.A, self.C, self.K, self._noise_root))
            for values, now in zip(series, seasons.T if self.cycle else [0] * steps, strict=True):
                innovations = values @ roots[now]
                values[...] = states @ c[now] + innovations
                states = states @ a[now] + innovations @ k[now]
        return (series.real if self.is_real else series).transpose(2, 1, 0, 3)

    def _run_in_blocks(self, states: Array, draws: Array) -> None:
        """Turn (step, path, feature) standard `draws` into paths from (path, state) `states`.

        All blocks of √steps run side by side from rest. Each then gains what its start gives it.
        """
        a, c, k, roots = (x[0].T for x in (self.A, self.C, self.K, self._noise_root))
        size, outputs = math.isqrt(len(draws)), [c]
        ends = np.zeros((len(draws[::size]), *states.shape), np.result_type(states, draws, a))
        for at in range(size):
            innovations, own = np.tensordot(draws[at::size], roots, 1), ends[: len(draws[at::size])]
            draws[at::size] = own @ c + innovations
            own[...] = own @ a + np.tensordot(innovations, k, 1)
            outputs.append(a @ outputs[-1])
        across, free = np.linalg.matrix_power(a, size), np.stack(outputs)
        for block, end in zip(np.split(draws, range(size, len(draws), size)), ends, strict=True):
            block += states @ free[: len(block)]
            states = states @ across + end

    def _path(self, start: Array, draws: Array, seasons: Array) -> Array:
        """Return one (step, feature) path from its standard `draws`, without a loop."""
        innovations = Varying(self._noise_root, seasons) @ draws
        pushes = np.vstack([start, (Varying(self.K, seasons) @ innovations)[:-1]])
        states = recursion(self.A.__getitem__, seasons, pushes)
        return np.asarray(Varying(self.C, seasons) @ states + innovations)

    def densities(self, angles: Array) -> Array:
        """Return the (angle, feature, feature) spectral density of a model without seasons.

        It is H Σ H*, for the transfer function H(ω) = I + C (exp(iω) - A)⁻¹ K.
        """
        a, c, roots = self.A[0], self.C[0], self._noise_root[0]
        shifts = np.exp(1j * angles)[:, None, None] * np.eye(len(a))
        response = roots + c @ np.linalg.solve(shifts - a, (self.K[0] @ roots)[None])
        return np.asarray(response @ adjoint(response))


def _monodromy(transitions: Array) -> Array:
    """Return the product of the seasons' matrices, which advances a state by a year."""
    return np.asarray(reduce(lambda earlier, each: each @ earlier, transitions))


def slowest_rate(transitions: Array) -> float:
    """Return the least rate of decay or growth in one step, from the Floquet multipliers."""
    moduli = np.maximum(np.abs(np.linalg.eigvals(_monodromy(transitions))), 1e-300)
    return float(np.abs(np.log(moduli)).min() / len(transitions))


def normal(random: np.random.Generator, shape: tuple[int, ...], is_real: bool) -> Array:
    """Return independent Gaussian numbers of unit variance, real or complex."""
    if is_real:
        return random.standard_normal(shape)
    return np.asarray(random.standard_normal((*shape, 2)).view(complex)[..., 0] * 0.5**0.5)
