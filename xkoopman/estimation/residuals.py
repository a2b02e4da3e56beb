"""The residual check: whether a model has missed an oscillation of its record.

A right model has white innovations, which are its errors one step ahead. So a peak in their
periodogram is something that it missed. Averaged over q white directions and w frequencies, the
periodogram is distributed as Gamma(w q) / (w q), which gives each peak's chance.

The predictions are those of Kalman's filter with a fixed gain. Its exact gains would take several
times as long as the fit, wherever it forgets slowly.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import (
    Array,
    adjoint,
    column_squares,
    inverse_root,
    with_straight_lines,
)
from xkoopman.preprocessing.subsample import Excerpt
from xkoopman.statespace.modes import logarithm
from xkoopman.statespace.recursion import recursion
from xkoopman.statespace.response import forced_amplitudes
from xkoopman.statespace.system import StateSpace

_WIDTHS = 1, 2, 4, 8  # of the bands, in cycles per record
_FLANK = 20  # cycles per record on either side, which give the level that a peak must stand above
_MOST_CANDIDATES = 16
_FEWEST_ROWS = 32
_NOISE_FREE, _SLOWEST_POLE = 1e-8, 0.9999
# These limit the time that the check takes. Rows count with their gaps, and for all members.
_MOST_ROWS, _MOST_STATES = 2**17, 2**18


class Peak(NamedTuple):
    """A band of frequencies in which the innovations have too much power."""

    log_chance: float  # that white innovations would have such a peak anywhere
    period: float  # in steps
    share: float  # of the record's variance


def missed_peak(system: StateSpace, mode_shares: Array, excerpt: Excerpt) -> Peak | None:
    """Return the surest peak that matters, and that is no mode's.

    `mode_shares` has each mode's share of the variance, with that of its conjugate.
    """
    series = excerpt.evenly_spaced(min(_MOST_ROWS, _MOST_STATES // len(system.drift)))
    with np.errstate(all="ignore"):  # A growing mode may overflow.
        series = (unforced(system, series) if system.B.size else series) - system.mean
        errors, used = _innovations(system, series)
    if used.sum() < _FEWEST_ROWS or not np.isfinite(errors).all():
        return None
    anomalies = np.where(np.isnan(series), 0, series)
    squares = column_squares(flat := anomalies.reshape(-1, errors.shape[2]))
    whites = [_whitened(errors, squares)]
    if len(squares) > 2:  # The mean over many directions would dilute a peak in the leading one.
        variances, directions = np.linalg.eigh(adjoint(flat) @ flat)
        whites.append(_whitened(errors @ directions[:, -1:], variances[-1:]))
    peaks = [
        peak
        for white, sign in product(whites, (1,) if system.is_real else (1, -1))
        if white.size
        for peak, precision in _peaks(white, anomalies, used, sign, system.is_real)
        if not _is_known(sign * 2 * np.pi / peak.period, precision, system.eigenvalues, mode_shares)
    ]
    return min(peaks, default=None)


def _peaks(
    white: Array, anomalies: Array, used: Array, sign: int, is_real: bool
) -> Iterator[tuple[Peak, float]]:
    """Yield each peak that matters at frequencies of this `sign`, and its angle's precision."""
    length, directions = white.shape[1], white.shape[2] * used.any(axis=1).sum()
    periodogram, power = _periodogram(white, sign), None
    for log_chance, centre, width, height in _bands(periodogram, directions, used.mean(), length):
        power = _periodogram(anomalies, sign) if power is None else power
        band = power[centre - width + 1 : centre + width].mean()
        share = min(band * width / length * (2 if is_real else 1), 1) * (1 - 1 / height)
        # A filter can ring at a frequency of its own, so the record must show a weak line too.
        is_line = band > thresholds.CLEAR_LINE * _flanks(power, centre, width)
        if share > thresholds.NOTABLE_PEAK or (height > thresholds.TOWERING_PEAK and is_line):
            period = 2 * (len(periodogram) - 1) / centre
            yield Peak(log_chance, period, float(share)), 4 * np.pi * width / length


def _is_known(angle: float, precision: float, eigenvalues: Array, shares: Array) -> bool:
    """Return whether an oscillating mode lies at this angle: near it, or on it if it is weak."""
    growth, angles = logarithm(eigenvalues)
    reach = np.where(
        shares >= thresholds.KNOWN_MODE, thresholds.NEAR_A_MODE * abs(angle), precision
    )
    return bool(((np.abs(angles - angle) < reach) & (np.abs(angles) > -growth)).any())


def unforced(system: StateSpace, values: Array) -> Array:
    """Return the series less its response to the forcing, and NaN where that is not known."""
    series, inputs = np.split(values, [len(system.mean)], axis=2)
    inputs = inputs - system.input_mean
    amplitudes = np.stack([forced_amplitudes(system, x, True) for x in np.nan_to_num(inputs)])
    forced = amplitudes @ system.patterns.T + inputs @ system.D.T
    return np.asarray(series - (forced.real if system.is_real else forced))


def _innovations(system: StateSpace, anomalies: Array) -> tuple[Array, Array]:
    """Return the (member, row, feature) innovations, with 0 where there are none; and their rows.

    The state follows s ← (A - K C) s + K x from the first window on, with straight lines through
    the holes. A row counts if at least half of the window before it is present.
    """
    missing, taps, c = np.isnan(anomalies), system.window_filter.taps, system.C[0]
    used, errors, steps = ~np.asarray(missing.all(axis=2)), np.zeros_like(anomalies), len(taps)
    counts = used.cumsum(axis=1) - used
    used[:, steps:] &= 2 * (counts[:, steps:] - counts[:, :-steps]) >= steps
    used[:, :steps] = False
    if not used.any():
        return errors, used
    past = with_straight_lines(anomalies)
    # In its own eigenvectors the recursion is a scalar one for each pole. None may grow.
    poles, vectors = np.linalg.eig(system.A[0] - system.K[0] @ c)
    poles, to_poles = poles / np.maximum(np.abs(poles) / _SLOWEST_POLE, 1), np.linalg.pinv(vectors)
    states = (to_poles @ system.K[0]) @ past[:, steps - 1 : -1].swapaxes(1, 2)
    states[..., 0] = np.tensordot(past[:, :steps], taps, 2) @ to_poles.T
    # All of them are laid end to end, with a factor of 0 between one and the next.
    factors, entries = np.append(poles, 0)[:, None, None], np.empty(states.shape, np.intp)
    entries[...], entries[..., -1] = np.arange(len(poles))[:, None], len(poles)
    filtered = recursion(factors.__getitem__, entries.ravel(), states.reshape(-1, 1))
    predicted = (c @ vectors @ filtered.reshape(states.shape)).swapaxes(1, 2)
    errors[:, steps:] = anomalies[:, steps:] - (predicted.real if system.is_real else predicted)
    errors[missing | ~used[..., None]] = 0
    return errors, used


def _whitened(errors: Array, squares: Array) -> Array:
    """Return uncorrelated combinations of the `errors`, less any that are null beside `squares`."""
    flat = errors.reshape(-1, errors.shape[2])
    unit = inverse_root(squares, 0)
    variances, directions = np.linalg.eigh(adjoint(flat) @ flat * unit * unit[:, None])
    noisy = variances > _NOISE_FREE
    whitening = unit[:, None] * directions[:, noisy] / np.sqrt(variances[noisy])
    return np.asarray((flat @ whitening).reshape(*errors.shape[:2], -1))


def _periodogram(values: Array, sign: int) -> Array:
    """Return the total periodogram over the variance, at about half bins from 0 to Nyquist's."""
    size = 2 * scipy.fft.next_fast_len(values.shape[1], real=True)
    single = np.complex64 if np.iscomplexobj(values) else np.float32
    series = np.ascontiguousarray((values / np.abs(values).max()).swapaxes(1, 2), single)
    if single is np.float32:
        spectra = scipy.fft.rfft(series, size)
    else:
        spectra = scipy.fft.fft(series if sign > 0 else series.conj(), size)[..., : size // 2 + 1]
    power = (spectra.real**2 + spectra.imag**2).sum(axis=(0, 1), dtype=float)
    return np.asarray(power / (np.abs(series) ** 2).sum(dtype=float))


def _bands(
    periodogram: Array, directions: int, seen: float, length: int
) -> Iterator[tuple[float, int, int, float]]:
    """Yield the log chance, the centre in half bins, the width and the height of each sure peak.

    The record has `length` rows, of which the share `seen` has values.
    """
    median = scipy.special.gammaincinv(directions, 0.5) / directions
    totals = np.concatenate([[0], np.cumsum(periodogram)])
    for width in _WIDTHS:
        freedom, points = directions * max(width * seen, 1), 2 * width - 1
        means = (totals[points:] - totals[:-points]) / points  # These start at width - 1.
        lowest = 4 if width == 1 else 8 * width
        centres = np.flatnonzero(means >= thresholds.LEAST_PEAK) + width - 1
        centres = centres[centres >= lowest]
        heights = means[centres - width + 1]
        tops = [means.take(centres - width + 1 + side, mode="clip") <= heights for side in (-1, 1)]
        # Each octave gets an equal share of the false alarms.
        trials = np.log(centres / (2 * width) * 4 * np.log(length))
        chances = _log_chance(freedom, heights) + trials
        sure = np.flatnonzero(tops[0] & tops[1] & (chances < np.log(thresholds.FALSE_PEAKS)))
        for at in sure[np.argsort(chances[sure])[:_MOST_CANDIDATES]]:
            centre = int(centres[at])
            height = float(heights[at] / max(_flanks(periodogram, centre, width) / median, 1))
            log_chance = float(_log_chance(freedom, np.array(height)) + trials[at])
            if height >= thresholds.LEAST_PEAK and log_chance < np.log(thresholds.FALSE_PEAKS):
                yield log_chance, centre, width, height


def _flanks(periodogram: Array, centre: int, width: int) -> float:
    """Return the median on both sides of a band. They reach at most half-way down to zero."""
    reach = 2 * int(min(max(_FLANK, 4 * width), (centre / 2 + width) / 2 + 1))
    below = periodogram[max(centre - width - reach, 1) : centre - width]
    return float(np.median(np.concatenate([below, periodogram[centre + width + 1 :][:reach]])))


def _log_chance(freedom: float, heights: Array) -> Array:
    """Return log P(Gamma(k) / k > height). Chernoff's bound takes over where that underflows."""
    chances = scipy.special.gammaincc(freedom, freedom * heights)
    bounds = freedom * (1 + np.log(heights) - heights)
    return np.asarray(np.where(chances > 0, np.log(np.maximum(chances, 1e-320)), bounds))
