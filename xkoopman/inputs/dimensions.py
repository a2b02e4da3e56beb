"""Which dimension is time, and which hold members."""

import re
from collections.abc import Hashable, Iterable
from typing import TypeVar, cast

import xarray as xr

from xkoopman.errors import Advice, DataError, Phrase, option
from xkoopman.inputs.time.stamps import holds_dates
from xkoopman.options import Dims

Labelled = xr.DataArray | xr.Dataset
Data = TypeVar("Data", bound=Labelled)

_TIME_NAMES = ("time", "valid_time", "time_counter", "t")
_LESSER_TIME_NAMES = ("year", "years", "date")
_LAST_TIME_NAMES = r"n?time.*|.*_time|tstep|(date|month|week|day|hour)s?|age([ _].*)?"
_MEMBER_NAMES = (
    *("member", "members", "member_id", "number", "realization", "realizations", "realisation"),
    *("ens", "ensemble", "ensemble_member"),
)


def names_in(data: Labelled) -> set[Hashable]:
    return {*data.dims, *data.coords, *(data.data_vars if isinstance(data, xr.Dataset) else ())}


def refuse_reserved(data: Labelled, *names: str) -> None:
    """Refuse names that results need for themselves."""
    for name in names:
        if name in names_in(data):
            raise DataError(
                f"The data uses the name {name!r}, which results need for their own use.",
                Advice(
                    "Rename it{}.",
                    Phrase(f", for example with data.rename({name}='{name}_')", " in the file"),
                ),
            )


def _is_marked_as_time(variable: xr.Variable) -> bool:
    marks = str(variable.attrs.get("axis")).upper(), str(variable.attrs.get("standard_name"))
    return marks[0] == "T" or marks[1] == "time"


def time_coordinate(data: Labelled, dim: Hashable) -> Hashable | None:
    """The dimension's own coordinate, or else the one coordinate of dates along it."""
    if dim in data.coords:
        return dim
    along = {name: c.variable for name, c in data.coords.items() if c.dims == (dim,)}
    dates = [name for name, variable in along.items() if holds_dates(variable)]
    if len(dates) > 1:
        dates = [name for name in dates if _is_marked_as_time(along[name]) or name in _TIME_NAMES]
    return dates[0] if len(dates) == 1 else None


def find_time(data: Labelled, dim: Hashable | None) -> Hashable:
    """The time dimension: `dim`, or the one candidate."""
    dims = list(data.dims)
    if dim is not None:
        if dim not in dims:
            raise DataError(
                Advice("{}", Phrase(f"dim={dim!r}", f"--dim {dim}")),
                f"is not a dimension of the data, which has {dims}.",
            )
        return dim
    likely, possible, last = [], [], []
    for each in dims:
        name = time_coordinate(data, each)
        variable = xr.Variable((), 0) if name is None else data.coords[name].variable
        marked = _is_marked_as_time(variable) or holds_dates(variable)
        marked |= {"year", "month"} <= set(getattr(data.indexes.get(each), "names", ()))
        if (marked and name == each) or str(each).lower() in _TIME_NAMES:
            likely.append(each)
        elif marked or variable.dtype.kind == "m" or str(each).lower() in _LESSER_TIME_NAMES:
            possible.append(each)
        elif re.fullmatch(_LAST_TIME_NAMES, str(each).lower()):
            last.append(each)
    longer = [
        [each for each in found if data.sizes[each] > 1] for found in (likely, possible, last)
    ]
    candidates = longer[0] or likely or longer[1] or longer[2]
    if len(candidates) == 1:
        return candidates[0]
    dated = [name for name, c in data.coords.items() if not c.ndim and holds_dates(c.variable)]
    if dated and not candidates:
        call = f'with xarray.open_mfdataset(paths, combine="nested", concat_dim={dated[0]!r})'
        raise DataError(
            f"The data is a single time step: its {dated[0]!r} is one date, and not a dimension.",
            Advice(
                "Open all its files {}. If time is one of {}, name it with {dim}.",
                Phrase(call, "together"),
                dims,
                dim=...,
            ),
        )
    problem = f"Each of {candidates} could be" if candidates else f"None of {dims} looks like"
    raise DataError(Advice("{} the time dimension. Name it with {dim}.", problem, dim=...))


def with_time(data: Data, dim: Hashable) -> Data:
    """Make a dimension of a scalar time coordinate, as a single step has."""
    scalar = dim in data.coords and not data[dim].ndim
    return cast("Data", data.expand_dims(dim)) if scalar else data


def listed_dims(value: Dims | None) -> tuple[Hashable, ...]:
    return tuple(value) if isinstance(value, list | tuple | set) else (value,) * (value is not None)


def named_dims(
    name: str, value: Dims | None, data: Labelled, taken: Iterable[Hashable]
) -> tuple[Hashable, ...]:
    """The dimensions that the argument `name` lists. They must not be `taken`."""
    dims = listed_dims(value)
    free = [dim for dim in data.dims if dim not in taken]
    if len({dim for dim in dims if isinstance(dim, Hashable) and dim in free}) < len(dims):
        raise DataError(
            Advice(
                "{} must name different dimensions among {}; got {!r}.", option(name), free, value
            )
        )
    return dims


def looks_like_members(data: Labelled, dim: Hashable) -> bool:
    along = (coord.attrs for coord in data.coords.values() if coord.dims == (dim,))
    marked = any(
        str(each.get("standard_name")) == "realization" or str(each.get("axis")) == "E"
        for each in along
    )
    return marked or str(dim).lower() in _MEMBER_NAMES
