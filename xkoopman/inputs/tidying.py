"""From data as users have it to a record: one time dimension, with its dates as the coordinate."""

import re
from collections.abc import Collection, Hashable
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.inputs import dimensions
from xkoopman.inputs.cf.variables import TABLE, named_by
from xkoopman.inputs.dimensions import Data, Labelled, time_coordinate
from xkoopman.inputs.folded import unfolded
from xkoopman.inputs.grid.geography import likeness
from xkoopman.inputs.plain import ROWS, plain
from xkoopman.inputs.time import written_dates
from xkoopman.inputs.time.stamps import LATENESS, Reading, holds_dates, read_stamps
from xkoopman.inputs.time.text_dates import from_text
from xkoopman.options import Input

# Numbers in a column of the first kind are the time. In the others, they must also be sorted.
_DATE_COLUMNS = "date", "datetime", "timestamp", "year", "yr", "yyyy", "yyyymm", "yyyymmdd"
_TIME_COLUMNS = "time", *_DATE_COLUMNS, "age"
_SERIAL_DAYS = 10_000, 80_000  # These are a spreadsheet's numbers for the years 1927 to 2119.


def as_record(
    data: Input,
    dim: Hashable | None,
    taken: Collection[Hashable] = (),
    likely: Hashable | None = None,
    find_dates: bool = True,
    name: str = "data",
) -> tuple[Labelled, Hashable]:
    """The data and its time dimension, which is `dim`, or else `likely` if it has that.

    The names that are `taken` have other uses, and do not hold time.
    """
    is_table = isinstance(data, pd.Series | pd.DataFrame)
    own = plain(name, data)
    named = [each for each in (dim, likely) if each in own.dims]
    if is_table and not len(data):
        raise DataError(f"The {name} is empty: the table has no rows.")
    own = unfolded(own, [*taken, *named])
    own = own if likely is None else dimensions.with_time(own, likely)
    if is_table := len(own.dims) == 1 and (is_table or ROWS in own.dims):
        own, dim = _with_time_column(own, dim, find_dates)
    dim = dimensions.find_time(own, likely if dim is None and likely in own.dims else dim)
    own = tidied(own, dim, find_dates)
    if is_table:
        _refuse_long(own, dim, getattr(data, "columns", ()))
        _screen_numbers(own.get_index(dim))
        if find_dates and isinstance(own, xr.Dataset) and _only_counts_rows(own, dim):
            _screen_columns(own)
        own.encoding = own.encoding | {TABLE: True}
    return own, dim


def _first_word(name: Hashable) -> str:
    return written_dates.words_of(name)[0]


def _rank_as_time(name: Hashable) -> int:
    return (*_TIME_COLUMNS, _first_word(name)).index(_first_word(name))


def _with_time_column(
    table: Labelled, dim: Hashable | None, find_dates: bool
) -> tuple[Labelled, Hashable]:
    """A table's time is in the column `dim`, or in a column of dates, or else in its index."""
    (rows,) = table.dims
    columns = list(table.data_vars) if isinstance(table, xr.Dataset) else []
    # An empty row is a missing step if rows are counted, and otherwise nothing.
    filled = table.dropna(rows, how="all") if columns else table
    if dim is None and _only_counts_rows(table, rows):
        times = [name for name in columns if len(columns) > 1 and _is_time(filled[name])]
        unique = [name for name in times if filled[name].to_index().is_unique]
        dim = min(unique or times, key=_rank_as_time, default=None)
        if find_dates and (dated := _with_dates(filled, rows, has_a_time=bool(unique))):
            table, key = dated
            dim = key if isinstance(key, str) else "time"
            if key != dim and dim in getattr(table, "data_vars", ()):
                warn(f"Left out {dim!r}, as other columns give the time. Drop it, or rename it.")
            return table.drop_vars([key, dim], errors="ignore").rename({rows: dim}), dim
    if dim in columns:
        return filled.drop_vars([rows], errors="ignore").swap_dims({rows: dim}), dim
    if dim is None and rows == ROWS and "time" not in dimensions.names_in(table):
        return table.rename({rows: "time"}), "time"
    return table, rows if dim is None else dim


def _is_time(column: xr.DataArray) -> bool:
    """Return whether a column of numbers is the time: by its name, or as they spell dates."""
    if column.dtype.kind not in "fium" or (values := column.dropna(column.dims[0]).values).size < 2:
        return False
    word, steps = _first_word(column.name), np.diff(values := values.astype(float))
    is_sorted = len({*np.sign(steps)} - {0}) == 1
    # A few pressures in pascals can spell dates by chance, but not many different ones.
    is_varied = len(set(values)) > max(len(values) / 2, 24)
    if written_dates.form_of(values) and np.ptp(steps) and (is_sorted or is_varied):
        return True
    if values.min() > 1000:
        return word in _DATE_COLUMNS or (is_sorted and written_dates.names_a_time(column.name))
    return str(column.name).lower() == "date" or (is_sorted and word in _TIME_COLUMNS)


def _screen_numbers(times: pd.Index) -> None:
    """Name numbers that may stand for dates, and are not read as such."""
    if times.dtype.kind not in "fiu" or written_dates.form_of(times.dropna().to_numpy()):
        return
    (first, last), name, steps = _SERIAL_DAYS, times.name, np.diff(times.dropna())
    are_years = 1000 < times.min() < times.max() < 3000
    if written_dates.names_a_time(name) and first < times.min() < times.max() < last:
        call = f'pandas.to_datetime(data[{name!r}], unit="D", origin="1899-12-30").dt.round("min")'
        warn(f"{name!r} was taken as plain numbers. If they are a spreadsheet's dates, use {call}.")
    elif str(name).lower() == "date" and {-1, 1} <= {*np.sign(steps)} and not are_years:
        raise DataError(
            f"The numbers in {name!r}, such as {times[0]}, are out of order, and in no sure "
            "format. Read them with dtype=str, and use pandas.to_datetime(..., format=...)."
        )


def _screen_columns(table: xr.Dataset) -> None:
    """Name the columns that may be the time that a table lacks: sorted, or spelled like dates."""

    def is_like_a_time(column: pd.Series) -> bool:
        is_sorted = column.is_monotonic_increasing or column.is_monotonic_decreasing
        is_written = (column % 1 == 0).all() and column.min() > 10_000
        # March 1999 may be 3.1999.
        is_written |= column.between(1, 13).all() and (column % 1).between(0.18, 0.22).all()
        return bool(column.nunique() > len(column) / 2 and (is_sorted or is_written))

    columns = {k: pd.Series(x.values).dropna() for k, x in table.items() if x.dtype.kind in "fiu"}
    if len(columns) > 1 and (names := [k for k, x in columns.items() if is_like_a_time(x)]):
        warn(
            f"The table has no dates, so its rows are counted as steps. If {names[0]!r} is its "
            "time, convert it with pandas.to_datetime, or name it with dim=."
        )


def _refuse_long(table: Labelled, dim: Hashable, columns: Collection[Hashable]) -> None:
    """Refuse repeated times if columns with few values, such as a site, tell them apart."""
    if not isinstance(table, xr.Dataset) or table.get_index(dim).is_unique:
        return
    rows = table.reset_coords().to_dataframe().drop_duplicates().loc[lambda x: x.index.notna()]
    by_time = rows.groupby(level=0)
    has_few = rows.nunique() <= min(by_time.size().max(), 0.8 * len(rows))
    is_key = has_few & (by_time.nunique().sum() > by_time.ngroups)
    keys, index = list(rows.columns[is_key]), [name for name in table.coords if name in columns]
    # A few repeats are no long table, as where clocks were put back.
    if len(rows) > 1.02 * by_time.ngroups and rows.set_index(keys, append=True).index.is_unique:
        time, key = (each[0] if len(each) == 1 else each for each in (index or [dim], keys))
        raise DataError(
            f"The times in {dim!r} repeat, and {key!r} tells their rows apart. If it names "
            f"places or variables, use data.pivot(index={time!r}, columns={key!r}, values=...). "
            "If it is a part of the time, join the columns with pandas.to_datetime."
        )


def _only_counts_rows(data: Labelled, dim: Hashable) -> bool:
    """Whether the dimension has no labels but the numbers of a table's rows."""
    if dim not in data.coords:
        return True
    own = data[dim]
    if own.dtype.kind not in "iu" or "units" in own.attrs or not own.size:
        return False
    return dim in (ROWS, "row") or bool(own.min() <= 1)


def tidied(data: Data, dim: Hashable, find_dates: bool = True) -> Data:
    """With coordinates for what files leave among their variables: times, latitudes, mappings."""
    tidy: xr.DataArray | xr.Dataset = data
    mappings = named_by(data, "grid_mapping")

    def is_fixed(array: xr.DataArray) -> bool:
        """Models and open_mfdataset repeat these at every step. A ship's position is data."""
        if not (
            array.name in mappings or likeness(array, "latitude") or likeness(array, "longitude")
        ):
            return False
        if dim not in array.dims:
            return True
        if not array.size or (array.ndim == 1 and array.name not in mappings):
            return False
        return bool(array.variable[{dim: 0}].equals(array.variable[{dim: -1}]))

    if isinstance(tidy, xr.Dataset):
        tidy = tidy.set_coords([name for name, array in tidy.items() if is_fixed(array)])
    repeated = {
        k: v.variable[{dim: 0}]
        for k, v in tidy.coords.items()
        if dim in v.dims and k != dim and is_fixed(v)
    }
    # A grid mapping has only attributes, although some files give it a dimension.
    repeated |= {
        k: v.variable.squeeze()
        for k, v in tidy.coords.items()
        if k in mappings and v.ndim and v.size == 1 and k not in repeated
    }
    tidy = tidy.drop_vars(list(repeated)).assign_coords(repeated) if repeated else tidy
    if tidy.sizes.get("expver", 1) > 1:
        raise DataError(
            "The data has ERA5's dimension 'expver', under whose labels the earlier and the latest "
            "months lie apart.",
            Advice("Merge them {}.", Phrase('with data.mean("expver", keep_attrs=True)')),
        )
    if (
        dim in tidy.coords
        and tidy[dim].dtype.kind in "SUOT"
        and not holds_dates(tidy[dim].variable)
    ):
        written = from_text(dim, tidy[dim].values)
        tidy = tidy if written is None else tidy.assign_coords({dim: written})
    elif find_dates and _only_counts_rows(tidy, dim) and (dated := _with_dates(tidy, dim)):
        tidy = dated[0] if dim not in tidy.coords or dated[0].indexes[dim].is_unique else tidy
    return cast("Data", _with_lateness(tidy, dim))


def _with_dates(
    data: Labelled, dim: Hashable, has_a_time: bool = False
) -> tuple[Labelled, Hashable | None] | None:
    """Return the data with dates along `dim`, and the name of any one variable that held them.

    A year, a month and so on are then part of the time, and no data. Text that looks like dates but
    cannot be read is refused, unless the data has other dates or `has_a_time` in numbers.
    """
    name = time_coordinate(data, dim)
    if name not in (None, dim) and data[name].dtype.kind not in "fiu":
        return None
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    along = {key: each for key, each in variables.items() if each.dims == (dim,) and key != dim}
    names = written_dates.parts_among(along)
    parts = {part: along[key].values for part, key in names.items()}
    dates = written_dates.from_columns(parts, names) if name in (None, dim) else None
    key, refusals = None, []
    for each in sorted(along, key=lambda each: _first_word(each) not in _TIME_COLUMNS):
        try:
            written = _as_dates(each, along[each])
        except DataError as refusal:
            refusals.append(refusal)
            continue
        # A column of dates must tell at least as much as a year and a month do.
        is_a_part = dates is not None and each in names.values()
        if written is not None and not is_a_part and _stamps(written) >= _stamps(dates):
            key, dates = each, written
            if dates.is_unique or written_dates.names_a_time(key):
                break
    clocks = [k for k, v in along.items() if v.size and re.match(r"\d\d?:\d\d", str(v.values[0]))]
    is_timed = has_a_time or key is not None or (dates is not None and (dates.is_unique or clocks))
    if refusals and not is_timed:
        raise refusals[0]
    if dates is None:
        return None
    used = (
        [*names.values()][: None if {"day", "day_of_year"} & set(parts) else 2]
        if key is None
        else []
    )
    if not dates.is_unique and isinstance(dates, pd.DatetimeIndex):  # The time of day stands apart.
        if clocks:
            days, used = dates.strftime("%Y-%m-%d "), [*used, clocks[0]]
            dates = from_text(clocks[0], days + along[clocks[0]].values.astype(object))
        elif key is not None:
            used = [names[part] for part in ("hour", "minute") if part in names]
            dates = written_dates.with_time_of_day(dates, parts)
    used += [names[x] for x in names if np.array_equal(parts[x], getattr(dates, x, ()))]
    if isinstance(data, xr.Dataset) and dim not in data.data_vars:
        data = data.set_coords(used)
    return data.assign_coords({dim: dates}), key


def _stamps(dates: pd.Index | None) -> int:
    return 0 if dates is None else int(dates.nunique())


def _as_dates(name: Hashable, variable: xr.Variable) -> pd.Index | None:
    if variable.dtype.kind not in "fiucb" and holds_dates(variable):
        return variable.to_index().rename(None)
    is_text = variable.dtype.kind in "SUOT"
    return from_text(name, variable.values, written_dates.names_a_time(name)) if is_text else None


def _with_lateness(data: Labelled, dim: Hashable) -> Labelled:
    """Note on the time coordinate how far its stamps lie after the middles of their bounds."""
    if (name := time_coordinate(data, dim)) is None or not data.sizes[dim]:
        return data
    time = data.coords[name].variable
    bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
    if (
        not isinstance(bounds, str)
        or bounds not in dimensions.names_in(data)
        or not holds_dates(time)
    ):
        return data
    ends = np.ravel(data[bounds].variable.isel({dim: 0}, missing_dims="ignore").values)
    if (
        len(ends) != 2
        or ends.dtype.kind not in time.dtype.kind + "fiu" * (time.dtype.kind in "fiu")
        or pd.isna(ends).any()
    ):
        return data
    three = xr.Variable(dim, np.concatenate([time.values[:1], ends]), time.attrs)
    stamp, start, end = read_stamps(name, three, Reading()).positions()
    noted = data.copy(deep=False)
    noted.coords[name].encoding = time.encoding | {LATENESS: float(stamp - (start + end) / 2)}
    return noted
