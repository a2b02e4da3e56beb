"""Which variables of a Dataset are data, and which only describe it."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.inputs.cf.counters import counters
from xkoopman.inputs.cf.missing import is_flag
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.time.stamps import Stamps, holds_dates
from xkoopman.inputs.time.written_dates import stripped_text

# The key of an encoding which says that the variables were chosen already, and these left out.
LEFT_OUT = "xkoopman_left_out"
TABLE = "xkoopman_table"  # This key says that the variables are the columns of a table.
_MODIFIERS = (
    "status_flag",
    "quality_flag",
    "standard_error",
    "number_of_observations",
    "detection_minimum",
)
_FIRST_LOOK, _TEXTS_SEEN = 64, 100_000
_STATION = "latitude longitude altitude surface_altitude height depth platform_id platform_name"
_STATION += " station_id station_name station_altitude wmo_platform_code"
TO_NUMBERS = Phrase('with pandas.to_numeric(column, errors="coerce")')


def named_by(data: Labelled, *keys: str) -> set[str]:
    """The variables that others name in these attributes."""
    variables = data.variables.values() if isinstance(data, xr.Dataset) else [data.variable]
    texts = (
        str(source.get(key, ""))
        for each in variables
        for source in (each.attrs, each.encoding)
        for key in keys
    )
    words = [word for text in texts for word in text.split()]
    if keys == ("cell_measures",):  # in "area: areacello", only the second word is a variable
        return {word for word in words if not word.endswith(":")}
    return {word.rstrip(":") for word in words}


def numeric_along(data: Labelled, dim: Hashable) -> dict[Hashable, xr.DataArray]:
    """The numeric variables along time, without bounds, grid mappings and other times."""
    if isinstance(data, xr.DataArray):
        if data.dtype.kind not in "fiucbm":
            raise DataError(
                f"The data has the type {data.dtype}, not numbers.", _cure_for_text(data)
            )
        return {data.name: data}
    described = named_by(data, "bounds", "climatology", "grid_mapping")
    found = {
        name: array
        for name, array in data.data_vars.items()
        if dim in array.dims
        and array.dtype.kind in "fiucm" + "b" * (array.ndim == 1)
        and name not in described
        and not str(name).endswith(("_bnds", "_bounds"))
        and not holds_dates(array.variable)
    }
    if not found:
        texts = [f"{k!r} is text. {_cure_for_text(v)}" for k, v in data.items() if _is_text(v, dim)]
        raise DataError(
            f"None of the variables {list(data.data_vars)} is numeric data along {dim!r}.",
            " ".join(texts[:3]) or Advice("Name another time dimension with {dim}.", dim=...),
        )
    return found


def _is_text(array: xr.DataArray, dim: Hashable) -> bool:
    return dim in array.dims and array.dtype.kind in "SUOT" and not holds_dates(array.variable)


def _words(array: xr.DataArray) -> tuple[pd.Series, int]:
    """Return the first entries that are no plain numbers, and how many entries were seen."""
    first = np.ravel(array.variable[(slice(_TEXTS_SEEN),) * array.ndim].values)
    texts = pd.Series(first, dtype=object).dropna().map(stripped_text).astype(object)
    is_number = pd.to_numeric(texts, errors="coerce").notna() | texts.isin(["nan", "NaN"])
    return texts[~is_number], len(texts)


def _cure_for_text(array: xr.DataArray) -> Advice:
    words = _words(array)[0]
    if words.empty:
        return Advice("Convert it {}.", Phrase("with astype(float)"))
    return Advice(
        "It holds text such as {!r}. If those are numbers, rewrite them in the form -1234.5{}. "
        "Drop any other text, or make it NaN {}.",
        words.iloc[0],
        Phrase(", or read the file with its sep=, decimal=, thousands= and skiprows=", ""),
        TO_NUMBERS,
    )


def not_data(
    data: Labelled,
    dim: Hashable,
    stamps: Stamps,
    wanted: Collection[Hashable] = (),
    as_before: Mapping[Hashable, str] | None = None,
) -> dict[Hashable, str]:
    """The variables along time that are not data, and what they are instead. A guess is warned of.

    A model's own variables are `wanted`, and those that it left out are left out `as_before`.
    """
    if isinstance(data, xr.DataArray) or LEFT_OUT in data.encoding:
        return dict(data.encoding.get(LEFT_OUT, {}))
    numeric = numeric_along(data, dim)
    found = {k: v for k, v in (as_before or {}).items() if k in data}
    among = [name for name in numeric if name not in {*wanted, *found} and len(numeric) > 1]
    found |= {name: why for name in among if (why := _declared(data, name, dim))}
    series = [name for name in among if data[name].dims == (dim,) and name not in found]
    guessed = counters({name: data[name].variable for name in series}, stamps)
    if all(name in {*found, *guessed} for name in numeric):  # then these are what the user picked
        found, guessed = {}, {}
    if guessed and not wanted:
        warn(
            f"Left out {', '.join(f'{name!r} ({why})' for name, why in guessed.items())}. To fit "
            "such a variable, give it a standard_name attribute; otherwise, drop it."
        )
    is_fitted_table = TABLE in data.encoding and not wanted
    if is_fitted_table and (empty := [name for name in series if data[name].isnull().all()]):
        warn(f"The column {empty[0]!r} is empty. Drop it, or check the file's separators.")
    unknown = [name for name in data if name in wanted] if wanted else list(data)
    return found | guessed | not_numeric(data[unknown], dim)


def not_numeric(data: xr.Dataset, dim: Hashable) -> dict[Hashable, str]:
    """Name the variables that their type rules out: all of a table's, and any meant as data."""
    found, is_table = {}, TABLE in data.encoding
    for name, array in data.items():
        if _is_text(array, dim):
            words, count = _words(array)
            if is_table or 2 * (~words.str.contains(r"^\W*\d[\d,.]*\W*$")).sum() < count:
                found[name] = "text"
                warn(f"Left out {name!r}, which is text.", _cure_for_text(array))
        elif dim in array.dims and array.dtype.kind == "b" and array.ndim > 1:
            found[name] = "a mask"
            warn(f"Left out {name!r}, which is a mask.", _cure_for_text(array[:0]))
        elif is_table and holds_dates(array.variable):
            found[name] = "other dates"
            warn(f"Left out {name!r}, as the time is {dim!r}. Drop it, or name it with dim=.")
    return found


def _declared(data: xr.Dataset, name: Hashable, dim: Hashable) -> str | None:
    """What the attributes say that a variable is, if it is not data."""
    variable = data[name].variable
    standard_name = str(variable.attrs.get("standard_name"))
    if is_flag(variable):
        return "a flag"
    if name in named_by(data, "ancillary_variables") or standard_name.endswith(_MODIFIERS):
        return "ancillary"
    if name in named_by(data, "cell_measures"):
        return "a cell measure"
    if standard_name in _STATION.split() or "cf_role" in variable.attrs:
        # A station may be moved, but the position of a ship is data.
        first = variable.isel({dim: slice(_FIRST_LOOK)}).transpose(dim, ...).values
        if pd.isna(first).reshape(len(first), -1).all(axis=1).any():  # Its values start later.
            known = variable.notnull().any([x for x in variable.dims if x != dim]).values
            rows = np.flatnonzero(known)[:_FIRST_LOOK] if known.any() else slice(1)
            first = variable.isel({dim: rows}).transpose(dim, ...).values
        moves = np.nan_to_num(np.diff(first.reshape(len(first), -1).astype(float), axis=0))
        return "of the station" if moves.any(axis=1).sum() <= len(first) // 16 else None
    return None
