"""The signal in a record, which is x less its white noise; and each mode's part in it.

With R for the noise's variance, and u and r from the smoother in `kalman`:

    signal = E[x | all rows] - R u

The modes' own state σ has signal = C σ. It differs from the predicted state s by an error with the
covariance E, for which E C* = A⁻¹ K Σ. So

    E[σ | all rows] = E[s | all rows] + A⁻¹ K Σ u + E A* r
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import (
    Array,
    adjoint,
    column_squares,
    diagonal,
    inverse_root,
    outer,
    precision,
    reciprocal,
    root,
)
from xkoopman.errors import Advice, DataError
from xkoopman.records.axis import Axis
from xkoopman.statespace import kalman
from xkoopman.statespace.kalman import KalmanFilter, Observations, Passes
from xkoopman.statespace.system import StateSpace, WindowFilter

_ANGLES = np.linspace(-np.pi, np.pi, 257)


def missing_noise(system: StateSpace) -> Array:
    """Return the white noise that would lift the model's spectrum to R at every frequency.

    A fitted spectrum can dip below the noise, mostly beside a sharp peak. The smoother would
    magnify that band, so it takes the model with this much noise added.
    """
    noisy = np.flatnonzero(system.R > 0)
    if not noisy.size:
        return system.R
    zeros = np.linalg.eigvals(system.A - system.K @ system.C)
    angles = np.union1d(_ANGLES, np.angle(zeros)) + 1e-7  # The offset avoids a neutral pole.
    densities = system.densities(angles)[:, noisy][..., noisy]
    least = np.linalg.eigvalsh(densities * outer(*[inverse_root(system.R[noisy], 0)] * 2)).min()
    return np.asarray(system.R * (1 - np.clip(least, 0, 1)))


class AmplitudeMaps(NamedTuple):
    """The linear maps from the smoother's vectors to the modes' amplitudes."""

    from_state: Array
    from_u: Array
    from_r: Array
    patterns: Array  # (feature, mode)
    from_residual: Array  # shares out the part of the signal that the other three leave

    @classmethod
    def of(cls, kalman_filter: KalmanFilter) -> "AmplitudeMaps":
        system = kalman_filter.system
        eigenvalues, to_modes, sigma = system.eigenvalues, system.to_modes, system.noise[0]
        k_sigma = to_modes @ system.K[0] @ sigma
        mode_noise = to_modes @ system.state_noise[0] @ adjoint(to_modes)
        # One record cannot tell how the modes' own random pushes correlate, so they are taken as
        # independent. That gives E A* between any two modes, and C E A* = Σ K* gives its diagonal.
        damping = 1 - outer(eigenvalues, eigenvalues)
        lagged_error = -mode_noise * reciprocal(damping, np.abs(damping) > 1e-9)
        lagged_error = lagged_error * eigenvalues.conj()
        np.fill_diagonal(lagged_error, 0)
        whitening = root(precision(sigma, diagonal(sigma)))
        patterns = whitening @ system.patterns
        misfit = whitening @ adjoint(k_sigma) - patterns @ lagged_error
        overlaps = (patterns.conj() * misfit).sum(axis=0)
        lagged_error += np.diag(overlaps * reciprocal(column_squares(patterns)))
        sizes = np.sqrt(np.maximum(diagonal(mode_noise), 0))
        largest = max(float(np.linalg.norm(patterns * sizes, 2)), thresholds.LARGEST_DISTINCT_GAIN)
        least_share = thresholds.DISTINCT_PATTERNS * thresholds.LARGEST_DISTINCT_GAIN / largest
        sharing = sizes[:, None] * np.linalg.pinv(patterns * sizes, least_share)
        # Every process with this spectrum has E below the inverse of the information (Faurre's
        # bound). Modes that are too alike to be independent break it, and would cancel wildly.
        to_state, scale = system.eigenvectors, root(kalman.information(kalman_filter))
        scaled_error = scale @ to_state @ lagged_error @ adjoint(to_state) @ scale
        left, singular_values, right = np.linalg.svd(scaled_error)
        unscale = np.linalg.pinv(scale, hermitian=True)
        from_r = to_modes @ unscale @ (left * np.minimum(singular_values, 1)) @ right @ unscale
        moduli = np.maximum(np.abs(eigenvalues), thresholds.LEAST_TRACED_MODULUS)
        from_u = (eigenvalues.conj() / moduli**2)[:, None] * k_sigma
        return cls(to_modes, from_u, from_r, system.patterns, sharing @ whitening)

    def __call__(self, passes: Passes, signal: Array) -> Array:
        amplitudes = passes.states @ self.from_state.T + passes.u @ self.from_u.T
        amplitudes += passes.r @ self.from_r.T
        residual = signal - amplitudes @ self.patterns.T
        return np.asarray(amplitudes + residual @ self.from_residual.T)


@dataclass(frozen=True)
class Smoother:
    """Gives the signal of a stretch of a record or, with `amplitudes`, its unforced modes."""

    filter: KalmanFilter
    causal: bool
    amplitudes: AmplitudeMaps | None = None

    def __call__(self, observed: Array, forced: Array, axis: Axis, wanted: slice) -> Array:
        """Return (member, row, value) for the `wanted` rows of what `series.observe` gave."""
        observations, results = Observations.of(observed, forced, axis, self.filter), []
        for passes in kalman.run(self.filter, observations, smooth=not self.causal):
            signal = passes.expected - passes.u * self.filter.system.R
            self._refuse_runaway(signal[:-1], passes.seen)  # The last row lies beyond the record.
            result = self.amplitudes(passes, signal) if self.amplitudes else signal
            results.append(result[observations.given[wanted]])
        if self.amplitudes:
            return np.stack(results)
        return np.asarray(np.stack(results) + self.filter.system.mean + forced[:, wanted])

    def _refuse_runaway(self, signal: Array, seen: Array) -> None:
        usual = max(np.abs(seen).max(), 3 * self.filter.variances.max() ** 0.5)
        if not np.abs(signal).max() <= thresholds.RUNAWAY * usual:
            raise DataError(
                "The model cannot be filtered: a mode grows, and its signal runs away in a gap.",
                Advice(
                    "Fit with {detrend}, or smooth each stretch between long gaps.", detrend=True
                ),
            )


def predictions(
    kalman_filter: KalmanFilter, observed: Array, forced: Array, axis: Axis, wanted: slice
) -> Array:
    """Return the (member, row, feature) mean of the `wanted` rows, each given those before it."""
    observations = Observations.of(observed, forced, axis, kalman_filter)
    system = kalman_filter.system
    filtered = kalman.run(kalman_filter, observations, smooth=False, drift=system.drift)
    anomalies = np.stack([passes.predicted[observations.given[wanted]] for passes in filtered])
    return np.asarray(anomalies + system.mean + forced[:, wanted])


@dataclass(frozen=True)
class Projector:
    """Gives the modes' unforced amplitudes in the window that starts in each row of a stretch.

    A missing value takes its mean given all the others. So does a whole step, if the fit `bridges`
    those; otherwise it is a gap.
    """

    taps: WindowFilter
    filter: KalmanFilter | None  # None if the record is known to be complete
    bridges: bool

    def __call__(self, observed: Array, forced: Array, axis: Axis, wanted: slice) -> Array:
        series, is_seen = observed["series"] - forced, ~np.isnan(observed["values"]).all(axis=2)
        lacks = np.isnan(series).any(axis=2)
        fills = lacks.any() or axis.absences().any() if self.bridges else (lacks & is_seen).any()
        if not (self.filter and fills):
            return self.taps(series, axis.follows(), at_end=False)[:, wanted]
        observations = Observations.of(observed, forced, axis, self.filter)
        passes = kalman.run(self.filter, observations, smooth=True)
        series = np.stack([each.expected for each in passes])[:, :-1] + self.filter.system.mean
        is_gap = np.isnan(observations.anomalies[:, :-1]).all(axis=2)
        if not self.bridges:
            series[is_gap] = np.nan
        amplitudes = self.taps(series, np.ones(series.shape[1], bool), at_end=False)
        amplitudes[is_gap] = np.nan
        return amplitudes[:, observations.given[wanted]]
