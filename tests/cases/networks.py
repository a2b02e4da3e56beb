"""Networks of stations that come and go."""

import warnings

import numpy as np
import xarray as xr

from cases.bare_fits import fit
from cases.short_records import dated, red, wave, with_holes


def _labelled(values):
    return xr.DataArray(values, {"time": dated(values[:, 0]).time}, ("time", "station"), "t")


def stations(seed, steps=1200, count=5):
    """Stations that share the wave, each under noise of 0.3."""
    random, common = np.random.default_rng([seed, 3]), wave(steps, 0, seed)
    signal = common[:, None] / common.std() * random.uniform(0.7, 1.3, count)
    return _labelled(signal + 0.3 * random.standard_normal(signal.shape))


def handed_over(data):
    """The first station ends as the second starts."""
    data, half = data.copy(), len(data) // 2
    data[half:, 0] = data[:half, 1] = np.nan
    return data


def coming_and_going(seed, count=100):
    """Stations of an annual cycle and noise, each present for 24 to 480 of 1200 months."""
    random, months = np.random.default_rng(seed), np.arange(1200)[:, None]
    values = 10 * np.sin(2 * np.pi * months / 12) + random.standard_normal((1200, count))
    first, length = random.integers(0, 1140, count), random.integers(24, 481, count)
    return _labelled(np.where((months >= first) & (months < first + length), values, np.nan))


def covered(seed, share, noise):
    """Whether 95% bounds cover the wave's frequency and decay, and red noise's decay."""
    waving, fading = (
        fit(with_holes(dated(values), share, seed), missing="impute", delays=delays, rank=rank)[0]
        for values, delays, rank in (
            (wave(1800, noise, seed), 11, 2),
            (red(1800, noise, 10, seed), 5, 1),
        )
    )
    with warnings.catch_warnings(action="ignore"):
        bounds = waving.intervals().isel(mode=0), fading.intervals().isel(mode=0)
    pairs = zip(
        (bounds[0].frequency, *(x.growth_rate for x in bounds)),
        (1 / 44, -1 / 12, -1 / 10),
        strict=True,
    )
    covers = [float(low <= truth <= high) for (low, high), truth in pairs]
    return covers if waving.eigenvalues[0].imag else [np.nan, np.nan, covers[2]]
