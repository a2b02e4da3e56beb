"""Opening a saved model from wherever xarray would open a dataset."""

import tempfile
import zipfile
from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar

import fsspec
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.storage import netcdf
from xkoopman.storage.archive import Entry, loaded, refuse_other_formats
from xkoopman.storage.locations import GROUP_FILES, Source, local_path, zipped_store
from xkoopman.storage.replacing import current, model_lock, undisturbed

Result = TypeVar("Result")


def open_zarr(store: Any, consolidated: bool = False, group: str | None = None) -> xr.Dataset:
    """Read no values yet, not even those of the coordinates."""
    return xr.open_dataset(
        str(store) if isinstance(store, Path) else store,
        engine="zarr",
        group=group,
        decode_cf=False,
        consolidated=consolidated,
        create_default_indexes=False,
    )


def _consolidated_shapes(store: Any) -> Entry:
    """A store's summary repeats each array's shape."""
    try:
        with open_zarr(store, consolidated=True) as dataset:
            return {str(name): each.shape for name, each in dataset.variables.items()}
    except Exception:  # A model is whole without its summary.
        return {}


def read(source: Source, interpret: Callable[[xr.Dataset], Result]) -> Result:
    """Return what `interpret` makes of a saved model."""
    name = "The file" if isinstance(source, bytes | BytesIO) else str(source)
    path = local_path(source)

    def look() -> Result:
        if path and not current(path).exists():
            raise FileNotFoundError(f"There is no file or store at {path}.")
        try:
            with tempfile.TemporaryDirectory() as folder:
                place = current(path) if path else _at_hand(source, Path(folder) / "copy")
                return interpret(_contents(place, name))
        except (
            DataError,
            PermissionError,
            MemoryError,
            ImportError,
            ConnectionError,
            TimeoutError,
        ):
            raise
        except Exception as error:  # Each library has its own.
            if isinstance(error, FileNotFoundError) and not path:
                raise FileNotFoundError(f"There is no model at {name}.") from error
            raise DataError(
                f"{name} cannot be read as an xkoopman model ({error}). It may be another kind of "
                "file, or in use, truncated or altered."
            ) from error

    with model_lock:
        return undisturbed(path, look) if path else look()


def _at_hand(source: Any, copy: Path) -> Any:
    """Return a store as it is, and a `copy` of a file, since netCDF's library needs a path."""
    if isinstance(source, str):
        system, path = fsspec.core.url_to_fs(source)
        if any(system.isfile(f"{path}/{each}".lstrip("/" * (not path))) for each in GROUP_FILES):
            return source
        source = system.cat_file(path)
    elif isinstance(source, Mapping) or hasattr(source, "read_only"):
        return source
    elif hasattr(source, "read"):
        if getattr(source, "seekable", bool)():
            source.seek(0)
        source = source.read()
    copy.write_bytes(source)
    return copy


def _contents(place: Any, name: str) -> xr.Dataset:
    if not (isinstance(place, Path) and place.is_file()):
        opened: Any = open_zarr(place)
    elif zipfile.is_zipfile(place):
        store, group = zipped_store(place)
        opened = open_zarr(store, group=group)
    else:
        opened = netcdf.opened(place)
    with opened as dataset:
        refuse_other_formats(dataset.attrs, name)
        return loaded(dataset, lambda: _consolidated_shapes(place))
