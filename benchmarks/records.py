"""The data that the benchmarks share."""

import dask.array as da
import numpy as np
import xarray as xr
from cases.records import _WAVES, amplitudes, sea


def _noisy_block(patterns, block_info):
    """Each block has waves of its own, so that no record is ever whole in memory."""
    shape, seed = block_info[None]["chunk-shape"], block_info[None]["chunk-location"][0]
    values = amplitudes(shape[0], seed).astype(np.float32) @ patterns
    return values + np.random.default_rng([seed, 1]).standard_normal(shape, np.float32)


def stored_series(folder, steps, features=8):
    """The path of a float32 Zarr store of such a series, with dates. It is written once."""
    path = folder / f"{steps}x{features}.zarr"
    if not path.exists():
        patterns = np.random.default_rng(2).standard_normal((2 * _WAVES, features), np.float32) / 3
        chunks = da.core.normalize_chunks((1_000_000, features), (steps, features))
        meta = np.empty((0, 0), np.float32)
        values = da.map_blocks(_noisy_block, patterns, chunks=chunks, meta=meta)
        time = np.datetime64("2000-01-01", "ns") + np.arange(steps) * np.timedelta64(1, "m")
        variables = {"data": (("time", "feature"), values)}
        xr.Dataset(variables, {"time": time}).to_zarr(path, consolidated=False)
    return path


def stored_sea(folder, days=5840, chunks=(365, 150, 280)):
    path = folder / f"sea-{days}-{'x'.join(map(str, chunks))}.zarr"
    if not path.exists():
        data = sea(days)
        data.chunk(dict(zip(data.dims, chunks, strict=True))).to_zarr(path, consolidated=False)
    return path


def yearly_files(folder):
    """The same field as a folder of compressed netCDF files, one for each year."""
    path = folder / "sea-by-year"
    if not path.exists():
        path.mkdir()
        encoding = {"data": {"zlib": True, "complevel": 1, "chunksizes": (1, 150, 280)}}
        for year, part in sea().groupby("time.year"):
            part.compute().to_netcdf(path / f"{year}.nc", encoding=encoding)
    return path


def opened(path):
    if path.suffix != ".zarr":
        return xr.open_mfdataset(sorted(path.glob("*.nc")))["data"]
    return xr.open_zarr(path, consolidated=False)["data"]
