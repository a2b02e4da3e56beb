"""Opening the command line's inputs as one lazy dataset."""

import glob
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xkoopman.errors import DataError
from xkoopman.labels.dimensions import data_variables, find_time, with_time
from xkoopman.labels.geography import with_latitudes
from xkoopman.labels.grid import coords_along, differing_coordinate
from xkoopman.labels.intake import in_chunks


def expand(patterns: Sequence[str]) -> list[Path]:
    """The files that `patterns` name, each once."""
    paths = []
    for pattern in patterns:
        path = Path(pattern).expanduser()
        matches = [path] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not matches:
            raise DataError(f"No file matches {pattern}. Check the path.")
        paths += [Path(match).resolve() for match in matches]
    return list(dict.fromkeys(paths))


def _open(path: Path) -> xr.Dataset:
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    )
    try:
        try:
            return xr.open_dataset(path, decode_timedelta=False, **options)
        except (ValueError, OverflowError):  # such as "months since", which the fit reads itself
            return xr.open_dataset(path, decode_times=False, **options)
    except (OSError, ValueError, KeyError) as error:
        raise DataError(
            f"{path} cannot be read as a netCDF file or a Zarr store ({error})."
        ) from error


def open_inputs(
    paths: Sequence[Path], names: Sequence[str], areas: str | None, dim: Hashable | None
) -> tuple[xr.Dataset, xr.DataArray | None]:
    """The variables `names`, or all, joined along time; and the variable of `areas`."""
    files = [_open(path) for path in paths]
    existing = list(dict.fromkeys(name for file in files for name in file.data_vars))
    for name in names:
        if name not in existing:
            raise DataError(f"There is no variable {name!r}. The variables are {existing}.")
    weights = next((file[areas] for file in files if areas in file.variables), None)
    if areas is not None and weights is None:
        raise DataError(
            f"--weights must be coslat or one of the variables {existing}; got {areas!r}."
        )
    pieces: dict[Hashable, list[xr.DataArray]] = {}
    for file in files:
        wanted = [name for name in file.data_vars if (name in names or not names) and name != areas]
        if not wanted:
            continue
        file = with_time(file, dim or "time")
        dim = find_time(file[wanted], dim)
        file = with_latitudes(file, dim)
        found = data_variables(file[wanted] if names else file, dim)
        if unfit := [name for name in wanted if names and name not in found]:
            raise DataError(
                f"The variable {unfit[0]!r} is not numeric data along {dim!r}. Leave it out."
            )
        for key, array in found.items():
            chunked = in_chunks(array.variable, dim)
            pieces.setdefault(key, []).append(xr.DataArray(chunked, array.coords, name=key))
    if not pieces:
        raise DataError(f"Of the variables {existing}, none is left to fit. Check the options.")
    return _joined(pieces, dim), weights


def _joined(pieces: dict[Hashable, list[xr.DataArray]], dim: Hashable) -> xr.Dataset:
    if (
        len({str(piece[dim].attrs.get("units")) for parts in pieces.values() for piece in parts})
        > 1
    ):
        raise DataError("The files count time in different units. Give them the same time units.")
    try:
        arrays = []
        for name, parts in pieces.items():
            if len({str(part.attrs.get("units")) for part in parts}) > 1:
                raise ValueError(f"{name!r} has different units")
            first, *others = (coords_along(part, set(part.dims) - {dim}) for part in parts)
            for other in others:
                if (key := differing_coordinate(first, other)) is not None:
                    raise ValueError(f"their coordinate {key!r} differs")
            if len({type(part[dim].values[0]) for part in parts if part.size}) > 1:
                raise ValueError("their calendars differ")
            parts.sort(key=lambda part: part[dim].values[0] if part.size else 0)
            arrays.append(xr.concat(parts, dim, coords="minimal", compat="override", join="exact"))
        return xr.merge(
            arrays, compat="override", join="exact", combine_attrs="override"
        ).drop_attrs(deep=False)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"The files do not form one record, with one grid and one time axis ({error}). Choose "
            "other files, or one variable with --var."
        ) from error
