"""netCDF files from any thread.

The C library is not thread-safe, and xarray locks it only around the values. Here its lock is
held throughout, which also keeps out the reads of dask's threads.
"""

from pathlib import Path

import xarray as xr
from xarray.backends import NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

SIGNATURES = b"\x89HDF", b"CDF"


def write(dataset: xr.Dataset, path: Path) -> None:
    with NETCDF4_PYTHON_LOCK, NetCDF4DataStore.open(str(path), "w", lock=False) as store:
        dataset.dump_to_store(store)


def load(source: Path, values: bool = True) -> xr.Dataset:
    """The file's contents, not decoded; or only its attributes."""
    with NETCDF4_PYTHON_LOCK, NetCDF4DataStore.open(str(source), lock=False) as store:
        if not values:
            return xr.Dataset(attrs=store.get_attrs())
        dataset = xr.open_dataset(store, decode_cf=False).load()
        return xr.Dataset(dataset.variables, attrs=dataset.attrs)
