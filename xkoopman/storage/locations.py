"""Where a model is saved: a path, a URL, a Zarr store or an open file."""

import os
import re
import sys
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any, TypeAlias
from urllib.parse import unquote

import fsspec

if TYPE_CHECKING:
    from zarr.abc.store import Store
else:  # so that typing.get_type_hints need not import Zarr
    Store = Any

Target: TypeAlias = str | os.PathLike[str] | Store
Source: TypeAlias = Target | IO[bytes] | bytes


GROUP_FILES = ".zgroup", "zarr.json"


def local_path(location: Source, writing: bool = False) -> Path | None:
    """The path behind `location`, with links followed; None if it is not a local one."""
    if isinstance(location, str):  # A cache does not change where a file lies.
        location = re.sub(r"^(\w*cache::)+", "", location)
    if isinstance(location, str) and location.startswith(("file:/", "local://")):
        # In fsspec even % is part of the path. `Path.as_uri` writes %20 for a space, and that
        # reading serves only where fsspec's leads nowhere.
        urls = location, unquote(location.replace("file://localhost/", "file:///", 1))
        paths = [Path(fsspec.core.strip_protocol(each)) for each in urls]
        location = max(
            paths, key=lambda path: (path.exists() and not writing, path.parent.exists())
        )
    elif isinstance(location, str) and re.search(r"://|^\w+::", location):
        return None
    elif "zarr" in sys.modules and isinstance(location, sys.modules["zarr"].storage.LocalStore):
        location = location.root
    if not isinstance(location, str | os.PathLike):
        return None
    return Path(location).expanduser().resolve()


def zipped_store(path: Path) -> tuple[Store, str | None]:
    """The Zarr store in a zip archive, and any folder of the archive that holds it."""
    from zarr.storage import ZipStore

    with zipfile.ZipFile(path) as archive:
        names = list(map(PurePosixPath, archive.namelist()))
    if not (groups := [each.parent.parts for each in names if each.name in GROUP_FILES]):
        raise ValueError(f"it is a zip archive of {list(map(str, names[:3]))}, and no Zarr store")
    return ZipStore(path, mode="r"), "/".join(min(groups)) or None
