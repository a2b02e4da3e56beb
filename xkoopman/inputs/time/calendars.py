"""Months and years on any CF calendar. Instants are seconds since 1970-01-01."""

import warnings
from functools import lru_cache, partial

import cftime
import numpy as np

from xkoopman.arrays import Array

DAY = 86400.0
GREGORIAN = "proleptic_gregorian"
_ALIASES = {"": "standard", "gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_DAYS_IN_A_YEAR = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}


def canonical(calendar: str) -> str:
    return _ALIASES.get(calendar.lower(), calendar.lower())


def year_length(calendar: str | None) -> float:
    """The mean length of a year."""
    return DAY * _DAYS_IN_A_YEAR.get(calendar or "", 365.2425)


def microseconds(
    dates: Array | list[cftime.datetime], calendar: str, year_zero: bool | None = None
) -> Array:
    """cftime dates as whole microseconds since 1970."""
    units = "microseconds since 1970-01-01"
    return np.asarray(cftime.date2num(dates, units, calendar, has_year_zero=year_zero), np.int64)


def month_start(months: Array, calendar: str) -> Array:
    """The first instant of each month, counted from January 1970."""
    if calendar in (GREGORIAN, "tai"):  # cftime has no such dates before 1958.
        return months.astype("datetime64[M]").astype("datetime64[s]").astype(float)
    years, where = np.unique(months // 12, return_inverse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)  # about years before 1
        days = np.array([_first_days(1970 + year, calendar) for year in years.tolist()])
        origin = _first_days(1970, calendar)[0]
    return np.asarray(DAY * (days.reshape(-1, 12)[where, months % 12] - origin))


# cftime makes one date at a time, and a monthly fit asks for the same months dozens of times.
@lru_cache(maxsize=2**15)
def _first_days(year: int, calendar: str) -> tuple[int, ...]:
    """Return the ordinal of the first day of each of a year's months."""
    first_of = partial(cftime.datetime, day=1, calendar=calendar, has_year_zero=True)
    return tuple(first_of(year, month).toordinal() for month in range(1, 13))


def month_of(seconds: Array, calendar: str) -> Array:
    """The month that holds each instant."""
    guesses = np.unique(np.floor(12 * seconds / year_length(calendar)).astype(int))
    months = np.unique(guesses[:, None] + np.arange(-3, 4))
    return np.asarray(months[np.searchsorted(month_start(months, calendar), seconds, "right") - 1])


def month_anchors(months: Array, calendar: str, step: int = 1) -> Array:
    """(3, month): each month's start and end, and the middle of the `step` months around it."""
    start, end, first, last = (
        month_start(months + shift, calendar) for shift in (0, 1, -(step // 2), step - step // 2)
    )
    return np.stack([start, end, (first + last) / 2])


def nearest_months(seconds: Array, calendar: str) -> tuple[Array, float]:
    """The month that each stamp stands for, and how far the stamps stray within their months.

    Stamps that scatter around the turn of the month are given to the month that begins there.
    """
    own = month_of(seconds, calendar)
    nearest = own + (seconds > month_anchors(own, calendar)[2])
    own_stray, nearest_stray = (
        float(np.ptp(seconds - month_anchors(months, calendar), axis=1).min())
        for months in (own, nearest)
    )
    return (nearest, nearest_stray) if nearest_stray < own_stray - 5 * DAY else (own, own_stray)


def later_in_the_same_place(
    seconds: Array, months: Array, later: Array, calendar: str, step: int
) -> Array:
    """Stamps for the `later` months, placed within them as `seconds` are within `months`."""
    offsets = seconds - month_anchors(months, calendar, step)
    # A few stamps may suit every anchor. Then a last day means the end, and a middle the middle.
    unlikely = [1, 2 * (offsets[1] < -DAY).any(), 2 * offsets[2].any()]
    anchor = np.lexsort((unlikely, np.ptp(offsets, axis=1).round(3)))[0]
    by_month = np.full(12, offsets[anchor, -1])
    by_month[months % 12] = offsets[anchor]
    return np.asarray(month_anchors(later, calendar, step)[anchor] + by_month[later % 12])
