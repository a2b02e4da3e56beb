"""Writing netCDF files and Zarr stores, so that nothing of the user's is lost."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.storage import netcdf
from xkoopman.storage.archive import metadata_of
from xkoopman.storage.locations import Target, local_path
from xkoopman.storage.opening import open_zarr
from xkoopman.storage.replacing import model_lock, replacing, undisturbed

MODEL, FORECAST = "xkoopman model", "xkoopman forecast"
_WRITTEN = "xkoopman_variables"


def refuse_unwritable(target: Target, zarr: bool) -> Path:
    """The path to write, if it can be written without harm."""
    path = local_path(target, writing=True)
    if path is None:
        raise DataError(f"Cannot write to {target!r}. Give the path of a local file.")
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it.")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise DataError(f"Cannot write {path}: permission is denied. Choose another place.")
    if not zarr and path.exists() and not path.is_file():
        raise DataError(f"Cannot write {path}: it is a directory or a device. Give a file's name.")
    return path


def refuse_foreign(path: Path, title: str = MODEL) -> None:
    """Refuse to replace a directory that holds anything but what we wrote, at any depth."""
    undisturbed(path, lambda: _refuse_foreign(path, title))


def _refuse_foreign(path: Path, title: str) -> None:
    if not path.exists():
        return
    own = _own_files(path, title)
    inside = sorted(path.rglob("*")) if path.is_dir() else [path]
    for each in inside:
        if each.is_symlink() or (each not in own and each.name != ".DS_Store"):
            raise DataError(
                f"{path} exists and holds something other than an {title} ({each.name}), "
                "so it is not replaced. Choose another path, or remove it yourself."
            )


def _own_files(path: Path, title: str) -> set[Path]:
    try:
        with open_zarr(path) as dataset:
            own_list = json.loads(dataset.attrs[_WRITTEN]) if title != MODEL else None
            names = own_list or metadata_of(dataset)["variables"]
            variables = {name: dataset[name] for name in names}
    except Exception:  # whatever it is, it is not ours
        return set()
    own = {path / name for name in (".zattrs", ".zgroup", ".zmetadata")}
    for name, variable in variables.items():
        counts = -(-np.array(variable.shape, int) // np.array(variable.encoding["chunks"], int))
        chunks = (".".join(map(str, index)) or "0" for index in np.ndindex(*counts))
        own |= {path / name / each for each in ("", ".zarray", ".zattrs", *chunks)}
    return own


@contextmanager
def saving(path: Path) -> Iterator[Path]:
    """As `replacing`, but a failure to write is an OSError that names `path`.

    On a full disk netCDF reports only an "HDF error", or that permission is denied.
    """
    try:
        with replacing(path) as new:
            yield new
    except Exception as error:
        if not (isinstance(error, OSError) or netcdf.is_library_error(error)):
            raise
        message = (
            f"Cannot write {path} ({getattr(error, 'strerror', None) or error}). Any earlier file "
            "there is kept. Check that the disk and your quota have room, or choose another place."
        )
        code = getattr(error, "errno", None)
        raise (OSError(code, message) if code else OSError(message)) from error


def write_netcdf(dataset: xr.Dataset, target: Target) -> None:
    with saving(refuse_unwritable(target, zarr=False)) as path:
        netcdf.write(dataset, path)


def _to_store(dataset: xr.Dataset, store: Target) -> None:
    # Version 2 has standard strings and consolidated metadata, and every reader takes it.
    dataset.to_zarr(store, mode="w-", zarr_format=2, consolidated=True)


def _to_new_folder(dataset: xr.Dataset, folder: Path) -> None:
    from xkoopman.storage.new_store import NewStore  # Zarr is slow to import.

    _to_store(dataset, NewStore(folder))


def write_zarr(dataset: xr.Dataset, target: Target) -> None:
    if getattr(target, "read_only", False):
        raise DataError(f"The store {target} is read-only. Open it with read_only=False to save.")
    if local_path(target) is not None:
        with saving(path := refuse_unwritable(target, zarr=True)) as new:
            refuse_foreign(path)
            _to_new_folder(dataset, new)
        return
    try:
        with model_lock:
            _to_store(dataset, target)
    except FileExistsError as error:
        raise DataError(
            f"The store {target} is not empty, and only a local directory can be replaced safely. "
            "Write to a new store."
        ) from error


def write_forecast(forecast: xr.Dataset, path: Path, zarr: bool) -> None:
    """Write it chunk by chunk. An earlier one stays whole if that fails."""
    indexes = forecast.indexes
    stacked = [dim for dim in forecast.dims if dim in indexes and indexes[dim].nlevels > 1]
    plain = forecast.reset_index(stacked).drop_encoding()
    plain.attrs = {"title": FORECAST, _WRITTEN: json.dumps(list(plain.variables))}
    with saving(path) as new:
        if zarr:
            refuse_foreign(path, FORECAST)
            _to_new_folder(plain, new)
        else:
            for variable in plain.variables.values():
                variable.attrs = netcdf.storable(variable.attrs)
            plain.to_netcdf(new, engine="netcdf4", auto_complex=True)
