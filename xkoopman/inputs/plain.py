"""From pandas' tables, and from types that NumPy lacks, to plain xarray objects."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.inputs.cf.decoding import quantity_of, unpacked
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.time import written_dates
from xkoopman.options import Input

ROWS = "index"  # the dimension of a table's unnamed rows, as pandas calls it


def plain(name: str, data: Input) -> Labelled:
    """`data` with NumPy's types and pandas' indexes. No lazy value is read."""
    if isinstance(data, pd.Series | pd.DataFrame):
        data = _from_table(data)
    if not isinstance(data, Labelled):
        raise DataError(
            f"{name} must be an xarray DataArray or Dataset, or a pandas Series or DataFrame; got "
            f'a {type(data).__name__}. Wrap it with xarray.DataArray(values, dims=("time", ...)).'
        )
    foreign = [name for name, index in data.xindexes.items() if not isinstance(index, PandasIndex)]
    data = data.drop_indexes(foreign) if foreign else data
    coords = {}
    for key, coord in data.coords.items():
        if (found := _plain_labels(key, coord.variable)) is not None or key in foreign:
            coords[key] = (coord.variable if found is None else found).to_base_variable().compute()
    data = data.drop_vars(list(coords)).assign_coords(coords) if coords else data
    if isinstance(data, xr.Dataset):
        found_in = {key: _in_numpy(each.variable) for key, each in data.items()}
        return data.assign({key: each for key, each in found_in.items() if each is not None})
    own = _in_numpy(data.variable)
    array: xr.DataArray = data
    return array if own is None else array.copy(deep=False, data=own.data)


def _plain_labels(name: Hashable, variable: xr.Variable) -> xr.Variable | None:
    return unpacked(variable, name) if quantity_of(variable) is not None else _in_numpy(variable)


def _in_numpy(variable: xr.Variable) -> xr.Variable | None:
    """Nullable and Arrow types, and numbers that are objects; None if there is nothing to do."""
    is_object = variable.dtype == object and variable.ndim == 1 and variable.chunks is None
    if isinstance(variable.dtype, np.dtype) and not is_object:
        return None
    column = pd.Series(variable.values if is_object else pd.array(variable.data, variable.dtype))
    values = _column_values(column)
    return None if values is None else xr.Variable(variable.dims, values, variable.attrs)


def _column_values(column: pd.Series) -> "Array | pd.Index | None":
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return None
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        whole = kind == "integer" and not column.hasnans
        return np.asarray(
            column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan)
        )
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        return (
            pd.Index(column.to_numpy(object, na_value=pd.NaT).tolist()) if kind != "date" else None
        )
    return None


def _from_table(table: pd.Series | pd.DataFrame) -> Labelled:
    if isinstance(table, pd.Series):
        frame = _from_table(table.to_frame(0))
        assert isinstance(frame, xr.Dataset)
        series = frame.set_coords([name for name in frame if name != 0])[0].rename(table.name)
        return series.drop_attrs(deep=False).assign_attrs(table.attrs)
    columns, index = table.columns, table.index
    if not columns.is_unique:
        twice = columns[columns.duplicated()][0]
        raise DataError(f"The table has two columns named {twice!r}. Rename or drop one.")
    if columns.nlevels > 1:
        own = [at for at in range(columns.nlevels) if columns.get_level_values(at).is_unique]
        names = f"data.columns.get_level_values({own[0]})" if own else "data.columns.map(str)"
        raise DataError(f"The table has two header rows. Keep one with data.columns = {names}.")
    if table.shape[1] == 1 and re.search(r"[;\t|]", str(columns[0])):
        raise DataError(f"The table is the one column {columns[0]!r}. Read it with its own sep=.")
    levels = {str(name).lower() for name in index.names}
    if index.nlevels > 1 and written_dates.parts_named(levels).keys() >= {"year", "month"}:
        return _from_table(table.reset_index())
    if index.nlevels > 1:
        if len(levels) < index.nlevels:
            raise DataError(
                "The levels of the table's index need names of their own, as from "
                'data.rename_axis(["year", "month"]). If its file has a title, pass skiprows=.'
            )
        if not index.is_unique:
            raise DataError("The table's index has the same labels twice. Drop the duplicates.")
        return xr.Dataset.from_dataframe(table.apply(_in_columns))
    dim = ROWS if index.name is None or index.name in table.columns else index.name
    variables = {name: (dim, _as_array(_in_columns(column))) for name, column in table.items()}
    if ROWS in variables:  # as reset_index leaves it
        dim, variables = "row", {name: ("row", each[1]) for name, each in variables.items()}
    return xr.Dataset(
        variables, {dim: (dim, pd.Index(_in_columns(index.to_series())).rename(None))}
    )


def _as_array(column: pd.Series) -> "Array | pd.Index":
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else pd.Index(column)


def _in_columns(column: pd.Series) -> pd.Series:
    values = _column_values(column)
    if values is None and isinstance(column.dtype, pd.ArrowDtype | pd.StringDtype):
        values = column.to_numpy(object, na_value=None)
    return (
        column
        if values is None
        else pd.Series(values, column.index, getattr(values, "dtype", None))
    )
