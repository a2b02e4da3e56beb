"""The names and the attributes of results that are a new quantity on the fitted grid."""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from xkoopman.errors import DataError
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.layout import Grid


def leaving_room(grid: Grid, *names: str) -> Grid:
    """Return the grid without scalar coordinates of these `names`, which a result needs."""
    for name in names:
        used = [dim for field in grid.fields for dim in field.dims]
        used += [field.name for field in grid.fields if grid.is_dataset]
        if name in used or (name in grid.coords and grid.coords[name].ndim):
            raise DataError(
                f"The fitted data uses the name {name!r}, which this result needs. Rename it with "
                f"data.rename({name}='{name}_'), and fit again."
            )
    return replace(grid, coords=grid.coords.drop_vars(names, errors="ignore"))


def as_quantity(result: Labelled, long_name: str, units: Callable[[str], str]) -> Labelled:
    """Return the result with the attributes of a quantity whose `units` follow from the data's."""
    for each in result.values() if isinstance(result, xr.Dataset) else [result]:
        kept = {key: each.attrs[key] for key in ("grid_mapping",) if key in each.attrs}
        its_units = units(str(each.attrs.get("units", "")))
        each.attrs = kept | {"long_name": long_name, "units": its_units}
    return result
