"""A wide field and a long series with known oscillations."""

import dask.array as da
import numpy as np
import scipy  # its parts load when used, so a measured process does not hold them
import xarray as xr

POLE = 0.97 * np.exp(0.2j)
_WAVES, _WEATHERS = 6, 60


def amplitudes(steps, seed=0):
    """Six damped oscillations driven by noise: twelve real series of unit variance."""
    random = np.random.default_rng(seed)
    poles = np.linspace(0.99, 0.94, _WAVES) * np.exp(1j * np.linspace(0.2, 2.2, _WAVES))
    kicks = random.standard_normal((_WAVES, steps, 2)) @ np.array([1, 1j])
    waves = [
        scipy.signal.lfilter([np.sqrt(1 - abs(p) ** 2)], [1, -p], k)
        for p, k in zip(poles, kicks, strict=True)
    ]
    return np.column_stack([np.real(waves).T, np.imag(waves).T])


def series(steps, features):
    """The oscillations, mixed into `features` and hidden in noise."""
    random = np.random.default_rng(1)
    values = amplitudes(steps) @ random.standard_normal((2 * _WAVES, features))
    values += random.standard_normal(values.shape)
    return xr.DataArray(values, {"time": np.arange(steps)}, ("time", "feature"))


def _sea_block(series, patterns, block_info):
    shape, seed = block_info[None]["chunk-shape"], block_info[None]["chunk-location"][0]
    rows = slice(*block_info[None]["array-location"][0])
    values = series[rows] @ patterns
    values += np.random.default_rng([seed, 1]).standard_normal(values.shape, np.float32)
    return values.reshape(shape)


def sea(days=5840, grid=(150, 280)):
    """A lazy daily field in kelvin: land, seasons, a trend, the pair `POLE`, weather and noise."""
    random = np.random.default_rng(3)
    years, warm_up = np.arange(days) / 365.25, 500
    kicks = random.standard_normal((_WEATHERS + 2, days + warm_up))
    pair = scipy.signal.lfilter(
        [np.sqrt(1 - abs(POLE) ** 2)], [1, -POLE], kicks[0] + 1j * kicks[1]
    )[warm_up:]
    memories = random.uniform(0.5, 0.85, _WEATHERS)
    weather = [
        scipy.signal.lfilter([np.sqrt((1 - a**2) / k)], [1, -a], each)[warm_up:]
        for k, (a, each) in enumerate(zip(memories, kicks[2:], strict=True), 1)
    ]
    cycle = 3 * np.exp(2j * np.pi * years)
    series = [cycle.real, cycle.imag, years / years[-1], pair.real, pair.imag, *weather]
    shapes = scipy.ndimage.gaussian_filter(
        random.standard_normal((len(series) + 1, *grid)), (0, 4, 4)
    )
    shapes /= shapes.std(axis=(1, 2), keepdims=True)
    land = scipy.ndimage.gaussian_filter(shapes[0], 6)
    latitudes = np.linspace(-74.5, 74.5, grid[0])
    mean = 271 + 20 * np.cos(np.radians(latitudes))[:, None] ** 2
    shapes[0] = np.where(land > np.quantile(land, 0.7), np.nan, mean)
    values = da.map_blocks(
        _sea_block,
        np.column_stack([np.ones(days), *series]).astype(np.float32),
        shapes.reshape(len(shapes), -1).astype(np.float32),
        chunks=da.core.normalize_chunks((365, *grid), (days, *grid)),
        meta=np.empty((0, 0, 0), np.float32),
    )
    time = np.datetime64("1980-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D")
    coords = {"time": time, "lat": latitudes, "lon": np.linspace(0, 360, grid[1], endpoint=False)}
    return xr.DataArray(values, coords, tuple(coords), "data", {"units": "K"})
