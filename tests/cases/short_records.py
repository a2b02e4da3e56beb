"""Records like those that users fit first: short, seasonal, trending. The tests share them."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

TIDES = {12.4206: 1, 12.0: 0.35, 23.9345: 0.25, 25.8193: 0.2}


def wave(steps, noise, seed=0, period=44, decay=12):
    """A damped oscillation of unit variance, plus measurement noise."""
    random = np.random.default_rng(seed)
    pole = np.exp(-1 / decay + 2j * np.pi / period)
    kicks = random.standard_normal(steps + 600) + 1j * random.standard_normal(steps + 600)
    signal = lfilter([np.sqrt(1 - abs(pole) ** 2)], [1, -pole], kicks)[600:].real
    return signal + noise * random.standard_normal(steps)


def red(steps, noise, decay, seed=0):
    return wave(steps, noise, seed, np.inf, decay)


def dated(values, freq="MS"):
    return xr.DataArray(values, {"time": _dates(len(values), freq).copy()}, "time", "x")


@cache
def _dates(steps, freq):
    """pandas makes months one at a time."""
    return pd.date_range("1900", periods=steps, freq=freq, unit="s")


def cosine(steps, period):
    return np.cos(2 * np.pi * np.arange(steps) / period)


def tropical_sea(seed):
    return dated(27 + 0.7 * cosine(420, 12) + 0.3 * cosine(420, 6) + wave(420, 0.15, seed))


def air_temperature(seed):
    return dated(10 - 12 * cosine(14600, 365.25) + 4 * red(14600, 0.2, 4, seed), "D")


def river(seed):
    melt = np.exp(-(((np.arange(14600) % 365.25 - 130) / 30) ** 2))
    return dated(np.exp(3 + 1.5 * melt + 0.4 * red(14600, 0, 20, seed)), "D")


def warming(seed):
    return dated(np.arange(900) / 240 + wave(900, 0.3, seed))


def tides(seed):
    lines = sum(size * cosine(8760, period) for period, size in TIDES.items())
    return dated(lines + 0.15 * red(8760, 0.3, 48, seed), "h")


def slow_wave(seed):
    return dated(wave(800, 0.2, seed, period=28, decay=60))


def red_field(steps, seed, cells=100, decay=6):
    """Red noise in a row of cells, whose correlation falls to 1/e in ten cells."""
    pushes = np.random.default_rng(seed).standard_normal((steps + 100, cells + 50))
    pushes = lfilter([1], [1, -np.exp(-1 / 10)], pushes, axis=1)[:, 50:]
    values = lfilter([1], [1, -np.exp(-1 / decay)], pushes, axis=0)[100:]
    return xr.DataArray(values, dims=("time", "cell"))


def store(steps, seed):
    """Red noise with a decay time of 3 that drives a store with one of 12."""
    return dated(lfilter([1], [1, -np.exp(-1 / 12)], red(steps + 200, 0, 3, seed))[200:])


def with_holes(data, share, seed=0):
    return data.where(np.random.default_rng([seed, 4]).random(data.shape) > share)
