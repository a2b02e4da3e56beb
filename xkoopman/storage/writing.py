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
    if zarr and path.exists() and not path.is_dir():
        raise DataError(
            f"{path} exists and is no Zarr store, so it is not replaced. Choose another."
        )
    return path


def refuse_foreign(path: Path, title: str = MODEL) -> None:
    """Refuse to replace a file or a directory that holds anything but what we wrote."""

    def refuse() -> None:
        find = _foreign_in_store if path.is_dir() else _foreign_in_file
        if path.exists() and (name := find(path, title)):
            raise DataError(
                f"{path} exists and holds something other than an {title} ({name}), "
                "so it is not replaced. Choose another path, or remove it yourself."
            )

    undisturbed(path, refuse)


def _written(dataset: xr.Dataset, title: str) -> list[str]:
    """Return the variables that we list in a dataset. One without such a list raises an error."""
    is_model = title == MODEL
    return list(
        metadata_of(dataset)["variables"] if is_model else json.loads(dataset.attrs[_WRITTEN])
    )


def _foreign_in_file(path: Path, title: str) -> str | None:
    """Return what a netCDF file holds beside ours. An empty one, as tempfile makes, is nobody's."""
    if not path.stat().st_size:
        return None
    try:
        with netcdf.opened(path) as dataset:
            others = {*map(str, dataset.variables)} - {*_written(dataset, title)}
        return min(others | netcdf.groups(path), default=None)
    except Exception:  # Whatever it is, it is not ours.
        return path.name


def _foreign_in_store(path: Path, title: str) -> str | None:
    """Return the first entry of a directory, at any depth, that we did not write."""
    own = _own_files(path, title)
    for each in sorted(path.rglob("*")):
        if each.is_symlink() or (each not in own and each.name != ".DS_Store"):
            return each.name
    return None


def _own_files(path: Path, title: str) -> set[Path]:
    try:
        with open_zarr(path) as dataset:
            variables = {name: dataset[name] for name in _written(dataset, title)}
    except Exception:  # Whatever it is, it is not ours.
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
    with saving(path := refuse_unwritable(target, zarr=False)) as new:
        refuse_foreign(path)
        netcdf.write(dataset, new)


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
        refuse_foreign(path, FORECAST)
        if zarr:
            _to_new_folder(plain, new)
        else:
            for variable in plain.variables.values():
                variable.attrs = netcdf.storable(variable.attrs)
            plain.to_netcdf(new, engine="netcdf4", auto_complex=True)
