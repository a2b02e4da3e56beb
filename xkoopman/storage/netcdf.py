"""netCDF files from any thread.

The C library is not thread-safe, and xarray locks it only around the values. Here its lock is
held throughout, which also keeps out the reads of dask's threads.
"""

import json
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

_RESERVED = (
    "CLASS DIMENSION_LIST NAME REFERENCE_LIST _NCProperties _Netcdf4Dimid _Netcdf4Coordinates"
)
_ILLEGAL_IN_NAMES = re.compile(r"^\W|[/\x00-\x1f\x7f]|\s$|^$")


def write(dataset: xr.Dataset, path: Path) -> None:
    with NETCDF4_PYTHON_LOCK, NetCDF4DataStore.open(str(path), "w", lock=False) as store:
        dataset.dump_to_store(store)


@contextmanager
def opened(source: Path) -> Iterator[xr.Dataset]:
    """The file's contents, neither decoded nor read yet."""
    with NETCDF4_PYTHON_LOCK, NetCDF4DataStore.open(str(source), lock=False) as store:
        yield xr.open_dataset(store, decode_cf=False, create_default_indexes=False)


def groups(source: Path) -> set[str]:
    """The names of the file's groups, which xarray does not show beside its variables."""
    with NETCDF4_PYTHON_LOCK, NetCDF4DataStore.open(str(source), lock=False) as store:
        return set(store.ds.groups)


def is_library_error(error: BaseException) -> bool:
    """netCDF4 raises the C library's failures as RuntimeError, AttributeError and others."""
    return "NetCDF: " in str(error)


def storable(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    """Attributes as netCDF can hold them. Zarr's may be any JSON, and are kept as that text."""
    found = {}
    for key, value in attrs.items():
        name = _ILLEGAL_IN_NAMES.sub("_", str(key))
        while name in _RESERVED.split() or (name != key and (name in attrs or name in found)):
            name += "_"
        is_plain = isinstance(value, str | bytes) or _is_flat(value)
        found[name] = value if is_plain else json.dumps(value, default=str)
    return found


def _is_flat(value: object) -> bool:
    """Whether it is a number, or a row of only numbers or only texts."""
    items = list(value) if isinstance(value, list | tuple) else [value]
    if isinstance(value, np.ndarray):
        return value.ndim <= 1 and value.dtype.kind in "iufSU"
    if all(isinstance(each, str) for each in items):
        return True
    return all(np.isscalar(each) and np.asarray(each).dtype.kind in "iuf" for each in items)
