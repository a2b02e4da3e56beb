"""Records for the tests."""

import threading
from collections import Counter
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

POLES = 0.95 * np.exp([0.3j, -0.3j])


def ar2(steps, seed=0):
    """Of unit variance, with the eigenvalues `POLES`."""
    signal = lfilter([1], np.poly(POLES), np.random.default_rng(seed).standard_normal(steps + 500))
    return signal[500:] / signal[500:].std()


def red(steps, memory=0.9, seed=0):
    """Red noise of unit variance."""
    kicks = np.random.default_rng([seed, 2]).standard_normal(steps + 500)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], kicks)[500:]


def noisy(values, size=1.0, seed=0):
    return values + size * np.random.default_rng([seed, 1]).standard_normal(np.shape(values))


def mixed(steps, *shape, seed=0, noise=0.3):
    """Two damped oscillations, each with two patterns, in noise."""
    random = np.random.default_rng(seed)
    kicks = random.standard_normal((2, steps + 200, 2)) @ np.array([1, 1j])
    poles = POLES[0], 0.9 * np.exp(1.1j)
    waves = np.array([lfilter([0.3], [1, -p], k)[200:] for p, k in zip(poles, kicks, strict=True)])
    values = np.vstack([waves.real, waves.imag]).T @ random.standard_normal(
        (4, int(np.prod(shape)))
    )
    return noisy(values, noise, seed).reshape(steps, *shape)


def labelled(values, time=None, name="x"):
    dims = ("time", "a", "b", "c")[: np.ndim(values)]
    return xr.DataArray(values, {} if time is None else {"time": time}, dims, name)


def months(steps, start="1900-01-01"):
    return _months(steps, start).copy()


@cache
def _months(steps, start):
    """pandas makes months one at a time."""
    return pd.date_range(start, periods=steps, freq="MS", unit="us")


def field(steps=400, shape=(5, 8), seed=0):
    """Monthly, on latitude and longitude, with two cells of land."""
    coords = {
        "time": months(steps),
        "lat": np.linspace(-60, 60, shape[0]),
        "lon": np.arange(shape[1]) * 5.0,
    }
    values = mixed(steps, *shape, seed=seed) + 15
    values[:, 0, :2] = np.nan
    return xr.DataArray(values, coords, tuple(coords), "sst", {"units": "degC"})


class CountedReads:
    """An array whose chunks note each time that they are read."""

    def __init__(self, data, chunks):
        self._values, self._lock, self.reads = data.values, threading.Lock(), Counter()
        self._loaded, self.shape, self.dtype, self.ndim = 0, data.shape, data.dtype, data.ndim
        meta = np.empty((0,) * data.ndim, data.dtype)
        self.data = data.copy(data=da.from_array(self, chunks, name=False, meta=meta))

    def __getitem__(self, index):
        with self._lock:
            self.reads[str(index)] += 1
            self._loaded += self._values[index].size
        return self._values[index]

    @property
    def passes(self):
        return self._loaded / self._values.size

    @property
    def most(self):
        return max(self.reads.values(), default=0)


def stations(seed=0, steps=2000):
    """Two red signals of memory 0.8, seen monthly at five places under noise of 0.5."""
    signals = np.stack([red(steps, 0.8, 2 * seed + each) for each in range(2)], axis=1)
    mixing = np.random.default_rng([seed, 3]).standard_normal((2, 5))
    return labelled(noisy(signals @ mixing, 0.5, seed), months(steps))


# These arguments leave a record its seasons and its trend, and its cells their equal weights.
PLAIN = {"deseasonalize": False, "detrend": False, "weights": None}
