"""The modes of any input, as arrays that a panel can show."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkoopman.arrays import inverse_root
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.geography import likeness


def panels_of(fit: Fit, modes: Labelled) -> list[xr.DataArray]:
    """Arrays of a `mode` and one or two more dimensions. Indices share one set of bars."""
    fitted = fit.training.data
    arrays = [modes] if isinstance(modes, xr.DataArray) else list(modes.values())
    arrays = [array.squeeze([d for d in array.dims[1:] if array.sizes[d] == 1]) for array in arrays]
    panels = [_drawable(array) for array in arrays if array.ndim > 1 and array.notnull().any()]
    placed = zip(arrays, fitted.grid.cuts, strict=True)
    indices = [(array, cut.start) for array, cut in placed if array.ndim == 1]
    if indices:
        values = np.stack([array.values for array, _ in indices], axis=1)
        units = {str(array.attrs.get("units", "")) for array, _ in indices}
        if len(units) > 1 or (len(indices) > 1 and units == {""}):  # metres would dwarf kelvin
            values = values * inverse_root(
                fitted.preparation.variance[[at for _, at in indices]], 0
            )
            units = {"std. dev."}
        names = [str(array.name or "") for array, _ in indices]
        panels.append(xr.DataArray(values, {"": names}, ("mode", ""), attrs={"units": units.pop()}))
    return panels


def _drawable(array: xr.DataArray) -> xr.DataArray:
    """Unstack a stacked grid, and of three or more dimensions keep the strongest slice."""
    stacked = [dim for dim in array.dims if getattr(array.indexes.get(dim), "nlevels", 1) > 1]
    array = array.unstack(stacked) if stacked else array
    while array.ndim > 3:
        dim = min(
            array.dims[1:], key=lambda each: (direction(each, array) != "", array.sizes[each])
        )
        strongest = int((abs(array) ** 2).sum([d for d in array.dims if d != dim]).values.argmax())
        name = f"{array.name or ''} at {dim}={label_text(array[dim], strongest)}".strip()
        array = array.isel({dim: strongest}, drop=True).rename(name)
    return array


def label_text(coord: xr.DataArray, at: int) -> str:
    value = coord.values[at]
    return f"{value:g}" if coord.dtype.kind == "f" else str(value)


def direction(name: Hashable, array: xr.DataArray) -> str:
    """The side of a map that a coordinate runs along: "x", "y" or neither."""
    sides = {"x": "longitude", "y": "latitude"}
    return next(
        (side for side, kind in sides.items() if name == side or likeness(array[name], kind)), ""
    )
