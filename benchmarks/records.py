"""The data that the benchmarks share."""

import dask.array as da
import numpy as np
import xarray as xr
from scipy.signal import lfilter

_WAVES = 6


def amplitudes(steps, seed=0):
    """Six damped oscillations driven by noise: twelve real series of unit variance."""
    random = np.random.default_rng(seed)
    poles = np.linspace(0.99, 0.94, _WAVES) * np.exp(1j * np.linspace(0.2, 2.2, _WAVES))
    kicks = random.standard_normal((_WAVES, steps, 2)) @ np.array([1, 1j])
    waves = [
        lfilter([np.sqrt(1 - abs(p) ** 2)], [1, -p], k) for p, k in zip(poles, kicks, strict=True)
    ]
    return np.column_stack([np.real(waves).T, np.imag(waves).T])


def series(steps, features):
    """The oscillations, mixed into `features` and hidden in noise."""
    random = np.random.default_rng(1)
    values = amplitudes(steps) @ random.standard_normal((2 * _WAVES, features))
    values += random.standard_normal(values.shape)
    return xr.DataArray(values, {"time": np.arange(steps)}, ("time", "feature"))


def _noisy_block(patterns, dtype, block_info):
    """Each block has waves of its own, so that no record is ever whole in memory."""
    shape, seed = block_info[None]["chunk-shape"], block_info[None]["chunk-location"][0]
    values = amplitudes(shape[0], seed).astype(dtype) @ patterns
    values += np.random.default_rng([seed, 1]).standard_normal(values.shape, dtype)
    return values.reshape(shape)


def stored(folder, shape, steps_in_a_chunk, like_sst=False):
    """The path of a float32 Zarr store of such data, with dates. It is written once."""
    path = folder / ("x".join(map(str, shape)) + "-sst" * like_sst + ".zarr")
    if not path.exists():
        random = np.random.default_rng(2)
        patterns = random.standard_normal((2 * _WAVES, np.prod(shape[1:])), np.float32) / 3
        chunks = da.core.normalize_chunks((steps_in_a_chunk, *shape[1:]), shape)
        meta = np.empty((0,) * len(shape), np.float32)
        values = da.map_blocks(_noisy_block, patterns, np.float32, chunks=chunks, meta=meta)
        if like_sst:  # in kelvin, with 30% land
            values = values + np.where(np.arange(shape[-1]) % 120 < 36, np.nan, 290).astype(
                np.float32
            )
        dims = ("time", "lat", "lon") if len(shape) == 3 else ("time", "feature")
        time = np.datetime64("2000-01-01", "ns") + np.arange(shape[0]) * np.timedelta64(1, "m")
        xr.Dataset({"data": (dims, values)}, {"time": time}).to_zarr(path, consolidated=False)
    return path


def opened(path):
    return xr.open_zarr(path, consolidated=False)["data"]
