"""Opening a saved model from wherever xarray would open a dataset."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO, Any, TypeVar

import fsspec
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.storage import netcdf
from xkoopman.storage.archive import Entry, loaded, refuse_other_formats
from xkoopman.storage.locations import Source, local_path
from xkoopman.storage.replacing import current, model_lock, undisturbed

Result = TypeVar("Result")

_GROUP_FILES = ".zgroup", "zarr.json"


def open_zarr(store: Any, consolidated: bool = False) -> xr.Dataset:
    """Read no values yet, not even those of the coordinates."""
    return xr.open_dataset(
        str(store) if isinstance(store, Path) else store,
        engine="zarr",
        decode_cf=False,
        consolidated=consolidated,
        create_default_indexes=False,
    )


def _consolidated_shapes(store: Any) -> Entry:
    """A store's summary repeats each array's shape."""
    try:
        with open_zarr(store, consolidated=True) as dataset:
            return {str(name): each.shape for name, each in dataset.variables.items()}
    except Exception:  # a model is whole without its summary
        return {}


def read(source: Source, interpret: Callable[[xr.Dataset], Result]) -> Result:
    """What `interpret` makes of a saved model."""
    name = "The file" if isinstance(source, bytes | BytesIO) else str(source)
    with model_lock, _at_hand(source, name) as place:
        if isinstance(place, Path):
            return undisturbed(place, lambda: _interpreted(place, name, interpret))
        return _interpreted(place, name, interpret)


@contextmanager
def _at_hand(source: Source, name: str) -> Iterator[Source]:
    """A local path or a Zarr store. Anything else is copied to a temporary one."""
    path = local_path(source)
    if path is not None and not _starts_with(path, b"PK"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        try:
            fetched = path is None and _fetch(source, copy)
        except (DataError, FileNotFoundError, PermissionError):
            raise
        except Exception as error:
            raise DataError(
                f"{name} cannot be reached ({error}). Check that it is open."
            ) from error
        if path is None and not fetched:
            yield source
        elif _starts_with(path or copy, b"PK"):
            yield _unzipped(path or copy, Path(folder) / "store", name)
        else:
            yield copy


def _fetch(source: Source, copy: Path) -> bool:
    """Copy a file's bytes; False if `source` is a store."""

    def save(file: IO[bytes]) -> bool:
        if getattr(file, "seekable", bool)():
            file.seek(0)
        if isinstance(file.read(0), str):
            raise DataError('The file is open as text. Open it with the mode "rb".')
        with copy.open("wb") as target:
            shutil.copyfileobj(file, target)
        return True

    if isinstance(source, str):
        system, path = fsspec.core.url_to_fs(source)
        if any(system.isfile(f"{path}/{each}".lstrip("/" * (not path))) for each in _GROUP_FILES):
            return False
        with system.open(path, "rb") as file:
            return save(file)
    if isinstance(source, bytes | bytearray | memoryview):
        return save(BytesIO(source))
    if hasattr(source, "read"):
        return save(source)  # type: ignore[arg-type]
    if not (isinstance(source, Mapping) or hasattr(source, "read_only")):
        raise DataError(
            f"open_model takes a path, a URL, a Zarr store or an open file; got {source!r:.40}."
        )
    return False


def _starts_with(path: Path, *signatures: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(8).startswith(signatures)


def _unzipped(path: Path, folder: Path, name: str) -> Path:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [Path(each) for each in archive.namelist()]
            groups = [each.parent for each in names if each.name in _GROUP_FILES]
            root = min(groups, key=lambda each: len(each.parts), default=None)
            # A model is small, but a zipped data store need not be unpacked to be turned away.
            if root is None or root / "eigenvalue_real" not in {each.parent for each in names}:
                refuse_other_formats({}, name)
            archive.extractall(folder)
    except zipfile.BadZipFile as error:
        raise _damaged(name, error) from error
    return folder / (root or "")


def _interpreted(place: Source, name: str, interpret: Callable[[xr.Dataset], Result]) -> Result:
    path = current(place) if isinstance(place, Path) else None
    if path and not path.exists():
        raise FileNotFoundError(f"There is no file or store at {path}.")
    if path and path.is_file() and not _starts_with(path, *netcdf.SIGNATURES):
        raise DataError(
            f"{name} is empty or another kind of file, and neither netCDF nor Zarr. Give the path "
            "that Model.to_netcdf or Model.to_zarr wrote."
        )
    if (
        path
        and path.is_dir()
        and not any((path / each).exists() for each in (*_GROUP_FILES, "eigenvalue_real"))
    ):
        refuse_other_formats({}, name)
    try:
        if path and path.is_file():
            with netcdf.opened(path) as dataset:
                refuse_other_formats(dataset.attrs, name)
                contents = loaded(dataset)
            return interpret(contents)
        with open_zarr(path or place) as dataset:
            refuse_other_formats(dataset.attrs, name)
            return interpret(loaded(dataset, lambda: _consolidated_shapes(path or place)))
    except (DataError, PermissionError, MemoryError, ImportError, ConnectionError, TimeoutError):
        raise
    except Exception as error:
        if path is None and isinstance(error, FileNotFoundError):
            raise FileNotFoundError(f"There is no model in the store {name}.") from error
        if path and path.is_file() and _is_only_locked(path):
            raise DataError(
                f"{name} is held open for writing by another program ({error}). Close it there."
            ) from error
        raise _damaged(name, error) from error


def _is_only_locked(path: Path) -> bool:
    """Whether a file does not open, although its copy does."""

    def opens(each: Path) -> bool:
        try:
            with netcdf.opened(each):
                return True
        except Exception:  # netCDF4 has several for a damaged file
            return False

    with tempfile.TemporaryDirectory() as folder:
        return not opens(path) and opens(Path(shutil.copyfile(path, Path(folder) / "copy")))


def _damaged(name: str, error: Exception) -> DataError:
    return DataError(
        f"{name} cannot be read as an xkoopman model: it is truncated, altered or damaged "
        f"({error}). Restore it from a copy, or save the model again."
    )
