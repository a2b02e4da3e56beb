"""From the moments of many series to their spectra and error bars, as one structured array.

The error bars come from the sandwich formula of instrumental variables.
Let φ be an eigenvalue's coordinate in f, and ζ its coordinate in the dual, with E[φ ζ*] = 1. With
ε(t) = φ(t+1) - λ φ(t), and γ for an autocovariance,

    var λ̂ = Σₕ γ_ε(h) γ_ζ(h)* / n

The sum ends with the window, beyond which ε is uncorrelated. For real data, the same sum without
conjugates says how the error divides between growth and frequency.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, reciprocal
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.window import Part
from xkoopman.estimation.estimate import estimate
from xkoopman.estimation.memory import Autocovariance
from xkoopman.estimation.replicates import angle_bounds
from xkoopman.estimation.solver import SolveOptions, Solver
from xkoopman.statespace.modes import logarithm


class Bounds(NamedTuple):
    """(series, mode, 2) bounds in steps, and the (series, mode) standard error of log|λ|."""

    decay_time: Array
    period: Array
    growth_error: Array


def bounds(solver: Solver, rank: int, level: float, terms: int) -> Bounds:
    """For the modes in their usual order, in a record that lost so many polynomial `terms`."""
    moments, window = solver.moments, solver.moments.window
    eigenvalues, left, right, dual = solver.coordinates(rank)
    blank = np.zeros((*left.shape[:2], window.features))
    later, now = np.concatenate([blank, left], 2), np.concatenate([left, blank], 2)
    residual = later - eigenvalues[..., None] * now
    lags = min(
        window.delays + max(window.dual_lag, 1),
        window.span - window.delays - 2,
        window.span - dual.positions.stop + dual.positions.start,
    )
    errors = _autocovariances(moments, residual, window.now.channels, lags)
    duals = _autocovariances(moments, adjoint(right), dual.channels, lags)
    both_signs = np.where(np.arange(lags + 1), 2, 1) / np.maximum(moments.windows, 1)[:, None, None]
    plain, pseudo = errors * duals.conj() * both_signs
    variance = np.maximum(plain.sum(axis=2).real, thresholds.LEAST_SANDWICH * plain[..., 0].real)
    # Along λ the error changes the growth, and across it the angle.
    along = np.exp(-2j * np.angle(eigenvalues)) * pseudo.sum(axis=2) * moments.is_real
    is_real = moments.is_real & (eigenvalues.imag == 0)
    lean = np.where(is_real, 1, np.clip(along.real * reciprocal(variance), -0.9, 0.9))
    radial, across = np.sqrt(variance * (1 + lean) / 2), np.sqrt(variance * (1 - lean) / 2)

    modulus, sides = np.abs(eigenvalues), np.array([-1, 1]) * scipy.special.ndtri((1 + level) / 2)
    # A short record biases a real λ down, by Kendall's (m (1 + λ) + λ) / n for m terms.
    bias = np.where(is_real, terms * (np.sign(eigenvalues.real) + modulus), 0) + modulus
    middle = modulus + bias / np.maximum(moments.count, 1)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.log(np.maximum(middle[..., None] + sides * radial[..., None], 0))
        decay_time = np.where((growth >= 0) & (growth[..., :1] < 0), np.inf, -1 / growth)
        angles, half_widths = np.abs(logarithm(eigenvalues)[1]), sides[1] * across / modulus
        angle = angle_bounds(angles, half_widths, moments.is_real)[..., ::-1]
        return Bounds(decay_time, 2 * np.pi / np.clip(angle, 0, np.pi), radial / modulus)


def _autocovariances(moments: Moments, taps: Array, channels: slice, lags: int) -> Array:
    """(2, series, mode, lag) for a filter with these `taps`: with the conjugate, and without."""
    width, size = channels.stop - channels.start, taps.shape[2]
    first, whole = (Part(slice(0, size // width + more), channels) for more in (0, lags))
    gram = moments.gram(whole, first)
    # Pairwise sums scatter as if each missing value had added white noise.
    entries = np.arange(size)
    gram[:, entries, entries] *= np.sqrt(moments.windows / np.maximum(moments.count, 1))[:, None]
    found = []
    for other in (adjoint(taps), taps.swapaxes(1, 2)):
        shifted = sliding_window_view((gram @ other).swapaxes(1, 2), size, axis=2)[:, :, ::width]
        found.append(np.einsum("smle,sme->sml", shifted, taps))
    return np.stack(found)


@dataclass(frozen=True)
class Solving:
    """How the sums of the spans become results."""

    options: SolveOptions
    center: bool
    level: float | None
    slides: bool
    degree: int = 0  # of the trend that each span has lost

    @property
    def fields(self) -> np.dtype:
        rank = self.options.least_rank
        found: list[Any] = [("eigenvalue", complex, (rank,)), ("variance_fraction", float, (rank,))]
        if self.level is not None:
            found += [(name, float, (rank, 2)) for name in ("decay_time_bounds", "period_bounds")]
            found += [("growth_rate_error", float, (rank,)), ("noise_fraction", float)]
        found += [("n_samples", np.int64), ("significant", bool)]
        return np.dtype([*found, ("deseasonalize", np.int32), ("detrend", np.int8)], align=True)

    def blank(self, *shape: int) -> Array:
        results = np.zeros(shape, self.fields)
        for name in (results.dtype.names or ())[:-4]:
            results[name] = complex(np.nan, np.nan) if name == "eigenvalue" else np.nan
        return results

    def __call__(self, moments: Moments, varies: Array) -> Array:
        """The results of each series. Times are in steps."""
        found, results = estimate(moments, self.options), self.blank(len(varies))
        modes, enough = found.solver.solve(found.rank), moments.count > moments.window.now.size
        sound = (found.solver.supported_rank >= found.rank) & enough & ~moments.unpaired & varies
        values = {"eigenvalue": modes.eigenvalues, "variance_fraction": modes.variance_fraction}
        if self.level is not None:
            own = bounds(found.solver, found.rank, self.level, self.center + self.degree)
            values |= {"decay_time_bounds": own.decay_time, "period_bounds": own.period}
            values["growth_rate_error"] = own.growth_error
            autocovariance = Autocovariance.of(moments, modes.eigenvalues, modes.right)
            values["noise_fraction"] = autocovariance.noise_fraction()
        for name, each in values.items():
            results[name][sound] = each[sound]
        results["n_samples"] = moments.windows * (moments.count > 0)  # There may be no pair.
        results["significant"] = sound & found.solver.stands_above_noise()
        return results
