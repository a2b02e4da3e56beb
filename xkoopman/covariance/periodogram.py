"""A record's own power spectrum, whatever its gaps: a smoothed periodogram, and its sharp lines."""

from itertools import pairwise

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman import thresholds
from xkoopman.arrays import Array, column_squares
from xkoopman.preprocessing.subsample import member_mean

_BAND = 0.05  # Each frequency is averaged with its neighbours, and those within this share of it.
_WIDEST = 200  # frequencies on either side
# A line stands this far above the median of so many frequencies. Noise does once in a million.
_LINE, _AROUND = 20, 41
_LEAST_OF_THE_LEAK = 0.2  # Gaps leak power, and taking that off must leave this share.
_AROUND_A_LINE = 15  # frequencies on either side; a line must have more cycles than that


def periodogram(series: Array, is_real: bool) -> tuple[Array, Array]:
    """Return frequencies, and the mean spectral density of (member, row, feature) series with NaN.

    With zeros in the gaps, each lag's covariance shrinks by its share of pairs, which the same
    estimate for the mask gives. Dividing by that share undoes it.
    """
    present, length = ~np.isnan(series), series.shape[1]
    mean = np.nansum(series, axis=(0, 1)) / np.maximum(present.sum(axis=(0, 1)), 1)
    taper = scipy.signal.windows.tukey(length + 2)[1:-1, None]

    def covariances(values: Array) -> Array:
        power = np.abs(np.fft.fft(values * taper, 2 * length, axis=1)) ** 2
        return np.asarray(np.fft.ifft(power.mean(axis=0), axis=0) / (taper**2).sum())

    def density(lagged: Array) -> Array:
        return np.asarray(np.fft.fftshift(np.fft.fft(lagged, axis=0).real.mean(axis=1)[::2]))

    autocovariance = covariances(np.where(present, series - mean, 0))
    frequencies = _frequencies(length)
    smooth = _smoothed(density(autocovariance), frequencies)
    if not present.all():
        whole = covariances(np.ones((1, length, 1))).real
        shares = covariances(present.astype(float)).real / np.maximum(whole, 1e-12)
        corrected = autocovariance / np.maximum(shares, 0.05 * shares[0] + 1e-12) * (whole > 1e-9)
        smooth = np.maximum(_smoothed(density(corrected), frequencies), _LEAST_OF_THE_LEAK * smooth)
    shown = frequencies > 0 if is_real else frequencies != 0
    return frequencies[shown], smooth[shown]


def _frequencies(length: int) -> Array:
    return np.fft.fftshift(np.fft.fftfreq(length))


def _reach(frequencies: Array, length: int) -> Array:
    return np.minimum(_BAND * np.abs(frequencies) * length + 1, _WIDEST).astype(int)


def red_envelope(frequencies: Array, persistence: float, length: int, series: float) -> Array:
    """Return the 95% quantile of the `periodogram` of so many red `series` of unit variance."""
    turns = np.cos(2 * np.pi * frequencies)
    red = (1 - persistence**2) / (1 + persistence**2 - 2 * persistence * turns)
    # The taper makes neighbouring frequencies alike, and so widens the scatter by 1.35.
    freedom = series * np.maximum((2 * _reach(frequencies, length) + 1) / 1.35, 1)
    return np.asarray(red * scipy.special.gammaincinv(freedom, 0.95) / freedom)


def _smoothed(density: Array, frequencies: Array) -> Array:
    """Return the running mean over each band. Spectral lines keep their height."""
    level = scipy.ndimage.median_filter(np.abs(density), _AROUND, mode="wrap")
    reach, lines = _reach(frequencies, len(density)), density > _LINE * level
    rest = np.pad([np.where(lines, 0, density), ~lines], [(0, 0), (_WIDEST, _WIDEST)], "wrap")
    total, count = sums = np.zeros((2, len(density)))
    edges = np.flatnonzero(np.diff(reach, prepend=-1, append=-1))
    for start, stop in pairwise(edges):  # Running sums would lose a spectrum's weakest parts.
        near = rest[:, _WIDEST + start - reach[start] : _WIDEST + stop + reach[start]]
        sums[:, start:stop] = sliding_window_view(near, 2 * reach[start] + 1, axis=1).sum(axis=2)
    return np.where(lines, density, total / np.maximum(count, 1))


def sharp_lines(members: Array) -> Array:
    """Return the angles in one step of the sharp spectral lines in real, evenly spaced series."""
    values, present = member_mean(members)
    if present.sum() < 4 * _AROUND_A_LINE or np.iscomplexobj(values):
        return np.empty(0)
    values = (values - values[present].mean(axis=0)) * (present * np.hanning(len(values)))[:, None]
    power = column_squares(np.fft.rfft(values, axis=0).T)
    lines = np.convolve(power, np.ones(3), "same")  # The taper spreads a line over three bins.
    near = sliding_window_view(np.pad(power, _AROUND_A_LINE, "reflect"), 2 * _AROUND_A_LINE + 1)
    found = np.flatnonzero(lines > thresholds.NOTABLE_LINE * power.sum())
    found = found[(found > _AROUND_A_LINE) & (found < len(power) - 1)]
    # The ups and downs within one broad peak, or a line's own side bands, are not lines.
    near, inner = near[found], slice(_AROUND_A_LINE // 2, -(_AROUND_A_LINE // 2))
    is_sharp = power[found] > thresholds.SHARP_LINE * np.median(near, axis=1)
    found = found[is_sharp & (power[found] >= near[:, inner].max(axis=1))]
    centres = found + (power[found + 1] - power[found - 1]) / lines[found]
    return np.asarray(2 * np.pi * centres / len(values))
