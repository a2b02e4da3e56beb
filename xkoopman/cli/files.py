"""Opening the command line's inputs as one lazy dataset, with exact joins."""

import glob
import re
import warnings
import zipfile
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.errors import DataError, warn
from xkoopman.inputs.cf.missing import DECLARATIONS, valid_values, validity_of
from xkoopman.inputs.cf.variables import LEFT_OUT, not_data, not_numeric, numeric_along
from xkoopman.inputs.dimensions import find_time, time_coordinate, with_time
from xkoopman.inputs.folded import unfolded
from xkoopman.inputs.grid.layout import same_labels
from xkoopman.inputs.intake import in_chunks, stamps_of
from xkoopman.inputs.tidying import tidied
from xkoopman.inputs.time.calendars import GREGORIAN
from xkoopman.storage.locations import zipped_store


@dataclass(frozen=True)
class Opening:
    """The flags that say how files are opened."""

    group: str | None = None
    engine: str | None = None
    drop_duplicates: bool = False


def expand(patterns: Sequence[str]) -> list[Path]:
    """The files that `patterns` name, each once. Links keep their names, which may be numbered."""
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        found = [path] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
        if not found:
            raise DataError(f"No file matches {pattern}. Check the path.")
        for match in sorted(map(Path, found), key=_by_number):
            paths.setdefault(match.resolve(), match.absolute())
    return list(paths.values())


def _by_number(path: Path) -> list[str | float]:
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path))  # Text and numbers take turns.
    return [float(part) if at % 2 else part for at, part in enumerate(parts)]


def open_inputs(
    paths: Sequence[Path],
    names: Sequence[str],
    areas: str | None,
    dim: Hashable | None,
    how: Opening,
    likely: Hashable | None = None,
    besides: Sequence[str] = (),
) -> tuple[xr.DataArray | xr.Dataset, xr.DataArray | None]:
    """The variables `names`, or all `besides` some, joined along time; and that of `areas`."""
    files = [_opened(path, how) for path in paths]
    kinds = {type(index) for file in files for index in file.indexes.values()}
    if {xr.CFTimeIndex, pd.DatetimeIndex} <= kinds:  # xarray takes datetime64 only where it fits.
        files = [_opened(path, how, use_cftime=True) for path in paths]
    files = [_with_labels_of(files[0], file) for file in files]
    existing = list(dict.fromkeys(name for file in files for name in file.data_vars))
    if unknown := [name for name in names if name not in existing]:
        raise DataError(f"There is no variable {unknown[0]!r}. The variables are {existing}.")
    weights = [file[areas] for file in files if areas in file.variables]
    if areas is not None and not weights:
        raise DataError(
            f"--weights must be coslat or one of the variables {existing}; got {areas!r}."
        )
    if not all(same_labels(weights[0], other) for other in weights):
        raise DataError(f"The files disagree about {areas!r}. Choose files of one grid.")

    pieces: dict[Hashable, dict[Path, xr.DataArray]] = {}
    dim = given = dim or (likely if likely in files[0].dims else None)
    for path, file in zip(paths, files, strict=True):
        file = file.drop_vars([name for name in besides if name not in names], errors="ignore")
        if not (wanted := [x for x in file.data_vars if (x in names or not names) and x != areas]):
            continue
        file = with_time(file, dim or "time")
        file = flat if isinstance(flat := unfolded(file, [given]), xr.Dataset) else file
        if dim not in (None, given, *file.dims):
            raise DataError(f"{path} has no dimension {dim!r}, as the files before it have.")
        file = tidied(file, dim := find_time(file[wanted], dim))
        found = numeric_along(file[wanted] if names else file, dim)
        if not (names or pieces):
            not_numeric(file, dim)
        if unfit := [name for name in wanted if names and name not in found]:
            raise DataError(
                f"The variable {unfit[0]!r} is not numeric data along {dim!r}. Leave it out."
            )
        for name, array in found.items():
            if name != areas:
                pieces.setdefault(name, {})[path] = array.copy(
                    False, in_chunks(array.variable, dim).data
                )
    if not pieces:
        raise DataError(f"Of the variables {existing}, none is left to fit.")
    whole = _joined(pieces, dim, how.drop_duplicates)
    left_out = {} if names else not_data(whole, dim, stamps_of(whole, dim))
    whole = whole.drop_vars(list(left_out))
    data = next(iter(whole.values())) if len(whole) == 1 else whole
    data.encoding[LEFT_OUT] = left_out
    return data, weights[0] if weights else None


def _opened(path: Path, how: Opening, use_cftime: bool | None = None) -> xr.Dataset:
    source: Any = path.resolve()
    options: dict[str, Any] = {"engine": how.engine, "decode_timedelta": False}
    try:
        if path.is_file() and zipfile.is_zipfile(path):
            (source, options["group"]), options["engine"] = zipped_store(path), "zarr"
        if options["engine"] == "zarr" or (path.is_dir() and not how.engine):
            options |= {"engine": "zarr", "consolidated": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Unable to decode time axis")  # It turns to cftime.
            try:
                file = _group(
                    source, how.group, decode_times=xr.coders.CFDatetimeCoder(use_cftime), **options
                )
            except (ValueError, OverflowError):  # The fit itself reads "months since".
                file = _group(source, how.group, decode_times=False, **options)
    except Exception as error:  # Each backend has its own.
        raise DataError(
            f"{path} cannot be read: {str(error).partition('. ')[0].rstrip('.')}. This takes "
            "netCDF, Zarr or what --engine names. Fit a table in Python, with pandas.read_csv."
        ) from error
    for name, index in file.indexes.items() if use_cftime else ():
        if isinstance(index, xr.CFTimeIndex) and index.calendar == "standard":
            same_days = [date.change_calendar(GREGORIAN) for date in index]
            file = file.assign_coords({name: (name, same_days, file[name].attrs)})
    return file


def _with_labels_of(first: xr.Dataset, file: xr.Dataset) -> xr.Dataset:
    """Labels that one file holds in single precision are the same."""
    floats = (k for k, x in file.coords.items() if k in first.coords and x.dtype.kind == "f")
    others = (name for name in floats if file[name].dtype != first[name].dtype)
    same = (k for k in others if np.array_equal(file[k].astype("f4"), first[k].astype("f4")))
    return file.assign_coords({name: first[name].variable for name in same})


def _group(source: Any, name: str | None, **options: Any) -> xr.Dataset:
    """As in CF, a group has its ancestors' coordinates, unless it defines them anew."""
    if name is None and (file := xr.open_dataset(source, **options)).data_vars:
        return file
    groups = {key.strip("/."): each for key, each in xr.open_groups(source, **options).items()}
    if (name := (name or "").strip("/")) not in groups or not groups[name].data_vars:
        with_data = [key for key, each in groups.items() if each.data_vars]
        raise DataError(
            f"it has no group {name!r} with data, so pick one of {with_data} with --group"
        )
    file = groups[name]
    while name:
        parent = groups.get(name := name.rpartition("/")[0], xr.Dataset())
        fitting = (key for key, x in parent.coords.items() if x.sizes.items() <= file.sizes.items())
        file = file.assign_coords(
            {x: parent.variables[x] for x in fitting if x not in file.variables}
        )
    return file


def _joined(
    pieces: dict[Hashable, dict[Path, xr.DataArray]], dim: Hashable, drop_duplicates: bool
) -> xr.Dataset:
    try:
        arrays = [_along_time(parts, dim, drop_duplicates) for parts in pieces.values()]
        # A scalar that differs, such as the height of each variable, describes no whole.
        scalars = xr.merge([x.coords.to_dataset() for x in arrays], compat="minimal", join="exact")
        own = ([k for k, c in x.coords.items() if not c.ndim and k not in scalars] for x in arrays)
        arrays = [array.drop_vars(names) for array, names in zip(arrays, own, strict=True)]
        whole = xr.merge(arrays, compat="equals", join="exact", combine_attrs="override")
        return whole.drop_attrs(deep=False)
    except (ValueError, TypeError) as error:
        cause = str(error).partition(". ")[0]
        raise DataError(
            f"The files do not form one record, with one grid and one time axis ({cause}). Choose "
            "other files, or one variable with --var."
        ) from error


def _along_time(
    by_path: dict[Path, xr.DataArray], dim: Hashable, drop_duplicates: bool
) -> xr.DataArray:
    """Join one variable's parts in the order of their stamps, or else of their files' names."""
    parts = [each for each in by_path.values() if each.sizes[dim]] or [*by_path.values()][:1]
    time = time_coordinate(parts[0], dim)
    # xarray would keep the first file's units and packing for all.
    of_time = [x[time].attrs.get("units") if time in x.coords else None for x in parts]
    if len({str(x.attrs.get("units")) for x in parts}) > 1 or len({*map(str, of_time)}) > 1:
        raise ValueError(f"{parts[0].name!r} or its time has different units")
    if len({validity_of(part.variable) for part in parts}) > 1:
        parts = [part.copy(False, valid_values(part.variable)).drop_encoding() for part in parts]
        for part in parts:
            part.attrs = {key: x for key, x in part.attrs.items() if key not in DECLARATIONS}
    if time is not None:
        parts.sort(key=lambda part: part[time].values[:1].tolist())
    elif len(paths := list(by_path)) > 1:
        # A shell puts out_10 before out_2. Any other order is the user's.
        texts = [str(path) for path in paths], [re.sub(r"[\W_]", "", str(x)).lower() for x in paths]
        order = sorted(paths, key=_by_number) if any(x == sorted(x) for x in texts) else paths
        if order != paths or re.search(r"\d\.\d", paths[0].name):
            first = ", ".join(path.name for path in order[:3])
            warn(f"The files have no time stamps, and are joined by their numbers: {first}, ...")
        parts = [by_path[path] for path in order]
    # Single steps may each have scalars of their own, as along a track.
    varying = (
        "different" if all(part.sizes[dim] == 1 and part.ndim == 1 for part in parts) else "minimal"
    )
    whole = xr.concat(parts, dim, coords=varying, compat="equals", join="exact")
    is_kept = ~pd.Index(whole[time].values).duplicated() if drop_duplicates and time else None
    return whole if is_kept is None else whole.isel({dim: is_kept})
