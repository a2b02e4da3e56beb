"""The modes of any input, as arrays that a panel can show."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkoopman.arrays import Array, inverse_root
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.geography import likeness


def panels_of(fit: Fit, modes: Labelled) -> tuple[list[xr.DataArray], Array]:
    """Return arrays of a `mode` and one or two more dimensions. Indices share one set of bars.

    Also return how much of each mode each panel holds, in the fit's scales, as (mode, panel).
    """
    fitted = fit.training.data
    arrays = [modes] if isinstance(modes, xr.DataArray) else list(modes.values())
    scales = (fitted.preparation.scale[cut] for cut in fitted.grid.cuts)
    held = [
        np.nansum(np.abs(array.values.reshape(len(array), -1) * scale) ** 2, axis=1)
        for array, scale in zip(arrays, scales, strict=True)
    ]
    arrays = [array.squeeze([d for d in array.dims[1:] if array.sizes[d] == 1]) for array in arrays]
    fields = [at for at, array in enumerate(arrays) if array.ndim > 1 and array.notnull().any()]
    panels, shares = [drawable(arrays[at]) for at in fields], [held[at] for at in fields]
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
        shares.append(
            np.sum([x for x, array in zip(held, arrays, strict=True) if array.ndim == 1], 0)
        )
    return panels, np.transpose(shares)


def drawable(array: xr.DataArray) -> xr.DataArray:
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
