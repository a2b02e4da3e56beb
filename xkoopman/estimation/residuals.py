"""The residual check: whether a model has missed an oscillation of its record.

A right model has white innovations, which are its errors one step ahead. So a peak in their
periodogram is something that it missed. Averaged over q white directions and w frequencies, the
periodogram is distributed as Gamma(w q) / (w q), which gives each peak's chance.

The predictions are those of a forecast, from one window of samples. Kalman's filter shows the same
peaks, but takes several times as long as the fit where it forgets slowly.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import (
    Array,
    adjoint,
    inverse_root,
    left_inverse,
    spread_over,
    with_straight_lines,
)
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.predictors import state_filter
from xkoopman.preprocessing.subsample import Excerpt
from xkoopman.records.axis import Axis
from xkoopman.statespace.response import forced_amplitudes
from xkoopman.statespace.system import StateSpace

_WIDTHS = 1, 2, 4, 8  # of the bands, in cycles per record
_FLANK = 20  # cycles per record on either side, which give the level that a peak must stand above
_MOST_CANDIDATES = 16
_FEWEST_ROWS = 32
_NOISE_FREE = 1e-8
# These limit the time that the check takes: the rows with their gaps, and the multiplications.
_MOST_ROWS, _MOST_PRODUCTS = 2**17, 2**25


class Peak(NamedTuple):
    """A band of frequencies in which the innovations have too much power."""

    log_chance: float  # that white innovations would have such a peak anywhere
    period: float  # in steps
    share: float  # of the record's variance


def missed_peak(fitted: Estimate, mode_shares: Array, excerpt: Excerpt) -> Peak | None:
    """Return the surest peak that matters, and that is no mode's.

    `mode_shares` has each mode's share of the variance, with that of its conjugate.
    """
    window, eigenvalues = fitted.moments.window, fitted.modes.eigenvalues
    series = evenly_spaced(excerpt, _MOST_PRODUCTS // (window.memory * window.features**2))
    with np.errstate(all="ignore"):  # A growing mode may overflow.
        series = unforced(fitted.system, series) if window.forcings else series
        errors, used = _innovations(fitted, series)
    if used.sum() < _FEWEST_ROWS or not np.isfinite(errors).all():
        return None
    anomalies = series - fitted.unforced_moments.mean(window.now)[0, : window.features]
    anomalies[np.isnan(anomalies)] = 0
    if not (white := _whitened(errors, anomalies)).size:
        return None
    length, directions = series.shape[1], white.shape[2] * used.any(axis=1).sum()
    turning = np.abs(eigenvalues) > np.exp(-np.abs(np.angle(eigenvalues)))
    peaks = []
    for sign in (1, -1) if window.is_complex else (1,):
        periodogram, power = _periodogram(white, sign), None
        for log_chance, centre, width, height in _bands(
            periodogram, directions, used.mean(), length
        ):
            period = 2 * (len(periodogram) - 1) / centre
            power = _periodogram(anomalies, sign) if power is None else power
            band = power[centre - width + 1 : centre + width].mean() * width / length
            share = min(band * (1 if window.is_complex else 2), 1) * (1 - 1 / height)
            matters = share > thresholds.NOTABLE_PEAK or height > thresholds.TOWERING_PEAK
            near = (
                np.abs(sign * np.angle(eigenvalues) * period / (2 * np.pi) - 1)
                < thresholds.NEAR_A_MODE
            )
            holding = mode_shares >= min(thresholds.KNOWN_MODE, share / 4)
            if matters and not (near & turning & holding).any():
                peaks.append(Peak(log_chance, period, float(share)))
    return min(peaks, default=None)


def evenly_spaced(excerpt: Excerpt, most_rows: int) -> Array:
    """Return the last rows with NaN for absent stamps, of as many members as `most_rows` allow."""
    rows = excerpt.axis.padded(_MOST_ROWS)[1]
    most_rows = min(most_rows, _MOST_ROWS)
    first = np.searchsorted(rows, rows[-1] - most_rows + 1)
    rows = rows[first:] - rows[first]
    return spread_over(excerpt.values[: max(most_rows // (rows[-1] + 1), 1), first:], rows)


def unforced(system: StateSpace, values: Array) -> Array:
    """Return the series less its response to the forcing, and NaN where that is not known."""
    series, inputs = np.split(values, [len(system.mean)], axis=2)
    inputs = inputs - system.input_mean
    amplitudes = np.stack([forced_amplitudes(system, x, True) for x in np.nan_to_num(inputs)])
    forced = amplitudes @ system.patterns.T + inputs @ system.D.T
    return np.asarray(series - (forced.real if system.is_real else forced))


def _innovations(fitted: Estimate, series: Array) -> tuple[Array, Array]:
    """Return the (member, row, feature) innovations, with 0 where there are none; and their rows.

    Straight lines through the holes stand for the past. At least half of a window must be present.
    """
    moments, right, (_, length, features) = (
        fitted.unforced_moments,
        fitted.modes.right,
        series.shape,
    )
    to_sample = right[:features] @ left_inverse(right)
    to_sample = to_sample if moments.window.is_complex else to_sample.real
    predictor = replace(
        state_filter(moments, to_sample, fitted.solver.past_whitener), prior=None, bridges=False
    )
    missing, steps = np.isnan(series), len(predictor.taps)
    past = with_straight_lines(series) if missing.any() else series
    predicted = predictor(past, Axis(length, 1, np.zeros(1, int), np.zeros(1)), at_end=True)
    errors = np.zeros_like(series)
    errors[:, steps:] = series[:, steps:] - predicted[:, steps - 1 : -1]
    errors[:, steps:] -= moments.mean(moments.window.now)[0, :features]
    used = ~np.asarray(missing.all(axis=2))
    counts = used.cumsum(axis=1) - used
    used[:, steps:] &= 2 * (counts[:, steps:] - counts[:, :-steps]) >= steps
    used[:, :steps] = False
    errors[missing | ~used[..., None]] = 0
    return errors, used


def _whitened(errors: Array, anomalies: Array) -> Array:
    """Return uncorrelated combinations of the `errors`, less those that are only rounding."""
    flat = errors.reshape(-1, errors.shape[2])
    unit = inverse_root((np.abs(anomalies) ** 2).sum(axis=(0, 1)), 0)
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
            reach = 2 * int(min(max(_FLANK, 4 * width), (centre / 2 + width) / 2 + 1))
            below = periodogram[max(centre - width - reach, 1) : centre - width]
            flanks = np.concatenate([below, periodogram[centre + width + 1 :][:reach]])
            height = float(heights[at] / max(np.median(flanks) / median, 1))
            log_chance = float(_log_chance(freedom, np.array(height)) + trials[at])
            if height >= thresholds.LEAST_PEAK and log_chance < np.log(thresholds.FALSE_PEAKS):
                yield log_chance, centre, width, height


def _log_chance(freedom: float, heights: Array) -> Array:
    """Return log P(Gamma(k) / k > height). Chernoff's bound takes over where that underflows."""
    chances = scipy.special.gammaincc(freedom, freedom * heights)
    bounds = freedom * (1 + np.log(heights) - heights)
    return np.asarray(np.where(chances > 0, np.log(np.maximum(chances, 1e-320)), bounds))
