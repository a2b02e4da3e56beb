"""Reading and writing netCDF files and Zarr stores, so that a failure loses nothing."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import xarray as xr

from xkoopman.errors import DataError
from xkoopman.storage.archive import metadata_of, refuse_other_formats

if TYPE_CHECKING:
    from zarr.abc.store import Store

Location: TypeAlias = "str | os.PathLike[str] | Store"
Result = TypeVar("Result")

_ZARR_METADATA = {".zattrs", ".zgroup", ".zmetadata", "zarr.json", ".DS_Store"}


def _local_path(target: Location) -> Path | None:
    """The path behind `target`, with links followed; None for a URL or another kind of store."""
    if isinstance(target, str) and "://" in target:
        return None
    if not isinstance(target, str | os.PathLike):
        if "zarr" not in sys.modules or not isinstance(
            target, sys.modules["zarr"].storage.LocalStore
        ):
            return None
        target = target.root
    return Path(target).expanduser().resolve()


def refuse_unwritable(target: Location, zarr: bool) -> Path:
    """The path to write, if it can be written without harm."""
    path = _local_path(target)
    if path is None:
        raise DataError(f"Cannot write to {target!r}. Give the path of a local file.")
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it.")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise DataError(f"Cannot write {path}: permission is denied. Choose another place.")
    if not zarr and path.exists() and not path.is_file():
        raise DataError(f"Cannot write {path}: it is a directory or a device. Give a file's name.")
    if zarr and path.exists() and not _holds_only_a_model(path):
        raise DataError(
            f"{path} exists and holds something other than an xkoopman model, so it is not "
            "replaced. Choose another path, or remove it yourself."
        )
    return path


def _holds_only_a_model(path: Path) -> bool:
    if not path.is_dir():
        return False
    entries = {entry.name for entry in path.iterdir()}
    try:
        with _open(path) as dataset:
            return entries <= {*metadata_of(dataset)["variables"], *_ZARR_METADATA}
    except Exception:
        return not entries


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Give a path to write beside `path`, and move the result into place once it is whole."""
    scratch = Path(tempfile.mkdtemp(prefix=".xkoopman-", dir=path.parent))
    new, old = scratch / "new", scratch / "old"
    try:
        yield new
        if path.is_dir():  # a rename cannot replace a directory that has contents
            path.rename(old)
        new.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(scratch, ignore_errors=True)


def write_netcdf(dataset: xr.Dataset, target: Location) -> None:
    with _replacing(refuse_unwritable(target, zarr=False)) as path:
        dataset.to_netcdf(path, engine="netcdf4")


def write_zarr(dataset: xr.Dataset, target: Location) -> None:
    # Version 2 has standard strings and consolidated metadata, and every Zarr reader takes it.
    options: dict[str, Any] = {"mode": "w-", "zarr_format": 2, "consolidated": True}
    if _local_path(target) is not None:
        with _replacing(refuse_unwritable(target, zarr=True)) as path:
            dataset.to_zarr(str(path), **options)
        return
    try:
        dataset.to_zarr(target, **options)
    except FileExistsError as error:
        raise DataError(
            f"The store {target} is not empty, and only a local directory can be replaced safely. "
            "Write to a new store."
        ) from error


def _open(source: Location) -> xr.Dataset:
    if isinstance(source, Path) and not source.is_dir():
        return xr.open_dataset(source, engine="netcdf4", decode_cf=False)
    store: Any = str(source) if isinstance(source, Path) else source
    return xr.open_dataset(store, engine="zarr", decode_cf=False, consolidated=False)


def read(source: Location, interpret: Callable[[xr.Dataset], Result]) -> Result:
    """What `interpret` makes of a saved model."""
    path = _local_path(source)
    if path is not None and not path.exists():
        raise FileNotFoundError(f"There is no file or store at {path}.")
    try:
        with _open(path or source) as dataset:
            refuse_other_formats(dataset.attrs, str(source))
            return interpret(dataset.load())
    except (DataError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{source} cannot be read as an xkoopman model: it is truncated, damaged or another "
            f"kind of file ({error}). Restore it from a copy, or save the model again."
        ) from error
