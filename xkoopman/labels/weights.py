"""Area weights for each feature."""

import numpy as np
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.labels import geography
from xkoopman.labels.grid import Field, Grid, same_labels
from xkoopman.numerics.arrays import Array
from xkoopman.options import Weights

# A cell of no weight has no say in the fit, yet keeps a value in the modes.
_LEAST_WEIGHT = 1e-60


def feature_weights(weights: Weights, grid: Grid) -> Array | None:
    """The weight of each feature; NaN for cells to leave out."""
    if weights is None:
        return None
    if isinstance(weights, xr.DataArray):
        found = [_areas(weights, field, grid) for field in grid.fields]
        problem = (
            f"weights has the dimensions {list(weights.dims)}, which are not among any variable's "
            "space dimensions. Pass areas on the data's own grid, without time."
        )
    elif isinstance(weights, str) and weights == "coslat":
        found = [_cosine_of_latitude(field, grid) for field in grid.fields]
        problem = (
            f'weights="coslat" needs a latitude, and none is among {list(grid.coords.coords)}. '
            'Name one "lat" or give it units="degrees_north", or pass a DataArray of areas.'
        )
    else:
        got = repr(weights) if isinstance(weights, str) else f"a {type(weights).__name__}"
        raise DataError(f'weights must be "coslat", a DataArray of areas or None; got {got}.')
    if all(each is None for each in found):
        raise DataError(problem)
    return np.concatenate([_flat(each, f) for each, f in zip(found, grid.fields, strict=True)])


def _flat(weights: xr.Variable | None, field: Field) -> Array:
    if weights is None:
        return np.ones(field.size)
    if weights.dtype.kind not in "fiub":
        raise DataError(f"weights has the type {weights.dtype}. Pass real numbers.")
    spread = weights.set_dims(dict(zip(field.dims, field.shape, strict=True)))
    values = spread.transpose(*field.dims).values.astype(float).ravel()
    if (values < 0).any() or np.isinf(values).any() or not (values > 0).any():
        raise DataError(
            "weights must be finite and not negative, and some must be positive. Use NaN for "
            "cells to leave out."
        )
    return np.asarray(np.maximum(values, _LEAST_WEIGHT * np.nanmax(values)))


def _areas(weights: xr.DataArray, field: Field, grid: Grid) -> xr.Variable | None:
    if weights.ndim and not set(weights.dims) & set(field.dims):
        return None
    if not set(weights.dims) <= set(field.dims):
        raise DataError(
            f"weights has the dimensions {list(weights.dims)}, but the data's space has "
            f"{list(field.dims)}. Pass areas on the data's own grid, without time."
        )
    for dim in weights.dims:
        aligned = weights.sizes[dim] == field.shape[field.dims.index(dim)]
        if dim in weights.indexes and dim in grid.coords.indexes:
            if same_labels(weights[dim], grid.coords[dim]):
                continue
            labels = weights.indexes[dim]
            places = labels.get_indexer(grid.coords.indexes[dim]) if labels.is_unique else [-1]
            if aligned := aligned and min(places) >= 0:
                weights = weights.isel({dim: places})
        if not aligned:
            raise DataError(
                f"weights does not align with the data along {dim!r}. Give it the same "
                "coordinate, for example with weights.reindex_like(data)."
            )
    return weights.variable


def _cosine_of_latitude(field: Field, grid: Grid) -> xr.Variable | None:
    own = (coord for coord in grid.coords.coords.values() if set(coord.dims) <= set(field.dims))
    if (latitude := geography.best(own, "latitude")) is None:
        return None
    degrees = latitude.values.astype(float)
    if str(latitude.attrs.get("units")).lower().startswith("rad"):
        degrees = np.rad2deg(degrees)
    if (np.abs(degrees) > 90.001).any():
        raise DataError(
            f"The latitude {latitude.name!r} reaches {np.nanmax(np.abs(degrees)):g}, beyond 90 "
            "degrees. Set such values to NaN, or pass a DataArray of areas as weights."
        )
    return xr.Variable(latitude.dims, np.cos(np.deg2rad(np.clip(degrees, -90, 90))))
