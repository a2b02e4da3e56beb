"""A variable's values as its file meant them: unpacked, and in plain numbers."""

import re
import sys
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xkoopman.errors import Advice, DataError, Phrase, warn

PACKING = "scale_factor", "add_offset", "_Unsigned"
_DURATIONS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}
_FACTOR = r"(/?) *([^\s/*^.\d-]+|[\d.]+)(?:\^| ?\*\* ?)?(-?\d*)"
_SPELLINGS = (
    "k kelvin degk deg_k degree_k degrees_k",
    "degc deg_c degree_c degrees_c celsius degree_celsius degrees_celsius °c delta_degree_celsius",
    "m meter metre meters metres",
    "mm millimeter millimetre millimeters millimetres",
    "s sec second seconds",
    "h hr hour hours",
    "d day days",
    "yr year years",
)


def quantity_of(variable: xr.Variable) -> Any:
    """The pint quantity that holds the values, if one does."""
    if "pint" not in sys.modules or variable.dtype.kind not in "fiuc":
        return None
    nothing = variable[(slice(0),) * variable.ndim].data  # reads no file
    return variable.data if isinstance(nothing, sys.modules["pint"].Quantity) else None


def _factors(units: str) -> list[tuple[str, str]]:
    """Return each factor's usual name and its power, so that "mm d-1" equals "mm/day"."""
    factors = []
    for over, name, power in re.findall(_FACTOR, units):
        word = name.lower() if len(name) > 2 or name == "K" else name  # Mm is not mm.
        usual = next((each.split()[0] for each in _SPELLINGS if word in each.split()), name)
        factors.append((usual, f"{'-' * len(over)}{power or 1}".replace("--", "")))
    return sorted(factors)


def same_units(first: str, second: str) -> bool:
    if first == second or _factors(first) == _factors(second):
        return True
    try:
        registry = sys.modules["pint"].get_application_registry()
        return bool(registry.Unit(first) == registry.Unit(second))
    except Exception:  # pint is not in use, or cannot read them
        return False


def first_number(attribute: Any) -> Any:
    """Zarr and netCDF may keep one number as a list of one."""
    return np.ravel(attribute)[0] if np.ndim(attribute) and np.size(attribute) else attribute


def _duration_as_number(variable: xr.Variable, units: str | None) -> xr.Variable:
    """In the model's units, or else in those that the file had, or in days."""
    known = (str(each) for each in (units, variable.encoding.get("units")) if each in _DURATIONS)
    units = next(known, "days")
    values = variable.data / np.timedelta64(1, _DURATIONS[units])  # type: ignore[call-overload]
    return xr.Variable(variable.dims, values, variable.attrs | {"units": units})


def unpacked(variable: xr.Variable, name: Hashable, units: str | None = None) -> xr.Variable:
    """What xarray would have decoded; or a quantity's numbers, in `units` if they are given."""
    if (quantity := quantity_of(variable)) is not None:
        if units and not same_units(units, str(quantity.units)):
            try:
                quantity = quantity.to(units)
            except Exception as error:  # pint has many
                raise DataError(
                    f"The data has the units {str(quantity.units)!r}, which cannot be converted to "
                    f"the model's, {units!r}. Convert the data to match."
                ) from error
        attrs = variable.attrs | {"units": units or str(quantity.units)}
        return xr.Variable(variable.dims, quantity.magnitude, attrs)
    if variable.dtype.kind == "m":
        return _duration_as_number(variable, units)
    coding = {key for key in (*PACKING, "_FillValue", "missing_value") if key in variable.attrs}
    if not coding or variable.dtype.kind not in "fiu":
        return variable
    attrs = {k: first_number(v) if k in PACKING[:2] else v for k, v in variable.attrs.items()}
    if variable.dtype.kind == "f" and variable.encoding.get("dtype") != variable.dtype:
        if (attrs.get("scale_factor", 1), attrs.get("add_offset", 0)) != (1, 0):
            warn(
                f"The variable {name!r} has a scale_factor or an add_offset, but has been changed "
                "since it was read, so it is taken as already unpacked.",
                Advice("{}", Phrase("If it is not, open its file with mask_and_scale=True.", "")),
            )
        attrs = {key: value for key, value in attrs.items() if key not in PACKING}
    raw = variable.to_base_variable().copy(deep=False)
    raw.attrs = attrs
    raw.encoding = {key: value for key, value in variable.encoding.items() if key not in coding}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # about several fill values
        decoded = xr.decode_cf(
            xr.Dataset({"values": raw}), False, True, False, False, decode_timedelta=False
        )
    found = decoded.variables["values"]
    if "dtype" not in variable.encoding and variable.dtype.kind == "f":
        found.encoding = {}
    return found
