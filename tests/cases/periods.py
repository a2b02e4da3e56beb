"""Oscillations that a model's own modes miss."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from cases.short_records import dated, red

SEEDS, PERIOD, DECAY = 200, 44, 12


def wave_in_a_field(seed, steps=780, cells=100, size=1.5):
    """A damped wave among 6 to 10 red patterns of decay times from 2 to 10, under noise."""
    random = np.random.default_rng([seed, 5])
    poles = np.exp(
        [-1 / DECAY + 2j * np.pi / PERIOD, *-1 / random.uniform(2, 10, random.integers(6, 11))]
    )
    kicks = random.standard_normal((len(poles), steps + 200, 2)) @ [1, 1j]
    wave, *others = (
        lfilter([np.sqrt(1 - abs(x) ** 2)], [1, -x], y)[200:]
        for x, y in zip(poles, kicks, strict=True)
    )
    series = np.transpose([size * wave.real, size * wave.imag, *np.real(others)])
    values = series @ random.standard_normal((series.shape[1], cells))
    return xr.DataArray(values + random.standard_normal(values.shape), dims=("time", "cell"))


def slow_sine(seed, steps=8000, period=436):
    phase = np.random.default_rng([seed, 1]).random()
    sine = 0.7 * np.sin(2 * np.pi * (np.arange(steps) / period + phase))
    return dated(sine + red(steps, 0.5, 10, seed), "D")
