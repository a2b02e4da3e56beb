"""What a variable's attributes declare to be missing, beyond the fill values that xarray masks."""

from typing import cast

import numpy as np
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.execution.plan import Values
from xkoopman.inputs.cf.decoding import first_number
from xkoopman.records.bad_values import Ranges, Validity, masked

NO_DATA = "nodata", "nodatavals", "NoData", "NODATA", "nodata_value", "NODATA_value"
DECLARATIONS = *NO_DATA, "valid_range", "valid_min", "valid_max"
# netCDF gives bytes no default that readers should heed.
_DEFAULT_FILLS = {
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
}
_ZARR_ENCODING = {"chunks", "compressor", "compressors", "serializer"}
_MANY_FLAGS = 6


def _numbers(variable: xr.Variable, key: str) -> Array:
    """An attribute's numbers; none if it holds anything else."""
    found = variable.attrs.get(key, [])
    try:
        values = np.ravel(
            np.array(found.replace(",", " ").split(), float) if isinstance(found, str) else found
        )
    except ValueError:
        return np.empty(0)
    return values if values.dtype.kind in "fiu" else np.empty(0)


def _bounds(variable: xr.Variable) -> Array:
    """The declared least and greatest value. They are integers if the attributes are."""
    whole, least, most = (_numbers(variable, f"valid_{end}") for end in ("range", "min", "max"))
    return np.array([[*whole[:1], *least, -np.inf][0], [*whole[1:], *most, np.inf][0]], object)


def is_flag(variable: xr.Variable) -> bool:
    """Whether all values are flags. A measurement may have some too, as sea ice has for land."""
    attrs, flags = variable.attrs, _numbers(variable, "flag_values")
    if "flag_masks" in attrs or str(attrs.get("standard_name")).endswith("flag"):
        return True
    if not flags.size:
        return "flag_meanings" in attrs or "flag_values" in attrs
    low, high = _bounds(variable)
    packed = any(first_number(x.get("scale_factor", 1)) != 1 for x in (attrs, variable.encoding))
    has_units = str(attrs.get("units", "")).lower() not in ("", "1", "none", "-", "unitless")
    counted = len(flags) >= _MANY_FLAGS or (len(flags) > 1 and np.isin([0, 1], flags).any())
    return bool(counted and not (packed or has_units or flags.min() < low or flags.max() > high))


def validity_of(variable: xr.Variable, fitted: Ranges | None = None) -> Validity | None:
    """What the decoded `variable` declares, if anything.

    `fitted` are the ranges that a fit settled on, or none at all if it found them stale.
    """
    if variable.dtype.kind not in "fiu":
        return None
    encoding, from_file = variable.encoding, "dtype" in variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    packing = (encoding.get(key, usual) for key, usual in (("scale_factor", 1), ("add_offset", 0)))
    scale, offset = (float(first_number(each)) for each in packing)
    wrap = 2 ** (8 * stored.itemsize) if str(encoding.get("_Unsigned")).lower() == "true" else 0
    in_integers = stored.kind in "iu"

    def decoded(number: float) -> float:
        return (float(number) + wrap * (-np.inf < number < 0)) * scale + offset

    def around(*ends: float) -> tuple[float, float]:
        """With room for the rounding of single precision, or for half a packed step."""
        size = max(abs(end) for end in ends if np.isfinite(end))
        slack = 0.5 * abs(scale) if in_integers else 3e-7 * size
        return min(ends) - slack, max(ends) + slack

    codes = [code for key in NO_DATA for code in _numbers(variable, key)]
    codes += [] if is_flag(variable) else list(_numbers(variable, "flag_values"))
    # Zarr has no default fill, so there the largest integer is data.
    if from_file and encoding.get("_FillValue") is None:
        unwritten = not (in_integers and _ZARR_ENCODING & set(encoding))
        codes += [_DEFAULT_FILLS.get(stored.str[1:], np.nan)] * unwritten
    low, high = _bounds(variable)
    given = np.array([each for each in (low, high) if np.isfinite(each)])
    ranges: Ranges = (around(decoded(low), decoded(high)),) if given.size else ()
    # CF asks for packed units, but floats beside packed integers may be unpacked ones.
    if given.size and given.dtype.kind == "f" and in_integers and (scale, offset) != (1, 0):
        ranges += (around(float(low), float(high)),)
    if ranges and fitted is not None and not (fitted and from_file):
        ranges = fitted
    marks = tuple(around(decoded(code)) for code in codes if np.isfinite(code))
    lattice = (scale, offset) if in_integers and from_file else None
    heeded = from_file or bool(fitted)
    return Validity(marks, ranges, lattice, from_file, heeded) if marks or ranges else None


def valid_values(variable: xr.Variable) -> Values:
    """The values with NaN for all that is declared missing. They are lazy if the variable is."""
    if (validity := validity_of(variable)) is None:
        return cast("Values", variable.data)
    meta = np.empty(
        (0,) * variable.ndim, np.result_type(variable.dtype.newbyteorder("="), np.float32)
    )
    return cast("Values", variable.chunk().data.map_blocks(_only_valid, validity, meta=meta))


def _only_valid(values: Array, validity: Validity) -> Array:
    return masked(values, validity)[0]
