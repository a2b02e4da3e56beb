"""Time coordinates of every type, as numbers."""

import re
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.inputs.time import calendars, written_dates
from xkoopman.inputs.time.spacing import extreme_steps

Times: TypeAlias = "Array | pd.Index"

SECONDS_IN = {"day": calendars.DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_UNIT_NAMES = {
    alias: unit
    for unit, aliases in {
        "year": ("yr", "yrs", "common_year", "common_years", "decimal year", "decimal years"),
        "month": ("mon",),
        "day": ("d",),
        "hour": ("h", "hr", "hrs"),
        "minute": ("min", "mins"),
        "second": ("s", "sec", "secs"),
    }.items()
    for alias in (unit, f"{unit}s", *aliases)
}
_OTHER_TICKS = {"week": 604800.0, "pentad": 432000.0, "millisecond": 1e-3, "microsecond": 1e-6}
# The key of an encoding that holds `Stamps.lateness`.
LATENESS = "xkoopman_lateness"
_AGE = r"(?<![a-z])(ages?|ago|before|([km]?(a|yr?s?|years?))?b\.?p|b2k|[km]a|[km]ya)(?![a-z])"
_MOST_YEARS = 290_000  # from 1970, that microseconds in 64 bits can hold
_NOT_A_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Stamps:
    """A time coordinate as `ticks`. Dates are ``epoch + ticks * tick`` seconds since 1970."""

    kind: str  # "date", "duration", "number" or "index"
    ticks: Array
    restore: Callable[[Array], Times] = np.asarray  # from ticks to the coordinate's own type
    tick: float = 1.0
    epoch: float = 0.0
    calendar: str | None = None
    unit: str | None = None  # of a numeric coordinate
    reference: str = ""  # the date that a numeric coordinate counts from
    wall_clock: bool | None = None  # for dates with a zone: whether ticks are local and not UTC
    lateness: float | None = None  # seconds from the middle of a stamp's bounds to the stamp

    def positions(self, rows: slice | Array = slice(None)) -> Array:
        """Seconds, or the numbers of a numeric coordinate."""
        ticks = self.ticks[rows].astype(float)
        # 1e-9 is not exact, and multiplying by it could move midnight into the day before.
        return np.asarray(
            self.epoch + (ticks * self.tick if self.tick >= 1 else ticks / round(1 / self.tick))
        )

    def ticks_in(self, lengths: Array) -> Array:
        """How many ticks make these lengths of time."""
        return lengths / self.tick if self.tick >= 1 else lengths * round(1 / self.tick)

    def text(self, row: int) -> str:
        """One stamp, for a message."""
        return str(pd.Index(self.restore(self.ticks[[row]]))[0]).removesuffix(" 00:00:00")

    def in_order(self) -> tuple["Stamps", Array | slice | None]:
        """The stamps sorted and without NaT, and the rows to take for that, if not all."""
        ticks = self.ticks
        if self.kind == "index" or not len(ticks):
            return self, None
        real = ticks.dtype.kind == "f"
        ends = np.array([ticks.min(), ticks.max()])
        order: Array | slice
        if np.isfinite(ends).all() if real else ends[0] != _NOT_A_TIME:
            lowest, highest = extreme_steps(ticks)
            if lowest > 0:
                return self, None
            order = slice(None, None, -1) if highest < 0 else np.argsort(ticks, kind="stable")
        else:
            valid = np.flatnonzero(np.isfinite(ticks) if real else ticks != _NOT_A_TIME)
            if not len(valid):
                raise DataError("Every time stamp is missing (NaT). Assign a time coordinate.")
            warn(f"Dropped {len(ticks) - len(valid)} time steps whose stamps are missing (NaT).")
            order = valid[np.argsort(ticks[valid], kind="stable")]
        ordered = replace(self, ticks=ticks[order])
        if extreme_steps(ordered.ticks)[0] == 0:
            first = int(np.argmax(ordered.ticks[1:] == ordered.ticks[:-1]))
            raise DataError(
                f"The time axis has duplicate stamps, first {ordered.text(first)}.",
                "They may be other places, lack their hours, or repeat where clocks were put back.",
                "Keep separate runs on a dimension of their own",
                Advice("and pass it as {realizations}.", realizations=...),
                Advice(
                    "Remove true copies with {}.", Phrase("drop_duplicates()", "--drop-duplicates")
                ),
            )
        return ordered, order


def holds_dates(variable: xr.Variable) -> bool:
    """Whether these are dates of any calendar, decoded or not."""
    if variable.dtype.kind == "M" or isinstance(variable.dtype, pd.PeriodDtype):
        return True
    if variable.dtype.kind == "O":
        return variable.ndim == 1 and any(hasattr(v, "calendar") for v in variable.values[:64])
    words = str(variable.attrs.get("units", "")).lower().split()
    return words[1:2] == ["since"] and (
        words[0] in _UNIT_NAMES or words[0].removesuffix("s") in _OTHER_TICKS
    )


class Reading(NamedTuple):
    """How a model read its stamps, where new ones leave room for doubt."""

    kind: str | None = None
    calendar: str | None = None
    wall_clock: bool | None = None  # for dates with a zone; if None, whichever is regular


def read_stamps(name: Hashable, variable: xr.Variable, reading: Reading) -> Stamps:
    """The stamps of a time coordinate."""
    index = variable.to_index()
    if isinstance(index, pd.MultiIndex) and (stamps := _from_levels(index)):
        return stamps
    if isinstance(index, pd.PeriodIndex):
        dates, frequency = _from_pandas(index.to_timestamp(), None), index.freq
        frequency = "D" if frequency.rule_code == "B" else frequency  # Forecasts have weekends too.
        return replace(
            dates, restore=lambda ticks: pd.Index(dates.restore(ticks)).to_period(frequency)
        )
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return _from_pandas(index, reading.wall_clock)
    if variable.dtype.kind == "O" and holds_dates(variable):
        return _from_cftime(variable.values)
    if variable.dtype.kind in "fiu":
        return _from_written(variable, reading) or _from_numbers(name, variable, reading)
    raise DataError(
        f"The time coordinate {name!r} holds neither dates nor numbers.",
        Advice(
            "Convert it{}, or drop it to count in steps.",
            Phrase(", for example with pandas.to_datetime", " in the file"),
        ),
    )


def _from_pandas(index: pd.Index, by_wall_clock: bool | None) -> Stamps:
    zone = getattr(index, "tz", None)
    if zone is None:
        by_wall_clock = None
    else:
        by_wall_clock = _follows_wall_clock(index) if by_wall_clock is None else by_wall_clock
        index = _on_the_wall(index) if by_wall_clock else index.tz_convert(None)
    values = index.to_numpy()
    dtype = values.dtype

    def restore(ticks: Array) -> Times:
        plain = pd.Index(ticks.astype(np.int64).view(dtype))
        if zone is None:
            return plain
        if by_wall_clock:
            return plain.tz_localize(zone, np.ones(len(plain), bool), nonexistent="shift_forward")
        return plain.tz_localize("UTC").tz_convert(zone)

    tick = float(np.timedelta64(1, index.unit) / np.timedelta64(1, "s"))
    if dtype.kind == "m":
        return Stamps("duration", values.view(np.int64), restore, tick)
    stamps = Stamps("date", values.view(np.int64), restore, tick, calendar=calendars.GREGORIAN)
    return replace(stamps, wall_clock=by_wall_clock)


def _on_the_wall(index: pd.Index) -> pd.Index:
    """Local times. Where the clocks skip midnight, a day's first instant counts as its midnight."""
    wall = index.tz_localize(None)
    day_before = (index - pd.Timedelta(seconds=1)).tz_localize(None).normalize()
    first = (day_before < wall.normalize()) & (wall - wall.normalize() >= pd.Timedelta(seconds=1))
    return wall.where(~first, wall.normalize())


def _follows_wall_clock(index: pd.Index) -> bool:
    """Local days and months are uneven in UTC where the clocks change."""
    utc_off_day, wall_off_day = (
        np.count_nonzero(np.diff(each.dropna().to_numpy("datetime64[s]").view(np.int64)) % 86400)
        for each in (index.tz_convert(None), _on_the_wall(index))
    )
    return bool(wall_off_day == 0 or 2 * wall_off_day < min(len(index), 2 * int(utc_off_day)))


def _from_cftime(dates: Array) -> Stamps:
    known = np.array([hasattr(date, "calendar") for date in dates])
    found = {calendars.canonical(date.calendar) for date in dates[known]}
    if len(found) > 1:
        raise DataError(
            f"The time axis mixes the calendars {sorted(found)}.",
            Advice(
                "Bring the parts to one {} before joining them.", Phrase("with convert_calendar()")
            ),
        )
    calendar, year_zero = found.pop(), dates[known][0].has_year_zero
    if (year := max((date.year for date in dates[known]), key=abs)) and abs(year) > _MOST_YEARS:
        raise DataError(
            f"The time axis reaches the year {year}, too far off for dates. Give it numbers "
            'instead, such as the years, with units="years".'
        )
    ticks = np.full(len(dates), _NOT_A_TIME)
    ticks[known] = calendars.microseconds(dates[known], calendar, year_zero)

    def restore(ticks: Array) -> Times:
        units = "microseconds since 1970-01-01"
        return cftime.num2date(ticks.astype(np.int64), units, calendar, has_year_zero=year_zero)

    return Stamps("date", ticks, restore, 1e-6, calendar=calendar)


def _from_levels(index: pd.MultiIndex) -> Stamps | None:
    """Time that was stacked from a year, a month and so on."""
    parts = {str(name).lower(): index.get_level_values(name).to_numpy() for name in index.names}
    if (
        not set(parts) <= set(written_dates.PARTS)
        or (dates := written_dates.from_parts(parts)) is None
    ):
        return None
    stamps, known = _from_pandas(dates, None), dates.notna()

    def restore(ticks: Array) -> Times:
        later, levels = stamps.restore(ticks), []
        for name, own in parts.items():
            spelling = dict(zip(getattr(dates[known], name), own[known], strict=True))
            levels.append([spelling.get(each, each) for each in getattr(later, name)])
        return pd.MultiIndex.from_arrays(levels, names=index.names)

    return replace(stamps, restore=restore)


def _from_written(variable: xr.Variable, reading: Reading) -> Stamps | None:
    """Numbers such as 195001, or CDO's "day as %Y%m%d.%f"."""
    units, numbers = str(variable.attrs.get("units", "")).lower(), variable.values
    declared = bool(re.search("%y|yyyy", units))
    if reading.kind == "number" or (
        units.strip() not in ("", "1", "date", "none") and not declared
    ):
        return None
    if not (known := np.isfinite(numbers)).all():  # A long axis is costly to copy.
        numbers = numbers[known]
    if (form := written_dates.form_of(numbers, declared or reading.kind == "date")) is None:
        return None
    steps = set(np.diff(numbers))
    if not (declared or reading.kind) and len(steps) == 1 and abs(steps.pop()) >= 100:
        warn(
            f"Times such as {numbers[0]} were taken as written dates, although they are evenly "
            'spaced. Give their coordinate units="yyyymmdd" if they are, or else other units.'
        )
    calendar = variable.attrs.get("calendar") or reading.calendar
    calendar = calendars.canonical(str(calendar or written_dates.calendar_of(numbers, form)))
    seconds = np.full(len(known), _NOT_A_TIME)
    seconds[known] = written_dates.seconds_of(numbers, form, calendar)
    restore = partial(written_dates.numbers_of, form=form, calendar=calendar, dtype=numbers.dtype)
    return Stamps("date", seconds, restore, calendar=calendar)


def _from_numbers(name: Hashable, variable: xr.Variable, reading: Reading) -> Stamps:
    units = str(variable.attrs.get("units", "")).strip()
    if "%Y" in units:
        raise DataError(
            f"The time coordinate {name!r} holds dates written as numbers ({units}).",
            Advice("Convert them {}.", Phrase("with pandas.to_datetime")),
        )
    years, months = np.divmod(100 * variable.values[:25].astype(float), 100)
    if set(months.round(2)) == set(range(1, 13)) and np.ptp(years):
        raise DataError(
            f"The times in {name!r}, such as {variable.values[0]}, are years and months. Convert "
            'them with pandas.to_datetime([f"{x:.2f}" for x in times], format="%Y.%m").'
        )
    word, _, reference = (
        part.strip() for part in re.sub("(?i) since ", "\0", units).partition("\0")
    )
    unit = _UNIT_NAMES.get((word or str(name)).lower() if word or len(str(name)) > 2 else "", word)
    stamps = Stamps("number", variable.values, unit=unit or None, reference=reference)
    tick = SECONDS_IN.get(unit)
    if tick is None and reading.kind != "number":
        tick = _OTHER_TICKS.get(word.lower().removesuffix("s"))
    if not reference or tick is None:
        return stamps
    calendar = calendars.canonical(str(variable.attrs.get("calendar", "standard")))
    zero = xr.Variable("time", [0], {"units": f"days since {reference}", "calendar": calendar})
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            start = xr.coders.CFDatetimeCoder().decode(zero).load()
    except (ValueError, TypeError, OverflowError):
        return stamps
    epoch = read_stamps(name, start, Reading()).positions()[0]
    return replace(
        stamps,
        kind="date",
        tick=tick,
        epoch=epoch,
        calendar=calendar,
        unit=unit if unit in SECONDS_IN else None,
    )


def refuse_ages(name: Hashable, variable: xr.Variable) -> None:
    """An age counts backwards. Once it is negated, its attributes still say that it is one."""
    words = " ".join(
        str(variable.attrs.get(key, "")) for key in ("units", "long_name", "standard_name")
    )
    is_age = re.search(_AGE, f"{name} {words}", re.IGNORECASE)
    if (
        is_age
        and variable.dtype.kind in "fiu"
        and variable.size
        and np.nanmedian(variable.values) > 0
    ):
        negated = Phrase(f"with data.assign_coords({{{name!r}: -data[{name!r}].astype(float)}})")
        raise DataError(
            f"The time coordinate {name!r} looks like an age, which counts backwards.",
            Advice("Negate it {}.", negated),
            "If it does count forwards, give it a name and attributes that say nothing of age.",
        )
