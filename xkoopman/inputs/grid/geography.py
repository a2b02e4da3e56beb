"""Which coordinates are latitudes and longitudes."""

import re
from collections.abc import Iterable

import xarray as xr

# Files with several grids tell them apart by a suffix, as in lat_p, lat2 or LAT81_100.
_SUFFIX = r"(_(?!bnds|bounds)[a-z]+|[\d_]*)"
_NAMES = {
    "grid_latitude": "rlat|grid_latitude",
    "latitude": "lat|latitude|lats|nav_lat|tlat|xlat|geolat|clat",
    "longitude": "lon|longitude|lons|long|nav_lon|tlon|tlong|xlong|geolon|clon",
}
_UNITS = {
    "latitude": "degrees_north degree_north degrees_n degree_n degreen degreesn",
    "longitude": "degrees_east degree_east degrees_e degree_e degreee degreese",
}


def likeness(array: xr.DataArray, kind: str) -> int:
    """How much a variable looks like this `kind` of coordinate; 0 for not at all."""
    marked = str(array.attrs.get("standard_name")) == kind
    marked |= str(array.attrs.get("units")).lower() in _UNITS.get(kind, "").split()
    named = re.fullmatch(f"({_NAMES[kind]}){_SUFFIX}", str(array.name).lower())
    return (4 * marked + (2 - bool(named[2]) if named else 0)) * (array.dtype.kind in "fiu")


def best(coords: Iterable[xr.DataArray], kind: str) -> xr.DataArray | None:
    """The likeliest of `coords`. One that varies goes before a scalar."""
    found = [coord for coord in coords if likeness(coord, kind)]
    return max(found, key=lambda coord: (coord.ndim > 0, likeness(coord, kind)), default=None)
