"""Which coordinates are latitudes and longitudes."""

from collections.abc import Hashable, Iterable

import xarray as xr

_NAMES = {
    "latitude": "lat latitude lats nav_lat tlat xlat geolat lat_rho clat",
    "longitude": "lon longitude lons long nav_lon tlon tlong xlong geolon lon_rho clon",
}
_UNITS = {
    "latitude": "degrees_north degree_north degrees_n degree_n degreen degreesn",
    "longitude": "degrees_east degree_east degrees_e degree_e degreee degreese",
}


def likeness(array: xr.DataArray, kind: str) -> int:
    """How much a variable looks like a "latitude" or a "longitude"; 0 for not at all."""
    marked = str(array.attrs.get("standard_name")) == kind
    marked |= str(array.attrs.get("units")).lower() in _UNITS[kind].split()
    return (2 * marked + (str(array.name).lower() in _NAMES[kind].split())) * (
        array.dtype.kind in "fiu"
    )


def best(coords: Iterable[xr.DataArray], kind: str) -> xr.DataArray | None:
    """The likeliest of `coords`. One that varies goes before a scalar."""
    found = [coord for coord in coords if likeness(coord, kind)]
    return max(found, key=lambda coord: (coord.ndim > 0, likeness(coord, kind)), default=None)


def with_latitudes(data: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Make coordinates of latitudes that a file left among its data variables."""
    return data.set_coords(
        [k for k, v in data.items() if dim not in v.dims and likeness(v, "latitude")]
    )
