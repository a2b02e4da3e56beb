"""Time coordinates for results: the steps of a forecast, or of a simulation."""

import datetime
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.execution.plan import Call, Shared, Values
from xkoopman.execution.runner import assemble
from xkoopman.inputs.time import calendars
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.stamps import Reading, Stamps, Times, read_stamps
from xkoopman.records.axis import Axis
from xkoopman.records.regions import PIECE_VALUES, regular_cuts, sizes_of

Start = str | float | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64

VALID_TIME = "valid_time"
_TICKS = {1: "s", 10**3: "ms", 10**6: "us", 10**9: "ns"}
_FINE_STEP = 1e-3  # seconds; longer steps do without nanoseconds, which end in 2262


def time_frame(
    name: Hashable, dim: Hashable, times: Times, attrs: Mapping[Hashable, Any]
) -> xr.Dataset:
    if isinstance(times, pd.MultiIndex):
        return xr.Coordinates.from_pandas_multiindex(times, dim).to_dataset()
    kept = {key: value for key, value in attrs.items() if key not in ("bounds", "actual_range")}
    return xr.Dataset(coords={name: ((dim,), times, kept)})


def leads(clock: Clock, steps: int, with_time: bool) -> xr.Dataset:
    """The coordinate `lead` and, where the step allows it, `lead_time`."""
    units = clock.units if clock.time_step == 1 else f"{clock.time_step:g} {clock.units}"
    numbers = np.arange(1, steps + 1)
    coords = {"lead": ("lead", numbers, {"long_name": "time steps after init", "units": units})}
    if with_time and (whole := clock.in_whole_units()):
        attrs = {"long_name": "time after init", "units": whole[1]}
        coords["lead_time"] = "lead", whole[0] * numbers, attrs
    return xr.Dataset(coords=coords)


def valid_times(clock: Clock, stamps: Stamps, axis: Axis, steps: int, lazy: bool) -> Values:
    """The (row, lead) stamps that lie 1 to `steps` steps after each of the `stamps`.

    Dates with a zone are given in UTC, and periods by their start: xarray has neither in 2-D.
    """
    padded, rows = axis.padded(steps)
    if clock.kind == "index":
        return sliding_window_view(np.arange(1, axis.length + steps), steps)
    offsets = (padded.positions(np.arange(padded.length + steps)) - axis.end) / axis.step
    ticks = clock.ticks_after(stamps, offsets.round())
    ticks[rows] = stamps.ticks
    times = stamps.restore(ticks[1:])
    if isinstance(times, pd.MultiIndex):
        times = ticks[1:].view(f"M8[{_TICKS[round(1 / stamps.tick)]}]")
    elif isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    elif isinstance(times, pd.DatetimeIndex) and times.tz:
        times = times.tz_convert(None)
    cuts, windows = regular_cuts(len(rows), PIECE_VALUES // steps), Shared(np.asarray(times))
    chunks: dict[tuple[int, ...], Call[Array]] = {
        (at, 0): Call(_following, windows, rows[cut], steps) for at, cut in enumerate(cuts)
    }
    return assemble(
        chunks, [sizes_of(cuts), [steps]], np.asarray(times).dtype, lazy and len(cuts) > 1
    )


def _following(times: Array, rows: Array, steps: int) -> Array:
    return np.asarray(sliding_window_view(times, steps)[rows])


def continuing(
    clock: Clock, dim: Hashable, last: xr.Dataset, end: float, steps: int, start: Start | None
) -> tuple[xr.Dataset, float]:
    """`steps` stamps like the `last` of a record, and the place of the first on the clock."""
    if clock.kind == "index":
        if start is not None:
            raise DataError("start needs a time coordinate, and the record had none. Leave it out.")
        return xr.Dataset(), end + clock.step
    name = dim if dim in last.coords or not last.coords else next(iter(last.coords))
    like = last[name].variable if last.coords else _plain_stamp(clock, end)
    if start is None:
        times = clock.future(_stamps(name, like, clock), steps)
        return time_frame(name, dim, times, like.attrs), end + clock.step
    try:
        first = _like(start, like, clock)
        stamps, _ = _stamps(name, first, clock).in_order()
        position = float(clock.axis_of_new(stamps).run_positions[0])
    except (ValueError, TypeError, AttributeError) as error:
        raise DataError(
            f"start must be a stamp like the record's last, {_stamps(name, like, clock).text(-1)}; "
            f"got {start!r}."
        ) from error
    own, later = stamps.restore(stamps.ticks), clock.future(stamps, steps)[:-1]
    times = own.append(later) if isinstance(own, pd.Index) else np.concatenate([own, later])
    return time_frame(name, dim, times, first.attrs), position


def _stamps(name: Hashable, variable: xr.Variable, clock: Clock) -> Stamps:
    index = variable.to_index()
    if getattr(index, "unit", None) == "ns" and clock.step >= _FINE_STEP:
        variable = xr.Variable(variable.dims, index.as_unit("us"))
    return read_stamps(name, variable, Reading(clock.kind, clock.calendar, clock.wall_clock))


def _plain_stamp(clock: Clock, end: float) -> xr.Variable:
    """The last stamp as far as a model of format 1 knows it: a month's is its first day."""
    if clock.kind == "number":
        since = f" since {clock.reference}" * bool(clock.reference)
        named = clock.unit not in ("step", "time unit")
        return xr.Variable("time", [end], {"units": clock.units + since} if named else {})
    if clock.calendar is None:
        return xr.Variable("time", pd.to_timedelta([end], "s"))
    if clock.scale == "month":
        end = float(calendars.month_start(np.array([round(end)]), clock.calendar)[0])
    if clock.calendar != calendars.GREGORIAN:
        return xr.Variable(
            "time", cftime.num2date([end], "seconds since 1970-01-01", clock.calendar)
        )
    dates = pd.Index(np.array([round(end * 1e6)], "M8[us]"))
    return xr.Variable("time", dates if clock.wall_clock is None else dates.tz_localize("UTC"))


def _like(start: Start, like: xr.Variable, clock: Clock) -> xr.Variable:
    """`start` in the type of the record's stamps."""
    is_number = isinstance(start, Real) and not isinstance(start, bool | np.timedelta64)
    if is_number and like.dtype.kind in "fiu":
        return xr.Variable("time", np.array([start]) + np.zeros(1, like.dtype), like.attrs)
    if is_number or clock.kind == "number":
        raise TypeError
    if clock.kind == "duration":
        return xr.Variable("time", pd.to_timedelta([start]))
    if isinstance(like.dtype, pd.PeriodDtype):
        return xr.Variable("time", pd.PeriodIndex([start], dtype=like.dtype))
    if clock.calendar != calendars.GREGORIAN or isinstance(like.to_index(), xr.CFTimeIndex):
        text = start if isinstance(start, str) else str(start).replace(" ", "T")[:19]
        dates = xr.date_range(text, periods=1, calendar=clock.calendar or "", use_cftime=True)
        return xr.Variable("time", dates.values)
    stamp, zone = pd.Timestamp(start), getattr(like.dtype, "tz", None)
    stamp = stamp.tz_convert(zone) if stamp.tz else stamp.tz_localize(zone)
    unit = "ns" if stamp.nanosecond or clock.step < _FINE_STEP else "us"
    return xr.Variable("time", pd.date_range(stamp, periods=1, unit=unit))
