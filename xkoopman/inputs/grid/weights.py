"""Area weights for each feature."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase, Setting, option, warn
from xkoopman.inputs.cf.decoding import unpacked
from xkoopman.inputs.dimensions import Labelled, names_in
from xkoopman.inputs.grid import geography
from xkoopman.inputs.grid.layout import Field, Grid, same_labels
from xkoopman.options import Weights

# A cell of no weight has no say in the fit, yet keeps a value in the modes.
_LEAST_WEIGHT = 1e-60
_PART_OF_A_CELL = 0.1
_UNEVEN_AREAS = 1.2


_WEIGHTS, _COSLAT = option("weights"), Setting("weights", "coslat")
_AREAS = Phrase("pass a DataArray of areas as weights", "name a variable of areas with --weights")


def feature_weights(
    weights: Weights, grid: Grid, data: Labelled
) -> tuple[Array | None, str | None]:
    """The weight of each feature, NaN for cells to leave out; and "coslat", "areas" or None."""
    if weights is None:
        return None, None
    kind, problem = "areas", None
    if isinstance(weights, xr.DataArray):
        found = [_areas(weights, field, grid) for field in grid.fields]
        problem = Advice(
            "{} has the dimensions {}, which are not among any variable's space dimensions. Pass "
            "areas on the data's own grid, without time.",
            _WEIGHTS,
            list(weights.dims),
        )
    elif isinstance(weights, str) and weights == "auto":
        found = [_declared_areas(field, grid, data) for field in grid.fields]
        cosines = [
            _cosine_of_latitude(x, grid) if _is_regular(x, grid) else None for x in grid.fields
        ]
        others = (
            _latitude(x, grid) for x, own in zip(grid.fields, cosines, strict=True) if own is None
        )
        if all(each is None for each in (*found, *others)):
            kind = "coslat"
        found = [cosine if x is None else x for x, cosine in zip(found, cosines, strict=True)]
    elif isinstance(weights, str) and weights == "coslat":
        kind, found = "coslat", [_cosine_of_latitude(field, grid) for field in grid.fields]
        problem = Advice(
            '{} needs a latitude, and none is among {}. Name one "lat" or give it '
            'units="degrees_north", or {}.',
            _COSLAT,
            list(grid.coords.coords),
            _AREAS,
        )
    else:
        got = repr(weights) if isinstance(weights, str) else f"a {type(weights).__name__}"
        areas = Phrase("a DataArray of areas or None", "a variable of areas or none")
        raise DataError(Advice('weights must be "auto", "coslat", {}; got {}.', areas, got))
    if all(each is None for each in found):
        if problem:
            raise DataError(problem)
        return None, None
    return np.concatenate([_flat(x, f) for x, f in zip(found, grid.fields, strict=True)]), kind


def _declared_areas(field: Field, grid: Grid, data: Labelled) -> xr.Variable | None:
    """The areas that CF's `cell_measures` name, if they came with the data."""
    own = data[field.name] if isinstance(data, xr.Dataset) else data
    named = re.search(r"area:\s*(\S+)", str((own.encoding | own.attrs).get("cell_measures")))
    if not (named and named[1] in names_in(data) and field.size > 1):
        return None
    areas = data[named[1]]
    # Files that were joined along time each bring a copy.
    first, last = (areas.isel({x: at for x in areas.dims if x not in field.dims}) for at in (0, -1))
    return _areas(first, field, grid) if first.variable.equals(last.variable) else None


def _flat(weights: xr.Variable | None, field: Field) -> Array:
    if weights is None:
        return np.ones(field.size)
    if weights.dtype.kind not in "fiub":
        raise DataError(Advice("{} has the type {}. Pass real numbers.", _WEIGHTS, weights.dtype))
    spread = weights.set_dims(dict(zip(field.dims, field.shape, strict=True)))
    values = spread.transpose(*field.dims).values.astype(float).ravel()
    if (values < 0).any() or np.isinf(values).any() or not (values > 0).any():
        raise DataError(
            Advice("{} must be finite and not negative, and some must be positive.", _WEIGHTS),
            "Use NaN for cells to leave out.",
        )
    return np.asarray(np.maximum(values, _LEAST_WEIGHT * np.nanmax(values)))


def on_field(given: xr.DataArray, field: Field, grid: Grid, name: str) -> Array | None:
    """The real values of the argument `name` in each of a field's cells; None if it has none."""
    if (own := _areas(given, field, grid, option(name))) is None or own.dtype.kind not in "fiub":
        return None
    return np.ravel(
        own.set_dims(dict(zip(field.dims, field.shape, strict=True))).values.astype(float)
    )


def _areas(
    weights: xr.DataArray, field: Field, grid: Grid, name: Phrase = _WEIGHTS
) -> xr.Variable | None:
    if weights.ndim and not set(weights.dims) & set(field.dims):
        return None
    if not set(weights.dims) <= set(field.dims):
        raise DataError(
            Advice("{} has the dimensions {}, but", name, list(weights.dims)),
            f"the data's space has {list(field.dims)}. Pass weights on the data's own grid, "
            "without time.",
        )
    for dim in weights.dims:
        size = field.shape[field.dims.index(dim)]
        if dim in weights.indexes and dim in grid.coords.indexes:
            if same_labels(weights[dim], grid.coords[dim]):
                continue
            if (places := _places(weights[dim], grid.coords[dim])) is not None:
                weights = weights.isel({dim: places})
                continue
        elif weights.sizes[dim] == size:
            continue
        cure = "Compute it on the data's own grid."
        if weights.sizes[dim] == size:
            cure = (
                "If its cells are the data's, in the same order, give it the data's coordinate {}. "
                "Otherwise, compute it on the data's own grid."
            )
        call = Phrase(f"with {name.python}.assign_coords({dim}=data[{dim!r}].values)")
        raise DataError(
            Advice("{} does not align with the data along {!r}. " + cure, name, dim, call)
        )
    return unpacked(weights.variable, weights.name)


def _places(own: xr.DataArray, wanted: xr.DataArray) -> Array | None:
    """Where each `wanted` label is among `own`. Numbers may be off by a small part of a cell."""
    labels, targets = own.to_index(), wanted.to_index()
    if not labels.is_unique:
        return None
    if (places := labels.get_indexer(targets)).min() >= 0:
        return np.asarray(places)
    if not {own.dtype.kind, wanted.dtype.kind} <= set("fiu") or min(own.size, wanted.size) < 2:
        return None
    offsets = wanted.values.astype(float)[:, None] - own.values
    if geography.likeness(wanted, "longitude"):
        offsets = (offsets + 180) % 360 - 180
    cell = min(np.abs(np.diff(np.sort(each.values.astype(float)))).min() for each in (own, wanted))
    near = np.abs(offsets).min(axis=1).max() <= _PART_OF_A_CELL * cell
    return np.abs(offsets).argmin(axis=1) if near else None


def _own_coords(field: Field, grid: Grid) -> list[xr.DataArray]:
    return [coord for coord in grid.coords.coords.values() if set(coord.dims) <= set(field.dims)]


def _latitude(field: Field, grid: Grid) -> xr.DataArray | None:
    """On a rotated pole, a cell's area follows the grid's own latitude."""
    found = (geography.best(_own_coords(field, grid), x) for x in ("grid_latitude", "latitude"))
    return next((each for each in found if each is not None), None)


def _is_regular(field: Field, grid: Grid) -> bool:
    """Whether the cells lie on a grid of latitudes and longitudes, and are no stations."""
    latitude, own = _latitude(field, grid), _own_coords(field, grid)
    if (
        latitude is None
        or not latitude.min() < latitude.max()
        or not abs(latitude).max(skipna=False) < 90.001
    ):
        return False
    longitude = geography.best(own, "longitude")
    if latitude.ndim == 1 and (longitude is None or longitude.dims != latitude.dims):
        return latitude.name == latitude.dims[0] or (longitude is not None and longitude.ndim == 1)
    follows = _areas_follow if latitude.ndim == 2 else _lies_on_even_rows
    return longitude is not None and latitude.ndim < 3 and follows(latitude, own)


def _cosine_of_latitude(field: Field, grid: Grid) -> xr.Variable | None:
    if (latitude := _latitude(field, grid)) is None:
        return None
    follows = _areas_follow if latitude.ndim == 2 else _lies_on_even_rows
    is_rotated = geography.likeness(latitude, "grid_latitude")
    if (
        not is_rotated
        and latitude.ndim in (1, 2)
        and not follows(latitude, _own_coords(field, grid))
    ):
        warn(
            Advice(
                "{} gives wrong areas here: the grid is projected, curvilinear or a mesh,", _COSLAT
            ),
            "and its cells do not shrink with the cosine of their latitude.",
            Advice(
                "For the true cell areas, {}; if they are all alike, leave the weights out.", _AREAS
            ),
        )
    degrees = latitude.values.astype(float)
    if str(latitude.attrs.get("units")).lower().startswith("rad"):
        degrees = np.rad2deg(degrees)
    if (np.abs(degrees) > 90.001).any():
        raise DataError(
            f"The latitude {latitude.name!r} reaches {np.nanmax(np.abs(degrees)):g}, beyond 90",
            Advice("degrees. Set such values to NaN, or {}.", _AREAS),
        )
    return xr.Variable(latitude.dims, np.cos(np.deg2rad(np.clip(degrees, -90, 90))))


def _areas_follow(latitude: xr.DataArray, coords: list[xr.DataArray]) -> bool:
    """Whether each cell spans about as many square degrees as any other."""
    names = (str(coord.attrs.get("standard_name")) for coord in coords)
    lengths = (coord for coord in coords if coord.ndim == 1 and coord.dims[0] in latitude.dims)
    mappings = {str(coord.attrs.get("grid_mapping_name", "latitude_longitude")) for coord in coords}
    if any(name.startswith("projection_") for name in names) or mappings != {"latitude_longitude"}:
        return False
    if any(str(coord.attrs.get("units")) in ("m", "km") for coord in lengths):
        return False
    longitude = geography.best(coords, "longitude")
    if longitude is None or set(longitude.dims) != set(latitude.dims) or min(latitude.shape) < 2:
        return True
    y, x = latitude.values.astype(float), longitude.transpose(*latitude.dims).values.astype(float)
    north = np.diff(y, axis=0)[:, 1:], np.diff(y, axis=1)[1:]
    east = [
        (each + 180) % 360 - 180 for each in (np.diff(x, axis=0)[:, 1:], np.diff(x, axis=1)[1:])
    ]
    low, high = np.nanquantile(np.abs(north[0] * east[1] - north[1] * east[0]), [0.05, 0.95])
    return bool(high <= _UNEVEN_AREAS * low)


def _lies_on_even_rows(latitude: xr.DataArray, coords: list[xr.DataArray]) -> bool:
    """Whether a list of cells comes from a grid whose longitudes are as close at any latitude."""
    y, longitude = latitude.values.astype(float), geography.best(coords, "longitude")
    if longitude is None or longitude.dims != latitude.dims:  # an axis of its own, or a bare list
        return latitude.name == latitude.dims[0] or len(set(np.sign(np.diff(y)))) < 2
    order = np.lexsort((longitude.values, y))
    rows, steps = y[order], np.diff(longitude.values[order].astype(float))
    beside = (np.diff(rows) == 0) & (steps > 0)
    if 2 * beside.sum() < len(y) - 1:
        return len(set(y)) < 2
    spacing = pd.Series(steps[beside]).groupby(rows[1:][beside]).transform("min")
    low, high = spacing.quantile([0.05, 0.95])
    return bool(high <= _UNEVEN_AREAS * low)
